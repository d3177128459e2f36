"""Chooses among the samplers: each is tried only if those before it have done poorly."""

from collections.abc import Iterator

from torch import Tensor

from .chains import sample_by_chains
from .diagnostics import THRESHOLDS
from .modes import Modes, distinct
from .posterior import Posterior
from .sampler import Draws, rough_draws, sample
from .valleys import Valley, sample_along_valley

_FEW, _MANY = (
    4,
    12,
)  # unknowns: draws from a mixture serve for the first, and fail beyond the second
_FEW_READINGS = 10  # for each unknown
_RIVAL_LAG = 6.0  # of a second mode's log-density; only the mixture weighs one against the first


def _attempts(posterior: Posterior, modes: Modes) -> Iterator[Draws | None]:
    likelihood, is_many = posterior.likelihood, posterior.size > _MANY
    has_gradient = likelihood.forward.is_differentiable
    if is_many and has_gradient:
        yield (chains := sample_by_chains(posterior, modes, patient=False))
        yield sample_along_valley(posterior, modes)
        if chains is None:
            yield sample_by_chains(posterior, modes, patient=True)
        return
    # An unknown noise gives heavy tails, unless the readings are many.
    few = _FEW_READINGS * posterior.size
    yield sample(
        posterior,
        modes,
        thorough=any(n.is_unknown and len(n.weight) < few for n in likelihood.noises),
    )
    if posterior.size > _FEW or len(distinct(posterior, modes, 2, _RIVAL_LAG).z) == 1:
        yield sample_along_valley(posterior, modes)


def draws_of(posterior: Posterior, modes: Modes) -> Draws:
    found = []
    for draws in filter(None, _attempts(posterior, modes)):
        if draws.effective >= THRESHOLDS.few_samples and not draws.r_hat > THRESHOLDS.r_hat:
            return draws
        found.append(draws)
    return max(found, key=lambda draws: draws.effective.item())


def few_draws(posterior: Posterior, modes: Modes, count: int) -> Tensor:
    """[count or fewer, Z], from about the posterior."""
    if posterior.size > (_FEW if len(modes.z) == 1 else _MANY):
        z, _ = Valley(posterior, modes).draw(count + count // 2)
        if len(z) >= count // 2:
            return z[posterior.rand(len(z)).argsort()[:count]]
    return rough_draws(posterior, modes, count)
