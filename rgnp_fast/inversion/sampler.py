"""Weighted draws from a posterior, by adaptive importance sampling.

Draws come from a mixture of Student distributions shaped by the local curvature: first at the
modes, and then at points drawn from the posterior so far, which is what follows a curved ridge.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .likelihood import Local
from .modes import Modes
from .posterior import Posterior, Unknowns


@dataclass(frozen=True)
class Sampling:
    rounds: int = 6  # at most
    # It stops once the draws are worth this many rounds; and this many, if it is to be thorough.
    worth: tuple[float, float] = 0.5, 1.5
    # One round is enough only if no draw outweighs a typical one by this much, which shows a tail
    # that the shape at the mode misses.
    heaviest: float = 2.5
    fewest_draws: int = 400  # in a round
    most_draws: int = 1536
    evaluations: int = 120_000  # draws times points in a round, between those limits
    rough_draws: int = 128  # in a round, when only a few are wanted
    tries_per_draw: int = 8  # since some fall outside the prior
    components: int = 32  # of each later mixture
    freedom: int = 8  # of the Student distributions
    from_prior: float = 0.05  # the share of draws that guard against a missed mode


SAMPLING = Sampling()


class Mixture(NamedTuple):
    """Leading axes are over cases."""

    centres: Tensor  # [..., K, Z]
    roots: Tensor  # [..., K, Z, Z]: Cholesky factors of the precisions
    shares: Tensor  # [..., K]

    def _distances(self, z: Tensor) -> Tensor:
        """Squared, [..., K, S], from each centre to the points [..., S, Z]."""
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
    def shaped(cls, unknowns: Unknowns, z: Tensor, local: Local, are_modes: bool) -> "Mixture":
        even = cls(z, unknowns.roots(z, local), torch.full_like(local.value, 1 / z.shape[-2]))
        if not are_modes:
            return even
        # By the square root of each mode's mass, split among the starts that found it.
        twins = (even._distances(z) < 1).sum(-1)
        shares = ((local.value - even._log_narrowness) / 2).softmax(-1) / twins + 1e-12
        return even._replace(shares=shares / shares.sum(-1, keepdim=True))


class Round(NamedTuple):
    mixture: Mixture
    z: Tensor  # the draws that fell inside the prior
    tries: int  # how many it took to get them


class Draws(NamedTuple):
    z: Tensor  # [S, Z]
    log_weights: Tensor  # [S], up to a constant
    best: Tensor  # [Z]: the densest point seen
    worth: float | None = None  # of draws from chains, for the worst unknown
    r_hat: float = math.nan

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0)

    @property
    def effective(self) -> Tensor:
        """How many independent draws they are worth."""
        if self.worth is not None:
            return self.z.new_tensor(self.worth)
        return 1 / self.weights.detach().square().sum()


def _draw(posterior: Posterior, mixture: Mixture, count: int) -> Round:
    tries, size = SAMPLING.tries_per_draw * count, posterior.size
    source, pick = posterior.rand(2, tries)
    k = torch.searchsorted(mixture.shares.cumsum(0), pick).clamp(max=len(mixture.shares) - 1)
    normal = posterior.randn(tries, size + SAMPLING.freedom)
    student = normal[:, :size] * normal[:, size:].square().mean(1, keepdim=True).rsqrt()
    z = mixture.centres[k] + (student[:, None] @ mixture.roots.inverse()[k])[:, 0]
    z = torch.where(source[:, None] < SAMPLING.from_prior, posterior.from_prior(tries), z)
    inside = posterior.contains(z).nonzero()[:count, 0]
    return Round(mixture, z[inside], int(inside[-1]) + 1 if len(inside) == count else tries)


def _log_proposal(posterior: Posterior, rounds: list[Round], z: Tensor) -> Tensor:
    """As if every draw came from the blend of all the rounds so far."""
    share = SAMPLING.from_prior
    parts = [r.mixture.log_density(z) + math.log(r.tries * (1 - share)) for r in rounds]
    parts.append(posterior.log_prior(z) + math.log(sum(r.tries for r in rounds) * share))
    return torch.stack(parts).logsumexp(0)


def resample(posterior: Posterior, weights: Tensor, count: int) -> Tensor:
    """Indices, by systematic resampling."""
    marks = (torch.arange(count, device=weights.device) + posterior.rand(1)) / count
    return torch.searchsorted(weights.cumsum(0), marks).clamp(max=len(weights) - 1)


def sample(
    posterior: Posterior, modes: Modes, count: int | None = None, thorough: bool = False
) -> Draws:
    """In rounds of `count` draws; by default, more when each has few points to be read at."""
    affordable = SAMPLING.evaluations // len(posterior.likelihood.evidence.x)
    count = count or min(SAMPLING.most_draws, max(SAMPLING.fewest_draws, affordable))
    mixture, rounds = Mixture.shaped(posterior, modes.z, posterior.local(modes.z), True), []
    z, value = modes.z[:0], modes.heights[:0]
    while True:
        rounds.append(_draw(posterior, mixture, count))
        z = torch.cat([z, rounds[-1].z])
        value = torch.cat([value, posterior.log_density(rounds[-1].z)])
        best = torch.cat([modes.z, z])[torch.cat([modes.heights, value]).argmax()]
        draws = Draws(z, value - _log_proposal(posterior, rounds, z), best)
        is_even = len(rounds) > 1 or draws.weights.max() * draws.effective < SAMPLING.heaviest
        if (draws.effective > count * SAMPLING.worth[thorough] and is_even) or len(
            rounds
        ) == SAMPLING.rounds:
            return draws
        centres = z[resample(posterior, draws.weights, SAMPLING.components)]
        mixture = Mixture.shaped(posterior, centres, posterior.local(centres), False)


def rough_draws(posterior: Posterior, modes: Modes, count: int) -> Tensor:
    """[count, Z], all different, from about the posterior."""
    draws = sample(posterior, modes, max(SAMPLING.rough_draws, 4 * count))
    keys = draws.log_weights - (-posterior.rand(len(draws.z)).log()).log()
    return draws.z[keys.topk(count).indices]
