"""The greatest value of a function: from points in every panel or cell, and a pattern search from the best."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .elements import lattice
from .mesh_quadrature import Patch
from .pieces import mapped
from .quadrature import Nodes

_SHRINKING = 0.55  # of a search's step, in each round
_ROUNDS, _ROUNDS_IN_A_SOLID = 18, 9
_STARTS = 3  # along lines, each on a peak of its own
_CELLS = 10  # of a mesh that are searched, since a peak may be in any of those around a vertex
_STEPS = {1: 6, 2: 6, 3: 3}  # along a cell's edge between the first points, by its dimension

# From points [B, M, D], and any normals there, to values [B, M]: minus infinity where a point does not count.
Function = Callable[[Tensor, Tensor | None], Tensor]
# Moves trial points [B, M, D] onto the set that is searched, and says which of them are in it.
Confine = Callable[[Tensor], tuple[Tensor, Tensor]]


class Peak(NamedTuple):
    """The greatest value in each of some sets; minus infinity for one that is empty."""

    value: Tensor  # [B, N]
    x: Tensor  # [B, N, D]

    @classmethod
    def among(cls, values: Tensor, x: Tensor) -> "Peak":
        """Of values [B, N, K] at points [B, N, K, D]."""
        top, at = values.max(2)
        return cls(top, x.expand(*values.shape, -1).take_along_dim(at[..., None, None], 2)[:, :, 0])

    @classmethod
    def highest(cls, peaks: Sequence["Peak"]) -> "Peak":
        return cls.among(*(torch.stack(parts, 2) for parts in zip(*peaks, strict=True)))


def _at(function: Function, x: Tensor, normal: Tensor | None = None) -> Tensor:
    """For points [B or 1, ..., D]."""
    values = function(x.flatten(1, -2), None if normal is None else normal.flatten(1, -2))
    return values.unflatten(1, x.shape[1:-1])


def _apart(values: Tensor, starts: Nodes) -> tuple[Tensor, Tensor]:
    """The best few nodes that are not next to a better one, and their spans: each [B, N, K, D]."""
    assert starts.spans is not None
    x, spans = (part.detach().expand(*values.shape, -1) for part in (starts.x, starts.spans))
    chosen: list[tuple[Tensor, Tensor]] = []
    for _ in range(_STARTS):
        if chosen:
            is_near = ((x - chosen[-1][0]).abs() <= 2 * chosen[-1][1]).all(3)
            values = torch.where(is_near, -torch.inf, values)
        at = values.argmax(2)[..., None, None]
        chosen.append((x.take_along_dim(at, 2), spans.take_along_dim(at, 2)))
    points, sizes = (torch.cat(parts, 2) for parts in zip(*chosen, strict=True))
    return points, sizes


def along_lines(
    function: Function, starts: Nodes, axes: Sequence[int], confine: Confine | None
) -> Peak:
    """The greatest of the values at some nodes; with `confine`, a search goes on from there."""
    values = torch.where(starts.weights != 0, _at(function, starts.x), -torch.inf)
    best = Peak.among(values, starts.x)
    if confine is None:
        return best
    x, spans = _apart(values.detach(), starts)
    pattern = x.new_zeros(3 ** len(axes), x.shape[3])
    pattern[:, list(axes)] = x.new_tensor(list(itertools.product((0, -1, 1), repeat=len(axes))))
    for k in range(_ROUNDS):
        trials = (x[..., None, :] + _SHRINKING**k * spans[..., None, :] * pattern).clamp(0, 1)
        flat, counts = confine(trials.flatten(1, 3))
        at_nodes = torch.where(counts, function(flat, None), -torch.inf)
        at_nodes = at_nodes.view(len(x), -1, len(pattern))
        top, at = Peak.among(at_nodes, flat.view(*at_nodes.shape, -1))
        x = at.detach().view_as(x)
    # The value at a node comes first, since it moves with the jump or the wall that the node is on.
    return Peak.highest([best, Peak.among(top.view(x.shape[:3]), x)])


def _pattern(corners: int, has_time: bool) -> np.ndarray:
    """Steps [K, corners + 1] along a simplex's edges, and then in time."""
    eye = np.eye(corners)
    in_space = [0 * eye[0], *(a - b for a, b in itertools.permutations(eye, 2))]
    return np.array([[*step, t] for t in ((0, -1, 1) if has_time else (0,)) for step in in_space])


def in_cells(function: Function, patch: Patch, has_time: bool, goes_on: bool) -> Peak:
    """The greatest value in some pieces of a mesh. The search keeps within a piece, and so to one polynomial."""
    nets, times = patch.nets, patch.times
    dims = nets.shape[2] - 1
    points = nets.new_tensor(lattice(dims, _STEPS[dims]))
    starts = patch.nodes(mapped(nets, points), nets.new_ones(1, nets.shape[1], len(points)))
    values = torch.where(starts.weights != 0, _at(function, starts.x, starts.normal), -torch.inf)
    if not goes_on:
        return Peak.among(values, starts.x)
    # The best point of each piece at each time, and then the best few of those.
    tops, in_piece = values.detach().unflatten(2, (-1, len(points))).max(3)
    chosen = tops.topk(min(_CELLS, tops.shape[2]), 2).indices
    shape, count = (*chosen.shape[:2], -1), nets.shape[1]
    when = torch.arange(tops.shape[2], device=nets.device).div(count, rounding_mode="floor")[chosen]
    nets = nets[torch.arange(len(nets), device=nets.device)[:, None, None], chosen - count * when]
    assert times.spans is not None
    t, spans = (
        part.detach().expand(*shape, -1).take_along_dim(when[..., None], 2)[..., None, :]
        for part in (times.x, times.spans)
    )
    weights = points[in_piece.gather(2, chosen)][..., None, :]
    pattern = nets.new_tensor(_pattern(dims + 1, has_time))
    for k in range(_ROUNDS_IN_A_SOLID if nets.shape[-1] == 3 else _ROUNDS):
        step = _SHRINKING**k * pattern
        trials = (weights + step[:, :-1] / (2 * _STEPS[dims])).clamp(min=0)
        trials = trials / trials.sum(-1, keepdim=True)
        later = (t + step[:, -1:] * spans).clamp(0, 1)
        x = patch.placed((at := mapped(nets, trials)).x, later)
        at_nodes = _at(function, x, at.normal())
        best = at_nodes.argmax(3)[..., None, None]
        weights, t = (part.take_along_dim(best, 3) for part in (trials, later))
    return Peak.among(at_nodes.flatten(2), x.flatten(2, 3))
