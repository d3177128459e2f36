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


def climb(posterior: Posterior, z: Tensor) -> Modes:
    here = posterior.local(z)
    value, gradient, information = here
    damping = torch.full_like(value, SEARCH.first_damping)
    for _ in range(SEARCH.iterations):
        free = ~posterior.pinned(z, gradient)
        diagonal = posterior.prior_precision + damping[:, None] * information.diagonal(0, 1, 2)
        matrix = information * free[:, None] * free[..., None] + torch.diag_embed(diagonal)
        step = torch.linalg.solve_ex(matrix, gradient * free).result.nan_to_num()
        small = SEARCH.small_gain + SEARCH.share_of_lag * (value.max() - value)
        if ((step * gradient).sum(1) < small).all():
            break
        trial = posterior.clamp(z + step)
        there = posterior.local(trial)
        better = there.value > value
        for kept, new in zip((z, *here), (trial, *there), strict=True):
            kept[better] = new[better]
        raised = (damping * 10).clamp(min=SEARCH.damping_after_failure)
        damping = torch.where(better, damping / 10, raised).clamp(min=SEARCH.least_damping)
    return Modes(z, value)


def find_modes(posterior: Posterior, guess: Tensor | None) -> Modes:
    """The emulator's error depends on z, so it is weighed at a guess, and again at the best mode."""
    z = posterior.from_prior(SEARCH.draws)
    posterior.likelihood.weigh(0 * z[0] if guess is None else posterior.clamp(guess))
    starts = z[posterior.log_density(z).argsort(descending=True)[list(SEARCH.starts)]]
    if guess is not None:
        starts[SEARCH.guess_replaces] = posterior.clamp(guess)
    modes = climb(posterior, starts)
    posterior.likelihood.weigh(modes.z[modes.heights.argmax()])
    return climb(posterior, modes.z)
