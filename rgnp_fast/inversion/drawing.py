"""Chooses among the samplers: each is tried only if those before it have done poorly."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .chains import sample_by_chains
from .diagnostics import THRESHOLDS
from .modes import PosteriorModes, distinct
from .optimized_draws import DrawsByOptimization, sample_by_optimization
from .posterior import Posterior
from .sampler import WeightedDraws, rough_draws, sample

_FEW, _MANY = 4, 12  # unknowns: a mixture serves for the first, and fails beyond the second
_FEW_READINGS = 10  # for each unknown
_RIVAL_LAG, _MOST_RIVALS = 6.0, 4  # a mode counts if its log-density is within this of the best


def _needs_chains(posterior: Posterior) -> bool:
    return posterior.size > _MANY and posterior.likelihood.forward.is_differentiable


def _attempts(posterior: Posterior, modes: PosteriorModes) -> Iterator[WeightedDraws | None]:
    likelihood = posterior.likelihood
    if _needs_chains(posterior):
        yield (chains := sample_by_chains(posterior, modes, patient=False))
        yield sample_by_optimization(posterior, modes)
        if chains is None:
            yield sample_by_chains(posterior, modes, patient=True)
        return
    # An unknown noise gives heavy tails, unless the readings are many.
    few = _FEW_READINGS * posterior.size
    has_few_readings = any(n.is_unknown and len(n.weight) < few for n in likelihood.noises)
    yield sample(posterior, modes, thorough=has_few_readings)
    if posterior.size > _FEW or len(distinct(posterior, modes, 2, _RIVAL_LAG).z) == 1:
        yield sample_by_optimization(posterior, modes)


def _best_attempt(posterior: Posterior, modes: PosteriorModes) -> WeightedDraws:
    attempts = []
    for draws in filter(None, _attempts(posterior, modes)):
        if draws.effective >= THRESHOLDS.few_samples and not draws.r_hat > THRESHOLDS.r_hat:
            return draws
        attempts.append(draws)
    return max(attempts, key=lambda draws: draws.effective.item())


def draws_of(posterior: Posterior, modes: PosteriorModes) -> WeightedDraws:
    """Draws from the whole posterior.

    Chains stay at the mode where they start. So each mode gets its own, with Laplace's estimate of its
    mass as their weight.
    """
    peaks = (
        distinct(posterior, modes, _MOST_RIVALS, _RIVAL_LAG) if _needs_chains(posterior) else None
    )
    if peaks is None or len(peaks.z) == 1:
        return _best_attempt(posterior, modes)
    narrowness = (
        posterior.roots(peaks.z, posterior.local(peaks.z)).diagonal(0, -2, -1).log().sum(-1)
    )
    masses = (peaks.heights - narrowness).softmax(0)
    each = [
        _best_attempt(posterior, PosteriorModes(z[None], height[None]))
        for z, height in zip(*peaks, strict=True)
    ]
    log_weights = [(mass * draws.weights).log() for mass, draws in zip(masses, each, strict=True)]
    worth = 1 / (masses**2 / torch.stack([draws.effective for draws in each])).sum().item()
    r_hat = max((draws.r_hat for draws in each if draws.r_hat > 0), default=math.nan)
    z = torch.cat([draws.z for draws in each])
    return WeightedDraws(z, torch.cat(log_weights), modes.best, worth, r_hat)


def few_draws(posterior: Posterior, modes: PosteriorModes, count: int) -> Tensor:
    """A few rough draws, [count or fewer, Z], from about the posterior."""
    if posterior.size > (_FEW if len(modes.z) == 1 else _MANY):
        tries = math.ceil(1.5 * count / len(modes.z))
        z = torch.cat([DrawsByOptimization(posterior, mode).draw(tries)[0] for mode in modes.z])
        if len(z) >= count // 2:
            return z[posterior.rand(len(z)).argsort()[:count]]
    return rough_draws(posterior, modes, count)
