"""Chooses between the two samplers."""

from torch import Tensor

from .chains import first_draws, sample_by_chains
from .diagnostics import THRESHOLDS
from .modes import Modes
from .posterior import Posterior
from .sampler import Draws, rough_draws, sample

_FEW, _MANY = (
    4,
    12,
)  # unknowns: weighted draws serve for the first, and never for more than the second
_FEW_READINGS = 10  # for each unknown


def _has_gradient(posterior: Posterior) -> bool:
    return posterior.likelihood.forward.is_differentiable


def draws_of(posterior: Posterior, modes: Modes) -> Draws:
    if posterior.size > _MANY and _has_gradient(posterior):
        return sample_by_chains(posterior, modes)
    # An unknown noise gives heavy tails, unless the readings are many.
    likelihood = posterior.likelihood
    is_heavy = any(
        noise.is_unknown and len(noise.weight) < _FEW_READINGS * posterior.size
        for noise in likelihood.noises
    )
    draws = sample(posterior, modes, thorough=is_heavy)
    if (
        draws.effective < THRESHOLDS.few_samples
        and posterior.size > _FEW
        and _has_gradient(posterior)
    ):
        return max(
            draws, sample_by_chains(posterior, modes), key=lambda found: found.effective.item()
        )
    return draws


def few_draws(posterior: Posterior, modes: Modes, count: int) -> Tensor:
    return (first_draws if posterior.size > _MANY else rough_draws)(posterior, modes, count)
