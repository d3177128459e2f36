"""`Modes`: the functions of space and of time from which a basis emulator's fields are summed."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...forward.arrays import Array, Arrays, under
from ...ops.dispatch import is_plain
from ...ops.mode_sum import mode_sum
from ...symbolic.jets import Axes, Layout
from .cells import Cells, Located, cells_of

_MOST_KEPT = 4096  # coordinates of the points that were last read


class _Sites(NamedTuple):
    """Points in the meshes of space and of time."""

    x: Tensor
    here: Located
    now: Located
    rows: Tensor  # [B, N, L]: the nodes of their cells in space
    factors: dict[Axes, tuple[Tensor, Tensor]]  # see `Modes._factors`


def _weighted_rows(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """[B, N, K]: sums of a table's rows [B, N, L], with these weights."""
    if not is_plain(weights) or not weights.numel():
        return (weights[..., None, :] @ table[rows])[..., 0, :]
    rows, shares = rows.flatten(0, 1), weights.flatten(0, 1)
    sums = torch.nn.functional.embedding_bag(rows, table, mode="sum", per_sample_weights=shares)
    return sums.unflatten(0, weights.shape[:2])


class Modes(Arrays):
    """field f at (x, t) = offsets[f] + the sum of coefficients[k, r] in_time[k](t) in_space[f, r](x).

    A steady problem has one mode in time, on a mesh with no axes.
    """

    in_space: Tensor  # [nodes, F, R]
    in_time: Tensor  # [nodes, K]
    offsets: Tensor  # [F]
    reactions: Tensor  # [integrals, R], if it has them: see `problem.reactions`

    def __init__(self, space: Cells, time: Cells, time_axis: int | None, **arrays: Array) -> None:
        super().__init__(**arrays)
        self.space, self.time = space, time
        self._last: _Sites | None = None
        self._time_axes = [] if time_axis is None else [time_axis]
        self._space_axes = [a for a in range(space.dims + time.dims) if a != time_axis]

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor], prefix: str, time_axis: int | None) -> "Modes":
        """The modes that were stored under this prefix."""
        space, time = (cells_of(under(tensors, f"{prefix}.{name}")) for name in ("space", "time"))
        return cls(space, time, time_axis if time.dims else None, **under(tensors, prefix))

    def _sites(self, x: Tensor, positions: Tensor | None, backend: str | None) -> _Sites:
        """Locates points. A few on a fixed mesh are kept, since an inversion reads the same ones many times."""
        is_kept = positions is None and x.numel() <= _MOST_KEPT and x.is_cpu and is_plain(x)
        is_kept &= not torch.is_inference_mode_enabled()
        if (
            is_kept
            and (last := self._last) is not None
            and self.in_space.is_cpu
            and last.x.equal(x)
        ):
            return last
        positions = self.space.positions[None] if positions is None else positions
        here = self.space.locate(x[..., self._space_axes], positions, backend)
        now = self.time.locate(x[..., self._time_axes], self.time.positions[None])
        sites = _Sites(x.clone() if is_kept else x, here, now, self.space.nodes[here.cells], {})
        if is_kept:
            self._last = sites
        return sites

    def _factors(self, at: _Sites, axes: Axes) -> tuple[Tensor, Tensor]:
        """A derivative of the shape functions in space, [B, N, L]; and of the modes in time, [B, N, K]."""
        if (factors := at.factors.get(axes)) is None:
            in_space = tuple(self._space_axes.index(a) for a in axes if a in self._space_axes)
            shapes = self.time.shapes(at.now, (0,) * (len(axes) - len(in_space)))
            in_time = _weighted_rows(self.in_time, self.time.nodes[at.now.cells], shapes)
            factors = self.space.shapes(at.here, in_space), in_time
        if at is self._last:
            at.factors[axes] = factors
        return factors

    def jet(
        self,
        x: Tensor,
        coefficients: Tensor,
        positions: Tensor | None,
        layout: Layout,
        backend: str | None = None,
    ) -> Tensor:
        """The fields' jet without their offsets, [S, F, B, N], for coefficients [B, K, R].

        `positions` [B, G] are the mesh's, if it moves.
        """
        if positions is None and x.stride(0) == 0 and not x.requires_grad:
            x = x[:1]
        at, modes = self._sites(x, positions, backend), self.in_space
        rows = at.rows
        if len(coefficients) == 1 and rows.numel() > len(modes) * self.in_time.shape[1]:
            # With one case and many points, summing the modes at the nodes first is quicker.
            modes = modes @ coefficients[0].T
            coefficients = torch.eye(modes.shape[2], dtype=modes.dtype, device=modes.device)[None]

        def derivative(axes: Axes) -> Tensor:
            weights, in_time = self._factors(at, axes)
            return mode_sum(weights, rows, in_time, modes, coefficients, backend)

        streams = [
            torch.stack([weight * derivative(axes) for axes, weight in stream]).sum(0)
            if len(stream) > 1 or stream[0][1] != 1
            else derivative(stream[0][0])
            for stream in layout.streams
        ]
        return torch.stack(streams).permute(0, 3, 1, 2)
