"""Reasons to doubt a posterior, in words."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import chdtri, ndtri, stdtr
from torch import Tensor

from ..observations.noise import CORRELATED, STUDENT
from ..observations.records import Records
from .likelihood import Likelihood
from .noise import FREEDOM
from .posterior import Density, Posterior
from .sampler import WeightedDraws


@dataclass(frozen=True)
class Thresholds:
    """When each doubt is raised."""

    false_alarms: float = 1e-5  # how often readings that do fit are said not to
    forgiven: float = 3.0  # a misfit within this many of the prediction's deviations is no trouble
    # Misfits are systematic if neighbours in a record agree by this many deviations of chance, and
    # they are at least this share of the noise.
    systematic: float = 3.7
    visible: float = 0.3
    undetermined: float = 0.75  # a posterior variance above this share of the prior's
    # A direction in which the readings hold less than this share of the prior's information is
    # undetermined. It involves the unknowns whose component in it is above `involved`.
    uninformed: float = 0.2
    involved: float = 0.2
    # An unknown has two peaks if, between two parts that each hold `peak` of its mass, the next
    # `trough` of the mass is spread over more than `apart` deviations.
    peak: float = 0.05
    trough: float = 0.02
    apart: float = 0.6
    few_samples: int = 100
    r_hat: float = 1.1


THRESHOLDS = Thresholds()
_QUANTILES = 500


def _standardised(likelihood: Likelihood, z: Tensor) -> Tensor:
    """The misfits at one z [Z], with the prediction's error forgiven generously."""
    misfit = likelihood.misfit(likelihood.forward.values(z[None])[0])
    return misfit / (likelihood.weight**-2 + (THRESHOLDS.forgiven * likelihood.error) ** 2).sqrt()


def _is_plausible(likelihood: Likelihood, misfit: Tensor) -> bool:
    measurements, count = likelihood.measurements, len(misfit)
    misfits = misfit.cpu().numpy()
    if measurements.noise_model == STUDENT:  # as the normal values that are as rare, outliers aside
        misfits = np.maximum(ndtri(stdtr(FREEDOM, -np.abs(misfits))), -3)
    if measurements.noise_model == CORRELATED:  # a whole record may be off together
        count = sum(len(records.each()) for records in measurements.records)
    return bool(count * np.mean(misfits**2) <= chdtri(count, THRESHOLDS.false_alarms))


def fits(likelihood: Likelihood, z: Tensor) -> bool:
    return _is_plausible(likelihood, _standardised(likelihood, z))


def runs_in_waves(misfit: np.ndarray, records: Records) -> bool:
    """Whether one column's standardised misfits agree too well with their neighbours."""
    if not records.pairs or not np.median(np.abs(misfit)) > THRESHOLDS.visible:
        return False
    ordered = misfit[records.order].clip(-3, 3)
    products = (ordered[1:] * ordered[:-1])[np.isfinite(records.gaps)]
    agreement = np.mean(products) / np.mean(ordered**2)
    return bool(agreement * np.sqrt(records.pairs) > THRESHOLDS.systematic)


def _is_systematic(likelihood: Likelihood, misfit: Tensor) -> bool:
    measurements = likelihood.measurements
    if measurements.noise_model == CORRELATED or not measurements.noise.ne(0).all():
        return False
    return any(
        THRESHOLDS.forgiven * (likelihood.error * likelihood.weight)[part].median() < 1
        and runs_in_waves(misfit[part].cpu().numpy(), records)
        for part, records in zip(measurements.parts, measurements.records, strict=True)
    )


def _misfit(posterior: Posterior, draws: WeightedDraws, fault: str | None) -> str | None:
    misfit = _standardised(posterior.likelihood, draws.best)
    if not _is_plausible(posterior.likelihood, misfit):
        if fault:
            return (
                "the model fits the readings for no parameters in the prior, so the result is not to "
                f"be trusted. The model is the likely cause: {fault}"
            )
        return (
            "the readings fit no parameters in the prior, so the result is not to be trusted. "
            "Check the noise, the units, the known parameters and the equations"
        )
    if _is_systematic(posterior.likelihood, misfit):
        return (
            "the misfit is systematic: it runs in long waves along the sensors' records, so error bars "
            'that take the noise as independent are too narrow. noise_model="correlated" allows for it'
        )
    return None


def _peaks(unknowns: Density, draws: WeightedDraws, names: Sequence[str]) -> str | None:
    """Names the first unknown whose draws fall into separate groups."""
    if draws.effective < THRESHOLDS.few_samples:
        return None
    step, z = round(1 / THRESHOLDS.trough), draws.z[draws.resampled(_QUANTILES)].sort(0).values
    edge, span = int(THRESHOLDS.peak * _QUANTILES), _QUANTILES // step
    gaps = (z[edge + span : -edge] - z[edge : -edge - span]) / z.std(0)
    widest, at = gaps.nan_to_num().max(0)
    for i in ((widest > THRESHOLDS.apart) & ~unknowns.priors.is_term).nonzero()[:1, 0].tolist():
        split, values = edge + int(at[i]) + span // 2, unknowns.priors.physical(z)[:, i]
        low, high = values[:split].median(), values[split:].median()
        return (
            f"the posterior has two peaks or more, near {names[i]} = {low:.2g} and {high:.2g}, so its "
            "mean and deviation mislead. Use its samples, or add readings that tell them apart"
        )
    return None


def undetermined(
    unknowns: Density,
    draws: WeightedDraws,
    information_at_best: Callable[[], Tensor],
    names: Sequence[str],
) -> str | None:
    """What the readings leave open, in words, if anything."""
    if peaks := _peaks(unknowns, draws, names):
        return peaks
    weights, precision = draws.weights, unknowns.prior_precision
    variance = weights @ (draws.z - weights @ draws.z).square()
    # Readings never fix all of a function's terms, and its maps show how far they do.
    is_term = unknowns.priors.is_term
    if loose := list(
        itertools.compress(names, (variance * precision > THRESHOLDS.undetermined) & ~is_term)
    ):
        return (
            f"the readings do not determine {', '.join(loose)}: the result is as wide as the prior"
        )
    if is_term.any():
        return None
    information = information_at_best()
    values, vectors = torch.linalg.eigh(information / precision.outer(precision).sqrt())
    involved = list(itertools.compress(names, vectors[:, 0].abs() > THRESHOLDS.involved))
    if values[0] < THRESHOLDS.uninformed and len(involved) > 1:
        return (
            f"the readings do not determine {', '.join(involved)} separately, only in combination"
        )
    return None


def _few_samples(draws: WeightedDraws) -> str | None:
    if draws.r_hat > THRESHOLDS.r_hat:
        return f"the chains have not mixed (R-hat is above {THRESHOLDS.r_hat}), so the result is unreliable"
    if not draws.effective < THRESHOLDS.few_samples:
        return None
    return (
        f"the refinement has fewer than {THRESHOLDS.few_samples} effective samples, so its error "
        "bars are unreliable"
    )


def _no_records(likelihood: Likelihood) -> str | None:
    measurements = likelihood.measurements
    if measurements.noise_model != CORRELATED or any(r.has_length for r in measurements.records):
        return None
    return "no sensor was read more than once, so the noise is taken as independent"


def doubts(posterior: Posterior, draws: WeightedDraws, fault: str | None) -> list[str]:
    """Every reason to doubt a posterior.

    `fault` is what is known to be wrong with the predictions, if anything is.
    """
    names = list(posterior.likelihood.measurements.pde.unknown)
    loose = undetermined(
        posterior, draws, lambda: posterior.local(draws.best[None]).information[0], names
    )
    doubts = [_misfit(posterior, draws, fault), loose]
    doubts += [_few_samples(draws), _no_records(posterior.likelihood)]
    return [message for message in doubts if message]
