"""Importance sampling for many cases at once, with the mixtures of `sampler.py`.

Draws come from a scrambled Sobol sequence, so a quarter as many give moments as accurate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from .batch_likelihood import BatchLikelihood
from .posterior import Unknowns
from .sampler import SAMPLING, Mixture


@dataclass(frozen=True)
class BatchSampling:
    draws: int = 320  # in a round
    rounds: int = 4  # at most
    worth: int = 160  # effective samples that are enough
    components: int = 12  # of each later mixture


BATCH_SAMPLING = BatchSampling()


class BatchDraws(NamedTuple):
    z: Tensor  # [B, S, Z]
    log_weights: Tensor  # [B, S]; minus infinity in the rounds that a case did not need
    is_enough: Tensor  # [B]


def systematic(weights: Tensor, count: int, offset: Tensor | float) -> Tensor:
    """Indices [B, count], drawn in proportion to the weights [B, S]."""
    marks = (torch.arange(count, dtype=weights.dtype, device=weights.device) + offset) / count
    found = torch.searchsorted(weights.cumsum(1), marks.repeat(len(weights), 1), right=True)
    return found.clamp(max=weights.shape[1] - 1)


def _draw(unknowns: Unknowns, mixture: Mixture, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Points [B, S, Z], which of them are inside the prior, and the tries [B] that it took."""
    count, freedom, device = BATCH_SAMPLING.draws, SAMPLING.freedom, mixture.centres.device
    sobol = torch.quasirandom.SobolEngine(unknowns.size + 2, True, seed % 2**63)
    u = sobol.draw(SAMPLING.tries_per_draw * count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
    student = (
        torch.special.ndtri(u[:, :-2])
        * torch.from_numpy(freedom / chdtri(freedom, u[:, -2:-1].numpy())).sqrt()
    )
    picks = u[:, -1].repeat(len(mixture.shares), 1).to(device)
    k = torch.searchsorted(mixture.shares.cumsum(1), picks).clamp(max=mixture.shares.shape[1] - 1)
    own = torch.arange(len(k), device=device)[:, None], k
    spreads = torch.linalg.inv_ex(mixture.roots).inverse
    z = mixture.centres[own] + (student.to(device)[..., None] * spreads[own]).sum(2)
    tries, is_inside = z.shape[1], unknowns.contains(z)
    first = (~is_inside).byte().argsort(dim=1, stable=True)[:, :count]
    is_inside = is_inside.gather(1, first)
    z = z.take_along_dim(first[..., None], 1).where(is_inside[..., None], 0)
    return z, is_inside, torch.where(is_inside[:, -1], first[:, -1] + 1, tries)


def sample_batch(
    unknowns: Unknowns,
    likelihood: BatchLikelihood,
    mixture: Mixture,
    guards: Tensor,
    misfits: Tensor,
) -> BatchDraws:
    """`guards` [B, G, Z] are draws from the prior, against a missed mode, with their `misfits`."""
    z, value = guards, unknowns.log_prior(guards) + likelihood.log_density(misfits)
    is_open, rounds = (
        torch.ones_like(value[:, :1], dtype=torch.bool),
        list[tuple[Mixture, Tensor]](),
    )
    while True:
        new, is_inside, tries = _draw(
            unknowns, mixture, unknowns.generator.initial_seed() + len(rounds)
        )
        rounds.append((mixture, (tries[:, None] * is_open).double().log()))
        counts = is_inside & is_open
        found = unknowns.log_prior(new) + likelihood.log_density(likelihood.misfits(new, counts))
        z, value = torch.cat([z, new], 1), torch.cat([value, found.where(counts, -torch.inf)], 1)
        # As if every draw came from the blend of the prior and all of its case's rounds.
        parts = [each.log_density(z) + log_tries for each, log_tries in rounds]
        parts.append(unknowns.log_prior(z) + z.new_tensor(guards.shape[1]).log())
        log_weights = value - torch.stack(parts).logsumexp(0)
        weights = log_weights.softmax(1)
        effective = 1 / weights.square().sum(1)
        is_even = (weights.amax(1) * effective < SAMPLING.heaviest) | (len(rounds) > 1)
        is_open = is_open & ~((effective > BATCH_SAMPLING.worth) & is_even)[:, None]
        if len(rounds) == BATCH_SAMPLING.rounds or not is_open.any():
            return BatchDraws(z, log_weights, ~is_open[:, 0])
        picks = systematic(weights.nan_to_num(), BATCH_SAMPLING.components, 0.5)
        centres = z.take_along_dim(picks[..., None], 1)
        local = likelihood.local(likelihood.rows(centres, is_open.expand_as(picks)))
        mixture = Mixture.shaped(unknowns, centres, unknowns.with_prior(centres, local), False)
