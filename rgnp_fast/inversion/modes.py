"""Finds a posterior's modes, by Levenberg-Marquardt from several starts."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .posterior import Posterior


@dataclass(frozen=True)
class Search:
    draws: int = 96  # from the prior, ranked by their density
    # The ranks to start from: the best few, and some poor ones, since a narrow mode has poor neighbours.
    starts: tuple[int, ...] = (0, 1, 2, 4, 8, 16, 32, 64)
    guess_replaces: int = 3  # the start that GICNet's answer takes the place of
    kept: int = 24  # of them at most, once each has climbed
    apart: float = 3.0  # deviations, beyond which two have found different modes
    iterations: int = 20
    first_damping: float = 1e-4
    damping_after_failure: float = 1e-5  # at least
    least_damping: float = 1e-12
    # A start has converged when its next step would gain less log-density than this, plus this
    # share of how far it is behind the best one.
    small_gain: float = 0.02
    share_of_lag: float = 0.01


SEARCH = Search()


class Modes(NamedTuple):
    z: Tensor  # [K, Z]; several starts may have reached the same one
    heights: Tensor  # [K]: the log-density

    @property
    def best(self) -> Tensor:
        return self.z[self.heights.argmax()]


def climb(posterior: Posterior, z: Tensor, search: Search = SEARCH) -> Modes:
    here = posterior.local(z)
    value, gradient, information = here
    damping = torch.full_like(value, search.first_damping)
    for _ in range(search.iterations):
        free = ~posterior.pinned(z, gradient)
        diagonal = posterior.prior_precision + damping[:, None] * information.diagonal(0, 1, 2)
        matrix = information * free[:, None] * free[..., None] + torch.diag_embed(diagonal)
        step = torch.linalg.solve_ex(matrix, gradient * free).result.nan_to_num()
        small = search.small_gain + search.share_of_lag * (value.max() - value)
        (moving,) = ((step * gradient).sum(1) >= small).nonzero().T
        if not len(moving):
            break
        trial = posterior.clamp(z + step)[moving]
        there = posterior.local(trial)
        better = there.value > value[moving]
        for kept, new in zip((z, *here), (trial, *there), strict=True):
            kept[moving[better]] = new[better]
        raised = (damping[moving] * 10).clamp(min=search.damping_after_failure)
        damping[moving] = torch.where(better, damping[moving] / 10, raised).clamp(
            min=search.least_damping
        )
    return Modes(z, value)


def find_modes(posterior: Posterior, guess: Tensor | None, search: Search = SEARCH) -> Modes:
    """The prediction's error depends on z, so it is weighed at a guess, and again at the best mode."""
    z = posterior.from_prior(search.draws)
    posterior.likelihood.weigh(0 * z[0] if guess is None else posterior.clamp(guess))
    starts = z[posterior.log_density(z).argsort(descending=True)[list(search.starts)]]
    if guess is not None:
        starts[search.guess_replaces] = posterior.clamp(guess)
    modes = climb(posterior, starts, search)
    posterior.likelihood.weigh(modes.best)
    return climb(posterior, modes.z[modes.heights.argsort(descending=True)[: search.kept]], search)


def distinct(posterior: Posterior, modes: Modes, most: int, lag: float) -> Modes:
    """The highest, each once, whose log-density is within `lag` of the best."""
    order = modes.heights.argsort(descending=True)
    order = order[modes.heights[order] >= modes.heights.max() - lag]
    z, kept = modes.z[order], list[int]()
    roots = posterior.roots(z, posterior.local(z))
    for i in range(len(z)):
        if all(((z[i] - z[k]) @ roots[k]).square().sum() > SEARCH.apart**2 for k in kept):
            kept.append(i)
    return Modes(z[kept[:most]], modes.heights[order][kept[:most]])
