"""What is done for a model that physics alone is failing: solved cases, and remedies read from them."""

import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch

from ..ansatz.ansatz import Ansatz
from ..ansatz.derive import derive
from ..surrogate.network import Network
from ..symbolic.jets import VALUE
from ..training.ranks import Ranks
from ..training.solved_cases import SolvedCases
from .cases import EVEN, Cases, CaseStream, is_regular
from .comparison import of_kinds, rms, units_of
from .effort import training_work


@dataclass(frozen=True)
class TeachingBudget:
    """Limits on how many cases are solved for training, and on the solver's work for them."""

    share_of_training: float = 1.0
    work_per_case: tuple[float, float] = 10.0, 120.0  # at most; between these, that of the training
    overhead_per_case: float = 0.02
    fewest_cases: int = 8
    cases_by_parameters: tuple[int, ...] = 1, 64, 256, 512, 1024, 2048  # at most
    values: int = 400_000  # points over all cases
    points: tuple[int, int] = 256, 16_384  # of one case, at least and at most
    accuracy: float = 0.15  # of the tolerance, that is asked of the solver
    enough: float = 0.5  # of the tolerance, once a case has had its share of the work
    extremes: float = 0.7


@dataclass(frozen=True)
class FailureThresholds:
    """How far a model must be from solved cases before its features, scales or width are changed."""

    misjudged_scale: float = 8.0  # the field parts from B by this many times D, or one over it
    half_waves: float = 5.0
    most_fourier: int = 48
    hopeless: float = 0.3  # an error at which the weights so far are worth nothing
    wider: int = 96
    far_off: float = 10.0  # times the tolerance
    spare_waves: float = 1.2  # Fourier features for each half-wave


BUDGET, THRESHOLDS = TeachingBudget(), FailureThresholds()


def solved_for_teaching(
    surrogate: Network, steps: int, stage: int, points: int | None, ranks: Ranks, show: bool
) -> Cases:
    """Solves cases for training: as many as a stage of this many steps can afford.

    Later stages keep the first's `points`.
    """
    draws = CaseStream(
        surrogate,
        surrogate.settings.seed,
        "lessons" + f" of stage {stage}" * (stage > 1),
        ranks,
        show,
    )
    s = BUDGET
    work = s.share_of_training * training_work(surrogate, steps)
    tolerance = surrogate.settings.tolerance
    most = s.cases_by_parameters[min(len(draws.priors), len(s.cases_by_parameters) - 1)]
    batch = draws.batch(
        surrogate.pde.fields,
        s.accuracy * tolerance,
        most_work=min(max(s.work_per_case[0], work), s.work_per_case[1]),
        enough=s.enough * tolerance,
        fair_work=work / most,
    )
    first = draws.parameters(min(2, most), s.extremes)
    cases = draws.solve(batch, first, draws.points(first, points or s.points[1]))
    count = min(most, max(s.fewest_cases, int(work / (cases.work[-1] + s.overhead_per_case))))
    points = points or 2 ** int(math.log2(min(max(s.values / count, s.points[0]), s.points[1])))
    cases = dataclasses.replace(cases, x=cases.x[:, :points], values=cases.values[:, :points])
    if count > len(first):
        params = draws.parameters(count - len(first), s.extremes)
        cases += draws.solve(batch, params, draws.points(params, points))
    return cases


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
    limit = THRESHOLDS.misjudged_scale
    return [
        r if math.isfinite(r) and r > 0 and not (is_zero or 1 / limit**2 < r < limit) else 1.0
        for r, is_zero in zip(ratios, cases.is_zero.all(0), strict=True)
    ]


def _rescaled(surrogate: Network, fourier: int, factors: list[float]) -> Ansatz:
    """One field out of scale with the others puts the equations' weights wrong too."""
    ansatz, uneven = surrogate.ansatz, max(factors) > THRESHOLDS.misjudged_scale * min(factors)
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
    if (
        half_waves > max(THRESHOLDS.half_waves, 2 * before.fourier)
        and error > THRESHOLDS.far_off * before.tolerance
    ):
        changes["fourier"] = min(
            math.ceil(THRESHOLDS.spare_waves * half_waves), THRESHOLDS.most_fourier
        )
    factors = _misjudged_scales(surrogate, cases, solved_cases)
    changes = {name: value for name, value in changes.items() if name not in given}
    if (
        not changes
        and error < THRESHOLDS.hopeless
        and (error < THRESHOLDS.far_off * before.tolerance or set(factors) == {1})
    ):
        return surrogate
    if (
        before.width < THRESHOLDS.wider
        and "width" not in given
        and surrogate.dims + len(surrogate.priors) > 3
    ):
        changes["width"] = THRESHOLDS.wider
    settings = dataclasses.replace(before, **changes)
    ansatz = _rescaled(surrogate, settings.fourier, factors)
    return Network(surrogate.pde, ansatz, settings).moved_to(surrogate.device)
