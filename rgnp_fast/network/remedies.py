"""What solved cases do for a network that physics alone is failing: data to train on, and other features or scales."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import torch

from ..forward.ansatz import Ansatz
from ..forward.cases.cases import EVEN, Cases, is_regular
from ..forward.cases.comparison import of_kinds, rms, units_of
from ..symbolic.jets import VALUE
from .ansatz.derive import derive
from .network import Network
from .training.solved_cases import SolvedCases

# A field's scale is wrong if it parts from B by more than this many times D.
_MISJUDGED_SCALE = 8.0
# A solution with more half-waves than this gets Fourier features: so many for each, and at most so many.
_HALF_WAVES, _FEATURES_PER_WAVE, _MOST_FOURIER = 5.0, 1.2, 48
# Features and scales are changed only for a model that is this many times the tolerance off.
_FAR_OFF = 10.0
# At this error the weights so far are worth nothing.
_HOPELESS = 0.3
_WIDER = 96


def as_training_data(surrogate: Network, cases: Cases) -> SolvedCases:
    """Solved cases as training data, without the points near a singularity, where they are in doubt."""
    usable = cases.values.isfinite().all(2) & is_regular(surrogate, cases.x, cases.params)
    units = units_of(
        surrogate, cases, of_kinds(torch.where(usable[..., None], cases.values, torch.nan), EVEN)
    )
    slots = torch.arange(usable.shape[1]) % usable.sum(1, keepdim=True).clamp(min=1)
    order = (~usable).int().argsort(dim=1, stable=True).gather(1, slots)[..., None]
    x, values = cases.x.take_along_dim(order, 1), cases.values.take_along_dim(order, 1)
    return SolvedCases(*(part[usable.any(1)] for part in (x, cases.params, values, units)))


def _misjudged_scales(surrogate: Network, cases: Cases, solved_cases: SolvedCases) -> list[float]:
    """For each field, what its D should be multiplied by."""
    x, params, values = (part[:64].to(surrogate.device) for part in solved_cases[:3])
    b, d = (jet[0] for jet in surrogate.system.boundary(x, params, VALUE))
    ratios = (rms(values.permute(2, 0, 1) - b, 2) / rms(d, 2)).nanmedian(1).values.tolist()
    limit = _MISJUDGED_SCALE
    return [
        r if math.isfinite(r) and r > 0 and not (is_zero or 1 / limit**2 < r < limit) else 1.0
        for r, is_zero in zip(ratios, cases.is_zero.all(0), strict=True)
    ]


def _rescaled(surrogate: Network, fourier: int, factors: list[float]) -> Ansatz:
    """One field out of scale with the others puts the equations' weights wrong too."""
    ansatz, uneven = surrogate.ansatz, max(factors) > _MISJUDGED_SCALE * min(factors)
    if uneven or fourier != surrogate.settings.fourier:
        ansatz = derive(surrogate.pde, fourier, factors if uneven else None)
    if ansatz.soft != surrogate.ansatz.soft:  # other conditions are exact now, so D is another
        return ansatz
    d = [factor * d for factor, d in zip(factors, surrogate.ansatz.d, strict=True)]
    return dataclasses.replace(ansatz, d=d)


def adapted_to_solutions(
    surrogate: Network,
    cases: Cases,
    solved_cases: SolvedCases,
    error: float,
    given: Collection[str],
) -> Network:
    """A new surrogate, if the solved cases show that this one is of the wrong kind; otherwise the
    same. Settings that the user has `given` stay."""
    before, changes = surrogate.settings, dict[str, Any]()
    half_waves = cases.half_waves.quantile(0.9, 0).max().item()
    if half_waves > max(_HALF_WAVES, 2 * before.fourier) and error > _FAR_OFF * before.tolerance:
        changes["fourier"] = min(math.ceil(_FEATURES_PER_WAVE * half_waves), _MOST_FOURIER)
    factors = _misjudged_scales(surrogate, cases, solved_cases)
    changes = {name: value for name, value in changes.items() if name not in given}
    if (
        not changes
        and error < _HOPELESS
        and (error < _FAR_OFF * before.tolerance or set(factors) == {1})
    ):
        return surrogate
    if (
        before.width < _WIDER
        and "width" not in given
        and surrogate.dims + len(surrogate.priors) > 3
    ):
        changes["width"] = _WIDER
    settings = dataclasses.replace(before, **changes)
    ansatz = _rescaled(surrogate, settings.fourier, factors)
    return Network(surrogate.pde, ansatz, settings).moved_to(surrogate.device)
