"""The greatest value of a function over some axes of a domain, or along one of its edges."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..symbolic.graph import Expr
from .boundary import onto_level
from .domain import Domain
from .quadrature import Nodes
from .regions import Region

_FIRST_STEP, _SHRINKING, _ROUNDS = 0.04, 0.6, 22  # of the pattern search, in unit coordinates
_ROUNDS_IN_A_PART = (
    8  # it starts from nodes on the very boundary, and every round must find its cells
)

Function = Callable[..., Tensor]  # from points [B, M, D], and any normals there, to values [B, M]


def greatest(
    function: Function,
    starts: Nodes,
    domain: Domain,
    params: Tensor,
    axes: Sequence[int],
    edge: Expr | None,
    is_exact: bool,
    meets_cuts: bool,
    within: Region | None = None,
) -> Tensor:
    """[B, N]: the greatest value at each set of nodes; minus infinity for a set with none.

    Args:
        edge: the level function of the edge that the nodes are on, if they are on one.
        is_exact: a pattern search then goes on from the best node, unless that is on a mesh's facets.
        meets_cuts: the search must stay in the domain, and not only in the box.
        within: and in this region.
    """

    def best(x: Tensor, counts: Tensor, normal: Tensor | None = None) -> tuple[Tensor, Tensor]:
        values = function(x.flatten(1, 2), normal).view_as(counts)
        top, at = torch.where(counts & ~values.isnan(), values, -torch.inf).max(2)
        return top, x.take_along_dim(at[..., None, None], 2).detach()

    value, x = best(starts.x, starts.weights != 0, starts.normal)
    pattern = x.new_zeros(3 ** len(axes), domain.dims)
    pattern[:, list(axes)] = x.new_tensor(list(itertools.product((0, -1, 1), repeat=len(axes))))
    rounds = _ROUNDS if domain.mesh is None else _ROUNDS_IN_A_PART
    for k in range(rounds if is_exact and starts.normal is None else 0):
        trials = (x + _FIRST_STEP * _SHRINKING**k * pattern).clamp(0, 1)
        flat, counts = trials.flatten(1, 2), value.isfinite()[..., None].expand(trials.shape[:3])
        if edge is not None:
            flat, arrived = onto_level(domain, edge, flat, params, axes=tuple(axes))
            counts = counts & arrived.view_as(counts)
        if meets_cuts:
            counts = counts & domain.borders(flat.detach(), params.detach()).view_as(counts)
        if within is not None:
            counts = counts & (
                domain.evaluate([within.indicator], flat.detach(), params.detach()) > 0
            ).view_as(counts)
        found, x = best(flat.view_as(trials), counts)
        value = torch.where(found.isfinite(), found, value)
    return value
