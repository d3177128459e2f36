"""The probability of a rare event, by importance sampling.

Draws are standard normal numbers u, from which the parameters follow. Each round draws around those of the last
that came nearest to the event, until a tenth of them are in it. The density is a mixture with a part for
each, so an event that can come about in several ways is found in all of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .inputs import scrambled
from .response import SETS, Values

_DRAWS, _FINAL_DRAWS = 128, 512  # in each set
_NEAREST = 0.1  # the share of a round's draws that the next is made from
_PARTS, _MOST_ROUNDS = 128, 14
_NEGLIGIBLE = 1e-13
_STANDS_OUT = 1.5  # times the second moment that chance gives an unimportant direction

Margin = Callable[[Tensor], Values]  # from draws [B, dims], how far each is into the event, [B]


class Weighted(NamedTuple):
    """Draws [SETS, n] about an event. Their weights' mean over an event is its probability."""

    margins: Values
    weights: Tensor
    missed: float  # if the event was never reached: the probability of the nearest that was


def _centres(u: Tensor, weights: Tensor, generator: torch.Generator) -> Tensor:
    """Of the next mixture. In a direction that does not matter, they would only spoil the weights."""
    shares = weights.clamp(max=weights.quantile(0.9).item())
    shares = shares / shares.sum()
    moments, directions = torch.linalg.eigh((u.T * shares) @ u)
    by_chance = (1 + (u.shape[1] * shares.square().sum()).sqrt()) ** 2
    matter = directions[:, (moments > _STANDS_OUT * by_chance) | (moments == moments.max())]
    mean = shares @ u
    return (
        mean
        + (u[torch.multinomial(shares, _PARTS, True, generator=generator)] - mean)
        @ matter
        @ matter.T
    )


def weighted_draws(margin: Margin, dims: int, seed: int) -> Weighted:
    generator, centres = (
        torch.Generator().manual_seed(seed),
        torch.zeros(1, dims, dtype=torch.float64),
    )
    has_arrived, level = False, -torch.inf
    for number in range(_MOST_ROUNDS + 1):
        count = _FINAL_DRAWS if has_arrived else _DRAWS
        quantiles = scrambled(count, dims + 1, seed * 64 + 1 + number, SETS).flatten(0, 1)
        u = centres[(quantiles[:, 0] * len(centres)).long()] + torch.special.ndtri(quantiles[:, 1:])
        weights = len(centres) * (-(u @ centres.T - centres.square().sum(1) / 2).logsumexp(1)).exp()
        found = margin(u)
        # Those that the model's own error could carry into the event count as in it.
        reach = found.mean + 2 * found.stddev
        level, before = min(reach.quantile(1 - _NEAREST).item(), 0.0), level
        is_near = reach >= level
        nearest = (weights * is_near).mean().item()
        if has_arrived or nearest < _NEGLIGIBLE or level == before or number == _MOST_ROUNDS:
            break
        centres, has_arrived = _centres(u[is_near], weights[is_near], generator), level == 0
    missed = 0.0 if (reach > 0).any() else nearest
    return Weighted(
        Values(*(part.view(SETS, -1) for part in found)), weights.view(SETS, -1), missed
    )
