"""Weighted draws from a posterior, by adaptive importance sampling.

Draws come from a mixture of Student distributions shaped by the local curvature: first at the
modes, and then at points drawn from the posterior so far, which is what follows a curved ridge. They
are made from a scrambled Sobol sequence, which gives moments as accurate from fewer. A leading axis of
any tensor is over the cases of a batch.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from .likelihood import LocalDensity
from .modes import PosteriorModes, pick
from .posterior import Density


@dataclass(frozen=True)
class Sampling:
    """How many draws are made, and from what."""

    rounds: int = 6  # at most
    # It stops once the draws are worth this many rounds; and this many, if it is to be thorough.
    worth: tuple[float, float] = 0.5, 1.5
    # One round is enough only if no draw outweighs a typical one by this much, which shows a tail
    # that the shape at the mode misses.
    heaviest: float = 2.5
    fewest_draws: int = 512  # in a round
    few_unknowns: int = 6  # up to this many unknowns, the fewest draws are enough
    most_draws: int = 1536  # in a round, with more unknowns
    evaluations: int = 120_000  # the most draws times points in such a round
    rough_draws: int = 128  # in a round, when only a few are wanted
    tries_per_draw: int = 8  # since some fall outside the prior
    components: int = 24  # of each later mixture
    freedom: int = 8  # of the Student distributions
    from_prior: float = 0.05  # the share of draws that guard against a missed mode


SAMPLING = Sampling()


class Mixture(NamedTuple):
    """A mixture of Student distributions."""

    centres: Tensor  # [..., K, Z]
    roots: Tensor  # [..., K, Z, Z]: Cholesky factors of the precisions
    shares: Tensor  # [..., K]

    def _distances(self, z: Tensor) -> Tensor:
        """The squared distances [..., K, S] from each centre to the points [..., S, Z]."""
        return ((z[..., None, :, :] - self.centres[..., None, :]) @ self.roots).square().sum(-1)

    @property
    def _log_narrowness(self) -> Tensor:
        return self.roots.diagonal(0, -2, -1).log().sum(-1)

    def log_density(self, z: Tensor) -> Tensor:
        d, nu = z.shape[-1], SAMPLING.freedom
        constant = math.lgamma((nu + d) / 2) - math.lgamma(nu / 2) - d / 2 * math.log(nu * math.pi)
        weights = self.shares.log() + self._log_narrowness + constant
        return (weights[..., None] - (nu + d) / 2 * (self._distances(z) / nu).log1p()).logsumexp(-2)

    @classmethod
    def shaped(
        cls, unknowns: Density, z: Tensor, local: LocalDensity, are_modes: bool
    ) -> "Mixture":
        even = cls(z, unknowns.roots(z, local), torch.full_like(local.value, 1 / z.shape[-2]))
        if not are_modes:
            return even
        # By the square root of each mode's mass, split among the starts that found it.
        twins = (even._distances(z) < 1).sum(-1)
        shares = ((local.value - even._log_narrowness) / 2).softmax(-1) / twins + 1e-12
        return even._replace(shares=shares / shares.sum(-1, keepdim=True))


class WeightedDraws(NamedTuple):
    """Draws from a posterior, from any sampler."""

    z: Tensor  # [..., S, Z]
    log_weights: Tensor  # [..., S], up to a constant
    best: Tensor  # [..., Z]: the densest point seen
    worth: float | None = None  # of draws from chains, for the worst unknown
    r_hat: float = math.nan

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(-1)

    @property
    def effective(self) -> Tensor:
        """How many independent draws they are worth."""
        if self.worth is not None:
            return self.z.new_tensor(self.worth)
        return 1 / self.weights.detach().square().sum(-1)

    def resampled(self, count: int) -> Tensor:
        """Indices [..., count] of equally weighted draws, by systematic resampling."""
        weights = self.weights.detach().nan_to_num()
        marks = (torch.arange(count, dtype=weights.dtype, device=weights.device) + 0.5) / count
        marks = marks.repeat(*weights.shape[:-1], 1)
        return torch.searchsorted(weights.cumsum(-1), marks).clamp(max=weights.shape[-1] - 1)


@lru_cache(16)
def _sobol(size: int, count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Uniform points [count, size], Student points made from them, and one more uniform number each."""
    u = torch.quasirandom.SobolEngine(size + 2, True, seed).draw(count, dtype=torch.float64)
    u = u.clamp(1e-9, 1 - 1e-9)
    stretch = torch.from_numpy(
        SAMPLING.freedom / chdtri(SAMPLING.freedom, u[:, -1:].numpy())
    ).sqrt()
    return u[:, 1:-1], torch.special.ndtri(u[:, 1:-1]) * stretch, u[:, 0]


def _draw(density: Density, mixture: Mixture, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Points [..., count, Z], which of them are inside the prior, and how many tries they took."""
    seed, tries = int(density.rand(1) * 2**31), SAMPLING.tries_per_draw * count
    u, student, turn = (part.to(density.high.device) for part in _sobol(density.size, tries, seed))
    shares = (1 - SAMPLING.from_prior) * mixture.shares.cumsum(-1)
    k = torch.searchsorted(shares, turn.repeat(*shares.shape[:-1], 1))
    component = k.clamp(max=shares.shape[-1] - 1)
    spreads = pick(torch.linalg.inv_ex(mixture.roots).inverse.flatten(-2), component)
    offsets = (student[..., None] * spreads.unflatten(-1, (density.size, -1))).sum(-2)
    from_mixture = pick(mixture.centres, component) + offsets
    z = torch.where((k == component)[..., None], from_mixture, density.priors.from_uniform(u))
    is_inside = density.contains(z)
    first = (~is_inside).byte().argsort(dim=-1, stable=True)[..., :count]
    is_inside = is_inside.gather(-1, first)
    z = pick(z, first).where(is_inside[..., None], 0)
    return z, is_inside, torch.where(is_inside[..., -1:], first[..., -1:] + 1, tries)


def sample(
    density: Density, modes: PosteriorModes, count: int | None = None, thorough: bool = False
) -> WeightedDraws:
    """Draws in rounds of `count`, until they are worth enough. A case that is done gets no more."""
    is_easy = density.size <= SAMPLING.few_unknowns and not thorough
    affordable = min(SAMPLING.most_draws, SAMPLING.evaluations // density.points)
    count = count or max(SAMPLING.fewest_draws, 0 if is_easy else affordable)
    mixture = Mixture.shaped(density, modes.z, density.local(modes.z), True)
    z, value, rounds = modes.z[..., :0, :], modes.heights[..., :0], list[tuple[Mixture, Tensor]]()
    is_open = torch.ones_like(modes.heights[..., :1], dtype=torch.bool)
    while True:
        new, is_inside, tries = _draw(density, mixture, count)
        rounds.append((mixture, (tries * is_open).double()))
        z = torch.cat([z, new], -2)
        value = torch.cat([value, density.log_density_at(new, is_inside & is_open)], -1)
        # As if every draw came from the blend of all the rounds so far.
        parts = [each.log_density(z) + (n * (1 - SAMPLING.from_prior)).log() for each, n in rounds]
        guards = SAMPLING.from_prior * torch.stack([n for _, n in rounds]).sum(0)
        log_proposal = torch.stack([*parts, density.log_prior(z) + guards.log()]).logsumexp(0)
        best = PosteriorModes(
            torch.cat([modes.z, z], -2), torch.cat([modes.heights, value], -1)
        ).best
        draws = WeightedDraws(z, value - log_proposal, best)
        is_even = (draws.weights.amax(-1) * draws.effective < SAMPLING.heaviest) | (len(rounds) > 1)
        is_open = (
            is_open & ~((draws.effective > count * SAMPLING.worth[thorough]) & is_even)[..., None]
        )
        if len(rounds) == SAMPLING.rounds or not is_open.any():
            return draws
        centres = pick(z, draws.resampled(SAMPLING.components))
        # A case that is done keeps a mixture of no weight, so any shape will do for it.
        wanted = is_open.expand(centres.shape[:-1])
        flat = density.local_at(centres, wanted)
        local = LocalDensity(*(part.new_zeros(*wanted.shape, *part.shape[1:]) for part in flat))
        for whole, part in zip(local, flat, strict=True):
            whole[wanted] = part
        mixture = Mixture.shaped(density, centres, local, False)


def rough_draws(density: Density, modes: PosteriorModes, count: int) -> Tensor:
    """Draws [count, Z], all different, from about the posterior."""
    draws = sample(density, modes, max(SAMPLING.rough_draws, 4 * count))
    keys = draws.log_weights - (-density.rand(len(draws.z)).log()).log()
    return draws.z[keys.topk(count).indices]
