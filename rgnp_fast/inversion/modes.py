"""Finds a posterior's modes, by Levenberg-Marquardt from several starts."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .posterior import Density, Posterior


@dataclass(frozen=True)
class Search:
    """Where the climbs start, and when they stop."""

    draws: int = 96  # from the prior, ranked by their density
    # The ranks to start from: the best few, and some poor ones, since a narrow mode has poor neighbours.
    starts: tuple[int, ...] = (0, 1, 2, 4, 8, 16, 32, 64)
    guess_replaces: int = 3  # the start that GICNet's answer takes the place of
    mirror_replaces: int = 2  # the start that the best one's mirror image takes the place of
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


class PosteriorModes(NamedTuple):
    """Where the starts have ended. Several may have reached the same mode."""

    z: Tensor  # [..., K, Z]
    heights: Tensor  # [..., K]: the log-density

    @property
    def best(self) -> Tensor:
        return pick(self.z, self.heights.argmax(-1, keepdim=True))[..., 0, :]


def pick(z: Tensor, indices: Tensor) -> Tensor:
    """The points at indices [..., K], from [..., S, Z]."""
    return z.take_along_dim(indices[..., None], -2)


def climb(unknowns: Density, z: Tensor, search: Search = SEARCH) -> PosteriorModes:
    """Moves the starts z [..., K, Z] uphill, in place."""
    value, gradient, information = here = unknowns.local(z)
    damping = torch.full_like(value, search.first_damping)
    for _ in range(search.iterations):
        free = ~unknowns.pinned(z, gradient)
        diagonal = unknowns.prior_precision + damping[..., None] * information.diagonal(0, -2, -1)
        matrix = information * free[..., None, :] * free[..., None] + torch.diag_embed(diagonal)
        step = (
            torch.linalg.solve_ex(matrix, (gradient * free)[..., None]).result[..., 0].nan_to_num()
        )
        small = search.small_gain + search.share_of_lag * (value.amax(-1, keepdim=True) - value)
        moving = (step * gradient).sum(-1) >= small
        if not moving.any():
            break
        trial = unknowns.clamp(z + step)
        there = unknowns.local_at(trial, moving)
        better = there.value > value[moving]
        improved = moving.masked_scatter(moving, better)
        for kept, new in zip((z, *here), (trial[moving], *there), strict=True):
            kept[improved] = new[better]
        raised = (damping * 10).clamp(min=search.damping_after_failure)
        eased = (damping / 10).clamp(min=search.least_damping)
        damping = torch.where(improved, eased, torch.where(moving, raised, damping))
    return PosteriorModes(z, value)


def find_modes(density: Density, guess: Tensor | None, search: Search = SEARCH) -> PosteriorModes:
    """Climbs from a guess [..., Z], if there is one, and from some draws of the prior.

    The prediction's error depends on z, so it is taken at the guess, and again at the best mode.
    """
    z = density.from_prior(search.draws)
    if guess is not None:
        guess, z = density.clamp(guess), z.expand(*guess.shape[:-1], -1, -1)
    density.set_covariance(0 * z[0] if guess is None else guess)
    values = density.log_density_at(z, torch.ones_like(z[..., 0], dtype=torch.bool))
    starts = pick(z, values.argsort(descending=True)[..., list(search.starts)])
    if guess is not None:
        starts[..., search.guess_replaces, :] = guess
    # An unknown that enters by its square has a second mode across the prior's centre.
    starts[..., search.mirror_replaces, :] = density.clamp(-starts[..., 0, :])
    modes = climb(density, starts, search)
    density.set_covariance(modes.best)
    highest = modes.heights.argsort(descending=True)[..., : search.kept]
    return climb(density, pick(modes.z, highest), search)


def distinct(posterior: Posterior, modes: PosteriorModes, most: int, lag: float) -> PosteriorModes:
    """The highest, each once, whose log-density is within `lag` of the best."""
    order = modes.heights.argsort(descending=True)
    order = order[modes.heights[order] >= modes.heights.max() - lag]
    z, kept = modes.z[order], list[int]()
    roots = posterior.roots(z, posterior.local(z))
    for i in range(len(z)):
        if all(((z[i] - z[k]) @ roots[k]).square().sum() > SEARCH.apart**2 for k in kept):
            kept.append(i)
    return PosteriorModes(z[kept[:most]], modes.heights[order][kept[:most]])
