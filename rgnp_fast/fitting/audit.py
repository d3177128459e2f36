"""Judges a model against cases that the classical solver solves afresh."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import IllPosedError, InputError, SolverError
from ..io.stored import Trained
from ..problem.spikes import WIDTH
from ..solver.batch import Batch
from ..solver.solution import Guess
from ..surrogate.settings import Settings, checked
from ..surrogate.surrogate import Surrogate
from ..surrogate.verdict import FAILED, PASSED, UNCHECKED, Audit, Worst, percent
from ..training.ranks import Ranks
from .cases import Cases, Draws, is_regular
from .comparison import Comparison, rms

# Of a case, by the number of coordinates; and with a layer, which evenly spread points must not miss.
_POINTS, _POINTS_WITH_LAYER = (512, 2048, 2048, 2048), 8192


@dataclass(frozen=True)
class Effort:
    """What an audit spends. Work is as `solver.budget` counts it."""

    share_of_training: float = 0.08
    least_work: float = 1.0
    work_when_in_doubt: float = 4.0  # times as much
    overhead_per_case: float = 0.015
    fewest_cases: int = 6
    fewest_when_plain: int = 3  # if the model is `plainly` times the tolerance off
    plainly: float = 10.0
    most_cases: int = 512
    cases_worth_accuracy: int = 24  # accuracy beyond the verdict's needs leaves room for this many
    sharpening: float = 0.3  # of the training's, to tell a good model's error from the solver's
    corners: int = 4
    work_per_case: tuple[float, float] = 10.0, 120.0  # at most; between these, that of the training


@dataclass(frozen=True)
class Accuracy:
    """Of the solver. Its estimate is that of the coarser of two solutions, and it gives the finer."""

    first: float = 0.05
    of_error: float = 0.25  # the model's; this is aimed for
    of_tolerance: float = 0.3  # this will do
    tightest: float = 1e-6
    decisive: float = 0.6  # of the tolerance for a pass, and of the error for a failure
    passes: int = 4
    # A gap is the model's own if the solver's estimate is below this share of it, or if a solver
    # that is `sharper` times as accurate leaves it within `unmoved` of what it was.
    resolved: float = 0.4
    sharper: float = 5.0
    unmoved: float = 0.25
    dearer: float = 1.8  # what that is expected to cost
    other_branch: float = 0.1  # an error at which the model may have found another solution


EFFORT, ACCURACY = Effort(), Accuracy()


def training_work(surrogate: Surrogate, steps: int | None = None) -> float:
    """In rough seconds of one core."""
    s: Settings = surrogate.settings
    streams = len(surrogate.system.layout) * len(surrogate.system.members)
    return (steps or s.steps) * (2e-3 + 1e-10 * streams * s.depth * s.width**2 * s.batch * s.points)


def reason_to_skip(surrogate: Surrogate, has_data: bool) -> str | None:
    if has_data and surrogate.settings.residual_noise == "learn":
        return 'data have corrected its equations (residual_noise="learn"), so their solution is no test'
    return "the audit was turned off (audit = 0)" if surrogate.settings.audit == 0 else None


def audit_again(trained: Trained, settings: Mapping[str, Any], show: bool) -> Audit:
    """Judges a stored model, with these changes to its settings, and records the verdict."""
    surrogate, record = trained
    changes = checked({"audit": "auto", **settings})
    if changes["audit"] == 0:
        raise InputError("an audit needs at least one case")
    surrogate.settings, taught = replace(surrogate.settings, **changes), bool(record.stages)
    reason = reason_to_skip(surrogate, record.data is not None)
    record.audit = (
        Audit(reason=reason) if reason else Auditor(surrogate, Ranks(), show).verdict(taught)
    )
    return record.audit


class Auditor:
    """Keeps its solved cases, so that a model can be judged again. They are never trained on.

    Attributes:
        comparison: the last one, over the cases from the prior.
        is_resolved: [columns], False where that may show the solver's error more than the model's.
    """

    def __init__(
        self, surrogate: Surrogate, ranks: Ranks, show: bool, purpose: str = "audit"
    ) -> None:
        pde = surrogate.pde
        self.surrogate, self.ranks, self.show, self.purpose = surrogate, ranks, show, purpose
        self.names, self.tolerance = [*pde.fields, *pde.outputs], surrogate.settings.tolerance
        self.comparison: Comparison | None = None
        self.is_resolved = torch.zeros(len(self.names), dtype=torch.bool)
        self.obstacle: SolverError | None = None  # what keeps the solver from this problem
        self._solved: tuple[Draws, Batch, Cases] | None = None
        self._corners: Cases | None = None

    @property
    def _work(self) -> float:
        return max(EFFORT.least_work, EFFORT.share_of_training * training_work(self.surrogate))

    def _more(
        self, draws: Draws, batch: Batch, params: Tensor, weights: Tensor | None = None
    ) -> Cases:
        dims, has_layer = self.surrogate.dims, bool(self.surrogate.ansatz.stretched)
        count = _POINTS_WITH_LAYER if has_layer and dims == 1 else _POINTS[dims - 1]
        return draws.solve(batch, params, draws.points(params, count), weights)

    def _compare(self, cases: Cases) -> Comparison:
        self.comparison = Comparison(self.surrogate, cases)
        self.comparison.relative = self.ranks.from_first(self.comparison.relative)
        return self.comparison

    def _begin(self) -> tuple[Draws, Batch, Cases]:
        draws, (low, high) = (
            Draws(self.surrogate, self.purpose, self.ranks, self.show),
            EFFORT.work_per_case,
        )
        most_work = min(max(low, training_work(self.surrogate)), high)
        batch = draws.batch(self.names, ACCURACY.first, most_work=most_work, enough=1.0)
        return draws, batch, self._more(draws, batch, *draws.suspects(1))

    def _accurate(self, draws: Draws, batch: Batch, cases: Cases, loosely: float) -> Cases:
        """Solves the same cases again, until the solver's error is well below the model's."""
        for _ in range(ACCURACY.passes):
            found, request = self._compare(cases), batch.request
            error = found.errors.max().item()
            enough = max(
                ACCURACY.of_tolerance * self.tolerance * loosely, ACCURACY.of_error * error
            )
            wanted = ACCURACY.of_error * found.errors[: self.surrogate.fields].min().item()
            wanted = min(max(wanted, ACCURACY.tightest), enough) if loosely == 1 else enough
            fair_work = self._work / EFFORT.cases_worth_accuracy
            reached = found.solver_errors.max().item()
            is_affordable = len(cases) <= EFFORT.fewest_cases and cases.work.mean() < fair_work / 2
            must = reached > 1.5 * enough and request.enough > enough
            if not must and not (is_affordable and reached > 2 * wanted < request.tolerance):
                batch.request = request._replace(
                    tolerance=min(request.tolerance, max(wanted, reached)),
                    enough=min(request.enough, enough),
                    fair_work=fair_work,
                )
                break
            batch.ask(request._replace(tolerance=wanted, enough=enough, fair_work=fair_work))
            cases, self._corners = draws.solve(batch, cases.params, cases.x, cases.weights), None
        return cases

    def _wanted(self, cases: Cases, each: float, asked: int | None) -> int:
        """How many cases there should be, by what is known so far."""
        if not len(self.surrogate.pde.priors):
            return 1
        if asked:
            return asked
        low, high = self._compare(cases).bounds()
        is_plain = low > EFFORT.plainly * self.tolerance
        count = int(self._work / each) // (4 if is_plain else 1)
        count = max(count, EFFORT.fewest_when_plain if is_plain else EFFORT.fewest_cases)
        if len(cases) >= count and low < self.tolerance < high:
            count = min(2 * len(cases), int(EFFORT.work_when_in_doubt * count))
        return min(count, EFFORT.most_cases)

    def _refuse_other_branch(self, found: Comparison, batch: Batch) -> None:
        """Raises if the solver, started from the model, finds another solution than it did alone."""
        fields = self.surrogate.fields
        error, worst = found.relative[0, :, :fields].amax(1).max(0)
        if error < ACCURACY.other_branch or not batch.solver.may_branch:
            return
        case = found.cases[int(worst) : int(worst) + 1]

        def predicted(x: np.ndarray) -> np.ndarray:
            at, params = (
                t.to(self.surrogate.device) for t in (torch.from_numpy(x)[None], case.params)
            )
            return self.surrogate.mean(at, params)[0].cpu().numpy()

        is_other, params, x = False, case.params[0].numpy(), case.x[0].numpy()
        with torch.no_grad(), contextlib.suppress(SolverError):
            other, _ = batch.solver.solve(params, x, batch.request, guess=Guess(predicted))
            # Two meshes disagree near a singular point, even on one branch.
            regular = is_regular(self.surrogate, case.x, case.params)[0]
            gaps = rms((torch.from_numpy(other.values) - case.values[0])[regular], 0).numpy()
            own = max(other.errors.max(), case.errors.max().item())
            is_other = (gaps / other.units)[:fields].max() > max(
                ACCURACY.other_branch / 2, 10 * own
            )
        if self.ranks.from_first(is_other):
            raise IllPosedError(
                "the solution is not unique: the solver finds one, and another when it starts from "
                "the model's. Add a condition or a term that rules out the unwanted one"
            )

    def measure(self, asked: int | None = None, loosely: float = 1.0) -> Comparison | None:
        """On `asked` cases, or as many as are affordable. None if the solver cannot help.

        Errors below `loosely` times the tolerance are of no interest, unless that is 1."""
        try:
            if self.obstacle is None:
                draws, batch, cases = self._solved or self._begin()
                cases = self._accurate(draws, batch, cases, loosely)
                while not draws.failures:
                    each = cases.work[len(cases) > 1 :].mean().item() + EFFORT.overhead_per_case
                    if (count := self._wanted(cases, each, asked)) <= len(cases):
                        break
                    # A few first, to see what they cost and how accurate they must be.
                    count = min(count, EFFORT.fewest_cases) if len(cases) < 3 else count
                    cases += self._more(draws, batch, *draws.suspects(count - len(cases)))
                    cases = self._accurate(draws, batch, cases, loosely)
                self._solved = draws, batch, cases
                self._refuse_other_branch(found := self._compare(cases), batch)
                return found
        except SolverError as error:
            self.obstacle, self.comparison = error, None
        return None

    def _sharpened(self, found: Comparison, count: int) -> Comparison:
        """For a model that is about as accurate as the solver was asked to be: on the first `count`
        cases, solved more accurately, if that changes the picture."""
        assert self._solved is not None
        (draws, batch, _), fields = self._solved, slice(self.surrogate.fields)
        left = EFFORT.sharpening * training_work(self.surrogate)
        before, failures = Comparison(self.surrogate, found.cases[:count]), list(draws.failures)
        self.is_resolved = found.solver_errors < ACCURACY.resolved * found.errors
        for trial in range(ACCURACY.passes):
            few, wanted = before.cases, before.solver_errors.max().item() / ACCURACY.sharper
            if self.is_resolved[fields].all() or wanted < ACCURACY.tightest:
                break
            if ACCURACY.dearer * few.work.sum() > left:
                if not trial:  # the estimate is cautious, and nothing better is to be had
                    self.is_resolved = found.solver_errors < found.errors
                break
            request = batch.request
            batch.ask(request._replace(tolerance=wanted, enough=1.0, fair_work=2 * left / len(few)))
            with contextlib.suppress(SolverError):
                few = draws.solve(batch, few.params, few.x, few.weights)
            after, left = Comparison(self.surrogate, few), left - few.work.sum().item()
            after.relative, draws.failures = self.ranks.from_first(after.relative), list(failures)
            if len(few) < len(before.cases) or after.solver_errors.max() > 2.5 * wanted:
                break
            unmoved = (after.errors / before.errors - 1).abs() < ACCURACY.unmoved
            self.is_resolved = unmoved | (after.solver_errors < ACCURACY.resolved * after.errors)
            found, before = found if unmoved[fields].all() else after, after
        self.comparison = found
        return found

    def _at_corners(self, found: Comparison) -> list[Comparison]:
        assert self._solved is not None
        draws, batch, cases = self._solved
        if self._corners is None and len(draws.priors):
            is_dear = len(cases) <= EFFORT.fewest_cases
            failures = list(draws.failures)
            try:
                self._corners = self._more(
                    draws, batch, draws.corners(2 if is_dear else EFFORT.corners)
                )
            except SolverError:
                return []
            finally:  # the verdict is over the prior, in which a corner has no weight
                draws.failures = failures
        return [Comparison(self.surrogate, found.cases + self._corners)] if self._corners else []

    def _worst(self, found: Comparison) -> Worst:
        every = (self._at_corners(found) or [found])[0]
        error, case = every.relative.amax((0, 2)).max(0)
        values = every.cases.params[case].tolist()
        return Worst(error.item(), dict(zip(self.surrogate.pde.parameters, values, strict=True)))

    def _doubt(self, found: Comparison) -> str | None:
        """Why this comparison can give no verdict."""
        assert self._solved is not None
        errors, own, failures = found.errors, found.solver_errors, self._solved[0].failures
        if found.is_trivial:
            return (
                "the solution is zero everywhere, since no source or condition drives it. For a mode "
                "or an eigenvalue, fix its size with a condition"
            )
        if ill_posed := [failure for failure in failures if isinstance(failure, IllPosedError)]:
            return str(ill_posed[0])
        if ((errors > self.tolerance) & (own < ACCURACY.decisive * errors)).any():
            return None
        if failures:
            return f"some cases could not be solved: {failures[0]}"
        if (errors > self.tolerance).any() or (own > ACCURACY.decisive * self.tolerance).any():
            return (
                f"within its budget the solver's own error in {self.names[own.argmax()]} is still "
                f"{percent(own.max().item())}, too large to judge by"
            )
        return None

    def verdict(self, taught: bool) -> Audit:
        asked = self.surrogate.settings.audit
        found = self.measure(asked if isinstance(asked, int) else None)
        if found is None or self._doubt(found):
            return Audit(
                UNCHECKED, found and self._doubt(found) or str(self.obstacle), taught=taught
            )
        worst = self._worst(found)
        self.is_resolved = torch.ones(len(self.names), dtype=torch.bool)
        if found.errors.max() <= self.tolerance:
            count = asked if isinstance(asked, int) else EFFORT.fewest_cases
            if (sharper := self._sharpened(found, count)) is not found:
                self._corners = None
                found, worst = sharper, self._worst(sharper)
        errors = dict(zip(self.names, found.errors.tolist(), strict=True))
        name, count = max(errors, key=errors.__getitem__), len(found.cases)
        passed = errors[name] <= self.tolerance
        reason = (
            f"{name} is {percent(errors[name])} off over {count} solved case{'s' * (count > 1)}, "
            f"{'within' if passed else 'beyond'} the tolerance of {percent(self.tolerance)}"
        )
        if count > 1:
            reason += f"; the worst case is {percent(worst.error)} off"
        pde = self.surrogate.pde
        if pde.point_sources or any(condition.spikes for condition in pde.conditions):
            reason += f"; that leaves out the error of taking each delta as a Gaussian {percent(WIDTH)} of the box wide"
        return Audit(
            PASSED if passed else FAILED, reason, errors[name], errors, worst, count, taught
        )
