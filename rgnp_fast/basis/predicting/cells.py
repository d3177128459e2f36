"""Meshes in torch: they find a point's cell, and give the shape functions there with their derivatives.

Points are unit coordinates [B, N, dims]. A mesh's `positions` [B or 1, G] say where its cells are, so
that it can move with the parameters. Results are differentiable in both.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import InputError
from ...forward.arrays import Array, Arrays
from ...geometry.elements import ShapeTable
from ...geometry.lines import BESIDE_CUT
from ...ops.dispatch import is_plain, is_tracked
from ...ops.locate import locate
from ...ops.locate.reference import REACH, mapped, newton_step
from ...symbolic.jets import Axes


class Located(NamedTuple):
    """Points in a mesh."""

    cells: Tensor  # [B, N]
    reference: Tensor  # [B, N, dims]
    geometry: Tensor  # what the mesh needs of those cells for derivatives


class Cells(Arrays):
    """Lagrange elements of one degree."""

    nodes: Tensor  # [C, L]: the numbers of each cell's nodes
    powers: Tensor  # this and the next are a `ShapeTable`
    to_shapes: Tensor
    positions: Tensor  # [G]: for the reference case

    def __init__(self, **arrays: Array) -> None:
        super().__init__(**arrays)
        self.dims = self.powers.shape[1]
        self.degree = int(self.powers.max()) if self.dims else 0

    def _by_reference(self, reference: Tensor, axes: Axes) -> Tensor:
        """A derivative of the shape functions by the reference coordinates, [B, N, L]."""
        table = ShapeTable(self.powers, self.to_shapes)
        return table.values(reference, axes, self.degree, isinstance(self, BoxCells))

    def locate(self, x: Tensor, positions: Tensor, backend: str | None = None) -> Located:
        raise NotImplementedError

    def shapes(self, at: Located, axes: Axes = ()) -> Tensor:
        """A derivative of the shape functions along the mesh's axes, [B, N, L]."""
        raise NotImplementedError


class BoxCells(Cells):
    """Boxes between lines along each axis. Its positions are those lines, one axis after another."""

    numbers: Tensor  # [intervals along each axis]: the cell there, or -1 in a cut

    def _intervals(self, x: Tensor, lines: list[Tensor]) -> Tensor:
        intervals = []
        for line, column in zip(lines, x.detach().unbind(2), strict=True):
            inner = line.detach()[:, 1:-1].contiguous().squeeze(0)
            intervals.append(torch.searchsorted(inner, column.contiguous(), right=True))
        return torch.stack(intervals, -1)

    def locate(self, x: Tensor, positions: Tensor, backend: str | None = None) -> Located:
        if not self.dims:
            return Located(x.new_zeros(x.shape[:2], dtype=torch.long), x, x)
        lines = list(positions.split([count + 1 for count in self.numbers.shape], 1))
        index = self._intervals(x, lines)
        if len(self.nodes) < self.numbers.numel():
            corners = torch.cartesian_prod(*[x.new_tensor([-1, 1])] * self.dims)
            for step in torch.cat([gap * corners for gap in BESIDE_CUT]):
                is_lost = self.numbers[index.unbind(2)][..., None] < 0
                if is_plain(x) and not is_lost.any():
                    break
                index = torch.where(is_lost, self._intervals(x + step, lines), index)
        along = list(zip(lines, index.unbind(2), strict=True))
        low = torch.stack([line.take_along_dim(i, 1) for line, i in along], 2)
        high = torch.stack([line.take_along_dim(i + 1, 1) for line, i in along], 2)
        reference = ((x - low) / (high - low)).clamp(-REACH, 1 + REACH)
        return Located(self.numbers[index.unbind(2)].clamp(min=0), reference, high - low)

    def shapes(self, at: Located, axes: Axes = ()) -> Tensor:
        shapes = self._by_reference(at.reference, axes)
        return shapes / math.prod(at.geometry[..., axis, None] for axis in axes) if axes else shapes


class SimplexCells(Cells):
    """Curved triangles or tetrahedra. Its positions are the control points of `ops.locate`."""

    nets: Tensor  # [C, dims + 1, dims + 1]

    def locate(self, x: Tensor, positions: Tensor, backend: str | None = None) -> Located:
        controls = positions.unflatten(1, (-1, self.dims))
        cells, reference = locate(x, controls, self.nets, backend)
        cases = torch.arange(len(controls), device=x.device)[:, None, None, None]
        net = controls[cases, self.nets[cells]]
        for _ in range(2 * is_tracked(x, positions)):  # these carry the first three derivatives
            reference = newton_step(net, reference, x).clamp(-REACH, 1 + REACH)
        return Located(cells, reference, net)

    def shapes(self, at: Located, axes: Axes = ()) -> Tensor:
        if not axes:
            return self._by_reference(at.reference, ())
        if len(axes) > 2:
            raise InputError(
                "a basis cannot give third derivatives beside a curved or slanted edge"
            )
        net, dims = at.geometry, range(self.dims)
        inverse = torch.linalg.inv_ex(mapped(net, at.reference)[1]).inverse
        slopes = torch.stack([self._by_reference(at.reference, (i,)) for i in dims], -1) @ inverse
        if len(axes) == 1:
            return slopes[..., axes[0]]
        bends = 2 * (net[:, :, 1:, 1:] - net[:, :, 1:, :1] - net[:, :, :1, 1:] + net[:, :, :1, :1])
        terms = [
            (
                self._by_reference(at.reference, (i, j))
                - (slopes @ bends[:, :, i, j, :, None])[..., 0]
            )
            * (inverse[..., i, axes[0]] * inverse[..., j, axes[1]])[..., None]
            for i in dims
            for j in dims
        ]
        return torch.stack(terms).sum(0)


def cells_of(arrays: Mapping[str, Array]) -> Cells:
    """The cells that have these arrays."""
    return (SimplexCells if "nets" in arrays else BoxCells)(**arrays)
