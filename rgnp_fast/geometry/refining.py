"""Refines the panels of an integral where its integrand is rough in a way that only its values show.

That is so of a test on a field, such as `where(T > 80, 1, 0)`, and of a narrow weight that moves.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

_NODES, _INSET = 5, 1e-6  # of Gauss's rule on a panel; and how far inside its ends it is looked at
_PIECES = 4  # into which a panel is cut
_MOST_AT_ONCE = 12  # panels of a line that are cut in one round
_OF_MISFIT = 0.05  # the error of a panel's mean, over the misfit of a polynomial at its ends


class Survey(NamedTuple):
    """An integrand on some pieces of the domain."""

    values: Tensor  # [B, pieces, Q]; 0 where there are none
    is_rough: Tensor  # [B, pieces]: a function in it leaps, or could pass unseen between the points


class Integrand(Protocol):
    """What is integrated, or searched for its greatest value, in some cases."""

    def __call__(self, x: Tensor, normal: Tensor | None = None) -> Tensor:
        """Its values [B, M] at points [B, M, D]."""

    def survey(self, x: Tensor, normal: Tensor | None = None) -> Survey:
        """For points [B, pieces, Q, D]."""

    def steepest_axis(self, x: Tensor, axes: list[int]) -> int:
        """The one along which its fields change most, through the point x [D]."""


class Tolerance(NamedTuple):
    """When a panel is fine enough."""

    error: float  # as a share of the integral of the integrand's magnitude
    rounds: int  # after which even a rough one is left


@cache
def _looking() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A panel's points; their weights; and the two rows that give a polynomial's misfit at its ends."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    nodes, ends = (nodes + 1) / 2, np.array([_INSET, 1 - _INSET])
    to_ends = np.vander(ends, _NODES) @ np.linalg.inv(np.vander(nodes))
    return np.r_[nodes, ends], np.r_[weights / 2, 0, 0], np.c_[to_ends, -np.eye(2)]


@torch.no_grad()
def further_breaks(
    breaks: Tensor, survey: Callable[[Tensor], Survey], tolerance: Tolerance
) -> Tensor:
    """More ends [B, M, J] for the panels between `breaks` [B, M, K]. Lines that need fewer have zeros.

    `survey` takes positions [B, M, panels, Q] along the lines.
    """
    points, weights, to_misfit = map(breaks.new_tensor, _looking())
    cuts = torch.linspace(0, 1, _PIECES + 1, dtype=breaks.dtype, device=breaks.device)
    low, width = breaks[..., :-1].detach(), breaks.diff(dim=2).detach()
    added, settled = [breaks[..., :0].detach()], breaks.new_zeros(())
    for _ in range(tolerance.rounds):
        values, is_rough = survey(low[..., None] + width[..., None] * points)
        values, is_rough = values.view(*low.shape, -1), is_rough.view_as(low) & (width > 0)
        sizes = values.abs() @ weights * width
        whole = (settled + sizes.sum(2)).mean(1)[:, None, None]
        errors = _OF_MISFIT * width * (values @ to_misfit.T).abs().sum(3)
        needs = errors / (tolerance.error * whole + 1e-300)
        needs = torch.where(is_rough, 1e30 * width, needs.clamp(max=1e12))
        if not (count := min(int((needs > 1).sum(2).max()), _MOST_AT_ONCE)):
            break
        needs, chosen = needs.topk(count, 2)
        is_cut = needs > 1
        settled = settled + sizes.sum(2) - (sizes.gather(2, chosen) * is_cut).sum(2)
        low, width = (
            part.gather(2, chosen)[..., None] * is_cut[..., None] for part in (low, width)
        )
        ends = low + width * cuts
        added.append(ends[..., 1:-1].flatten(2))
        low, width = ends[..., :-1].flatten(2), ends.diff(dim=3).flatten(2)
    further = torch.cat(added, 2).sort(2, descending=True).values
    return further[..., : int((further > 0).sum(2).max())]
