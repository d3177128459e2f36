"""Launches the Triton kernels of the projection in linear time, with the points sorted by tile.

As in the direct sum, nothing is atomic: a program owns nodes in the forward pass, and points in the
backward one.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._triton import launch, pieces
from . import triton_windowed
from .layout import Tiles
from .linear import Bell, Points
from .plan import Stencil

_TILE, _COLUMNS = 32, 16
_BLOCKS = {1: (32,), 2: (4, 8), 3: (2, 4, 4), 4: (2, 2, 2, 4)}  # of `_TILE` nodes


class _Sorted(NamedTuple):
    """The points that are in a tile, in the order of their cases and tiles."""

    tiles: list[Tiles]
    chosen: Tensor  # [count], among the B x N
    keys: Tensor  # [count], the case and the tile as one number
    x: Tensor  # [count, D]
    values: Tensor  # [count, channels + 1]


def _sorted(points: Points, stencil: Stencil, axes: list[np.ndarray]) -> _Sorted:
    """The stencil's tiles suit a CPU, so the same stretch is cut again, to about half the reach."""
    x, v, mask = points
    keys = torch.arange(len(x), device=x.device)[:, None].expand(x.shape[:2])
    tiles, inside = [], torch.ones_like(keys, dtype=torch.bool) if mask is None else mask
    for d, (origin, side, number) in enumerate(stencil.tiles):
        block = _BLOCKS[len(axes)][d] * (axes[d][-1] - axes[d][0]) / len(axes[d])
        count = math.ceil(side * number / max(stencil.reach / 2, block))
        tiles.append(Tiles(origin, side * number / count, count))
        along = (x[..., d].double() - origin) / tiles[-1].side
        inside = inside & (along >= 0) & (along < count)
        keys = keys * count + along.where(inside, 0).long()
    chosen = inside.flatten().nonzero()[:, 0]
    keys, order = keys.flatten()[chosen].sort(stable=True)
    chosen = chosen[order]
    values = torch.nn.functional.pad(
        v[..., stencil.channels].flatten(0, 1)[chosen], (0, 1), value=1
    )
    return _Sorted(tiles, chosen, keys, x.flatten(0, 1)[chosen], values)


def _blocks(
    axes: list[np.ndarray], tiles: list[Tiles], reach: float, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Each block's nodes [blocks, _TILE], negative for none; and the runs of tiles within its reach,
    as their first and their end [blocks, runs, 2]."""
    members = keys = torch.zeros(1, 1, dtype=torch.long, device=device)

    def extended(so_far: Tensor, size: int, indices: np.ndarray, exists: np.ndarray) -> Tensor:
        more = torch.from_numpy(np.where(exists, indices, -1)).to(device)[None, :, None, :]
        both = so_far[:, None, :, None] * size + more
        return (
            both.where((so_far >= 0)[:, None, :, None] & (more >= 0), -1).flatten(2).flatten(0, 1)
        )

    for d, (axis, (origin, side, number)) in enumerate(zip(axes, tiles, strict=True)):
        block = _BLOCKS[len(axes)][d]
        nodes = np.arange(pieces(len(axis), block) * block).reshape(-1, block)
        members = extended(members, len(axis), nodes, nodes < len(axis))
        ends = axis[nodes[:, [0, -1]].clip(max=len(axis) - 1)] + [-reach, reach]
        ends = (np.floor((ends - origin) / side) + [0, 1]).clip(0, number).astype(np.int64)
        if d < len(axes) - 1:
            near = ends[:, :1] + np.arange(max(1, np.diff(ends).max()))
            keys = extended(keys, number, near, near < ends[:, 1:])
        else:
            keys = extended(keys, number, ends, ends >= 0)
    return members.contiguous(), keys.clamp(min=0).view(len(members), -1, 2).contiguous()


def _tables(
    like: Tensor, stencil: Stencil, axes: list[np.ndarray], window: list[int]
) -> list[Tensor]:
    """The kernels' `numbers`, `series` and `sizes`. A row of those is an axis's count of nodes, where
    they start in `numbers`, and how many are in a window."""
    numbers = np.concatenate([[1 / stencil.width, stencil.reach / stencil.width], *axes])
    counts = [len(axis) for axis in axes]
    sizes = np.stack([counts, 2 + np.cumsum([0, *counts[:-1]]), window], 1).astype(np.int64)
    series = like.new_tensor([0.0] if stencil.series is None else stencil.series)
    return [
        torch.from_numpy(numbers).to(like.device),
        series,
        torch.from_numpy(sizes).to(like.device),
    ]


def _constants(stencil: Stencil) -> dict[str, Any]:
    radial = stencil.series is not None
    return {"DIMS": len(stencil.tiles), "TILE": _TILE, "COLUMNS": _COLUMNS, "RADIAL": radial}


def _terms(stencil: Stencil) -> int:
    return 0 if stencil.series is None else len(stencil.series)


class Kernels:
    """See `linear.Kernels`."""

    def spread(
        self, points: Points, stencil: Stencil, axes: list[np.ndarray], sums: Tensor
    ) -> None:
        cloud, batch = _sorted(points, stencil, axes), len(points.x)
        if not len(cloud.x):
            sums.zero_()
            return
        members, ranges = _blocks(axes, cloud.tiles, stencil.reach, sums.device)
        tiles = math.prod(along.number for along in cloud.tiles)
        starts = torch.searchsorted(cloud.keys, torch.arange(batch * tiles + 1, device=sums.device))
        tables = _tables(sums, stencil, axes, [1] * len(axes))
        for values, out in zip(cloud.values.split(_COLUMNS, 1), sums.split(_COLUMNS), strict=True):
            launch(
                triton_windowed.spread,
                batch * len(members),
                *(values.contiguous(), cloud.x, *tables, members, ranges, starts, out),
                *(_terms(stencil), len(out), batch, out[0, 0].numel(), *ranges.shape[:2], tiles),
                **_constants(stencil),
            )

    def gather(
        self,
        points: Points,
        stencil: Stencil,
        axes: list[np.ndarray],
        grad: Tensor,
        grad_v: Tensor,
        grad_x: Tensor | None,
        of_width: bool,
    ) -> Tensor:
        cloud, corners, window = _sorted(points, stencil, axes), [], []
        for d, axis in enumerate(axes):
            within = np.searchsorted(axis, axis + 2 * stencil.reach, "right") - np.arange(len(axis))
            window.append(int(within.max()))
            nodes, place = torch.from_numpy(axis).to(grad.device), cloud.x[:, d].double()
            first = torch.searchsorted(nodes, place - stencil.reach)
            corners.append(first.clamp(max=len(axis) - window[-1]))
        tables = *_tables(grad, stencil, axes, window), cloud.chosen, torch.stack(corners, 1)
        of_values, total = [], grad.new_zeros((), dtype=torch.float64)
        for values, columns in zip(
            cloud.values.split(_COLUMNS, 1), grad.split(_COLUMNS), strict=True
        ):
            count = len(values)
            results = [grad.new_empty(count, n) for n in (len(columns), len(axes), 1)]
            launch(
                triton_windowed.gather,
                pieces(count, _TILE),
                *(
                    values.contiguous(),
                    cloud.x,
                    *tables,
                    columns,
                    *results,
                    _terms(stencil),
                    len(columns),
                ),
                *(
                    len(points.x),
                    columns[0, 0].numel(),
                    points.x.shape[1],
                    count,
                    math.prod(window),
                ),
                **_constants(stencil),
            )
            of_values.append(results[0])
            total += results[2].sum(dtype=torch.float64)
            if grad_x is not None:
                grad_x.view(-1, len(axes))[cloud.chosen] += results[1]
        channels = torch.tensor(stencil.channels, device=grad.device)
        grad_v.flatten(0, 1)[cloud.chosen[:, None], channels] += torch.cat(of_values, 1)[:, :-1]
        return total

    def blur(
        self,
        values: Tensor,
        source: np.ndarray,
        target: np.ndarray,
        bell: Bell,
        out: Tensor,
        adds: bool,
    ) -> None:
        first = np.arange(0, len(target), _TILE)
        ends = (
            target[first] - bell.reach,
            target[np.minimum(first + _TILE, len(target)) - 1] + bell.reach,
        )
        bands = np.searchsorted(source, np.stack(ends, 1)).ravel()
        numbers = np.concatenate(
            [[1 / bell.width, bell.constant, bell.quadratic], source, target, bands]
        )
        before, _, after = values.shape
        launch(
            triton_windowed.blur,
            len(first) * pieces(before * after, _TILE),
            *(values, torch.from_numpy(numbers).to(values.device), out),
            *(before * after, len(source), len(target), after, int(adds)),
            TILE=_TILE,
        )
