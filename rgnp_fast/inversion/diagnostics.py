"""Reasons to doubt a posterior, in words."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy.special import chdtri

from .posterior import Posterior
from .sampler import Draws


@dataclass(frozen=True)
class Thresholds:
    false_alarms: float = 1e-5  # how often readings that do fit are said not to
    undetermined: float = 0.75  # a posterior variance above this share of the prior's
    # A direction in which the readings hold less than this share of the prior's information is
    # undetermined. It involves the unknowns whose component in it is above `involved`.
    uninformed: float = 0.2
    involved: float = 0.2
    few_samples: int = 100


THRESHOLDS = Thresholds()


def _misfit(posterior: Posterior, draws: Draws) -> str | None:
    likelihood = posterior.likelihood
    limit = chdtri(int(likelihood.seen.sum()), THRESHOLDS.false_alarms)
    if not likelihood.chi_square(draws.best) > limit:
        return None
    return (
        "the readings fit no parameters in the prior, so the result is not to be trusted. "
        "Check the noise, the units, the known parameters and the equations"
    )


def _undetermined(posterior: Posterior, draws: Draws, names: Sequence[str]) -> str | None:
    weights, precision = draws.weights, posterior.prior_precision
    variance = weights @ (draws.z - weights @ draws.z).square()
    if loose := list(itertools.compress(names, variance * precision > THRESHOLDS.undetermined)):
        return (
            f"the readings do not determine {', '.join(loose)}: the result is as wide as the prior"
        )
    information = posterior.local(draws.best[None]).information[0]
    values, vectors = torch.linalg.eigh(information / precision.outer(precision).sqrt())
    involved = list(itertools.compress(names, vectors[:, 0].abs() > THRESHOLDS.involved))
    if values[0] < THRESHOLDS.uninformed and len(involved) > 1:
        return (
            f"the readings do not determine {', '.join(involved)} separately, only in combination"
        )
    return None


def _few_samples(draws: Draws) -> str | None:
    if not draws.effective < THRESHOLDS.few_samples:
        return None
    return (
        f"the refinement has fewer than {THRESHOLDS.few_samples} effective samples, so its error "
        "bars are unreliable"
    )


def doubts(posterior: Posterior, draws: Draws, names: Sequence[str]) -> list[str]:
    found = _misfit(posterior, draws), _undetermined(posterior, draws, names), _few_samples(draws)
    return [message for message in found if message]
