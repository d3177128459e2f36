"""Gives a model its verdict, from cases that the classical solver solves afresh."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...basis.basis import Basis
from ...errors import IllPosedError, InputError, warn
from ...forward.cases.cases import Cases
from ...forward.cases.comparison import Comparison
from ...forward.cases.search import (
    SEARCH,
    at_switches,
    features_of,
    in_tails,
    of_outlying_residual,
    tail_share,
)
from ...forward.effort import FEWEST_AUDITED, AuditBudget, training_work
from ...forward.model import ForwardModel
from ...forward.record import Record
from ...forward.settings import checked
from ...forward.surrogate import Surrogate
from ...forward.verdict import (
    FAILED,
    PASSED,
    UNCHECKED,
    WORST_ALLOWED,
    Audit,
    Verdict,
    Worst,
    percent,
)
from ...ranks import Ranks
from ..storage.stored import Trained
from .measuring import ACCURACY, AuditTerms, Measurer
from .reaching import fit_reach

# This many cases at switches are solved, whatever they cost.
_FEWEST_AT_SWITCHES = 3
_CORNERS = 4
_ALL = slice(None)
# A case may be harder for the solver, by this factor, than those that a basis was built on.
_ROOM = 2.0
# No mesh is refined to measure an error below this share of the tolerance, unless that is the target.
_NEGLIGIBLE = 1e-3


def terms_for(surrogate: Surrogate, record: Record) -> AuditTerms:
    """What a model's settings ask of its audit."""
    s, budget = surrogate.settings, AuditBudget(training_work(surrogate))
    cases, expected = s.audit if isinstance(s.audit, int) else None, s.target or math.inf
    if isinstance(surrogate, Basis):  # it is as accurate as its cases, so the audit's must be too
        least = min(_NEGLIGIBLE * s.tolerance, expected)
        budget, expected = AuditBudget(), max(_ROOM * record.history[-1]["residual"], least)
    return AuditTerms(s.tolerance, cases, budget, s.seed, expected)


def warn_of_verdict(surrogate: Surrogate, record: Record, estimate: float | None) -> None:
    """Warns if a finished model did not pass, or missed its target by its audit or else by `estimate`."""
    audit, name, target = record.audit, surrogate.pde.name, surrogate.settings.target
    if audit.status == FAILED:
        warn(f"the model of {name} failed its audit: {audit.reason}. See docs/convergence.md")
    elif audit.status != PASSED and not reason_to_skip(surrogate, record.data is not None):
        warn(f"the model of {name} is unchecked: {audit.reason}")
    reached = estimate if audit.error is None else audit.error
    if target is not None and reached is None:
        warn(
            f"the model of {name} may miss its target of {target:g}: the solver could not measure its error"
        )
    elif target is not None and reached is not None and reached > target:
        warn(
            f"the model of {name} missed its target of {target:g}: the error that it reached is {reached:.2g}"
        )


def reason_to_skip(surrogate: Surrogate, has_data: bool) -> str | None:
    """Why this model gets no audit, if it gets none."""
    if has_data and surrogate.settings.residual_noise == "learn":
        return 'data have corrected its equations (residual_noise="learn"), so their solution is no test'
    return "the audit was turned off (audit = 0)" if surrogate.settings.audit == 0 else None


def audit_again(trained: Trained, settings: Mapping[str, Any], show: bool) -> Audit:
    """Judges a stored model, with these changes to its settings, and records the verdict."""
    surrogate, record = trained
    changes = checked({"audit": "auto", **settings})
    if changes["audit"] == 0:
        raise InputError("an audit needs at least one case")
    surrogate.settings, taught = replace(surrogate.settings, **changes), record.audit.taught
    reason = reason_to_skip(surrogate, record.data is not None)
    if reason:
        record.audit = Audit(reason=reason)
        return record.audit
    auditor = Auditor(surrogate, terms_for(surrogate, record), Ranks(), show)
    surrogate.reach = None
    record.audit = auditor.verdict(taught)
    fit_reach(surrogate, auditor.all_cases)
    return record.audit


class Auditor:
    """Judges a model by its error over the prior, and by the worst case that a search can find.

    Attributes:
        met_resonance: the last verdict failed beside a singular operator, which no training mends.
        all_cases: the last verdict's draws from the prior, and then the cases that it searched out.
    """

    def __init__(
        self, model: ForwardModel, terms: AuditTerms, ranks: Ranks | None = None, show: bool = False
    ) -> None:
        self.measurer = Measurer(model, terms, ranks or Ranks(), show, "audit")
        self.pde, self.met_resonance = model.pde, False
        self.all_cases: Comparison | None = None
        self._unsolved = 0  # cases that were searched out in the bulk of the prior

    def _extremes(self, comparison: Comparison) -> Cases | None:
        """The prior's corners; and if cases are cheap, the one with the largest residual."""
        draws = self.measurer.draws
        if not len(draws.priors):
            return None
        if len(comparison.cases) <= FEWEST_AUDITED:
            return self.measurer.solve_aside(draws.corners(2))
        params = torch.cat([draws.corners(_CORNERS), draws.of_largest_residual()])
        return self.measurer.solve_aside(params)

    def _in_tails(self) -> list[Cases | None]:
        """Both ends of each unbounded prior along which the model is not exact, if they are affordable."""
        measurer, tails = self.measurer, list[Cases | None]()
        draws, count = measurer.draws, len(self.pde.priors)
        columns = [i for i in measurer.model.varied if i < count]
        params, nearer = (in_tails(draws, columns, reach) for reach in SEARCH.tails)
        if len(params) <= measurer.spare_cases:
            tails.append(solved := measurer.solve_aside(params, is_far=True))
            is_solved = (params[:, None] == (solved.params if solved else params[:0])).all(2).any(1)
            tails.append(measurer.solve_aside(nearer[~is_solved], is_far=True))
        return tails

    def _searched(self, comparison: Comparison) -> list[Cases | None]:
        """Cases at the problem's switches, in the tails of its priors, and of outlying residuals."""
        measurer, draws = self.measurer, self.measurer.draws
        if not measurer.model.varied:
            return []
        most = max(measurer.spare_cases, _FEWEST_AT_SWITCHES)
        switches = at_switches(draws, features_of(measurer.model), comparison.cases.params, most)
        params = torch.cat([switches, of_outlying_residual(draws)])
        is_far = tail_share(draws.priors, params) < 1
        near = measurer.solve_aside(params[~is_far])
        far = measurer.solve_aside(params[is_far], True)
        self._unsolved = int((~is_far).sum()) - len(near or ())
        return [near, far, *self._in_tails()]

    def _with(self, comparison: Comparison, more: Sequence[Cases | None]) -> Comparison:
        solved = [cases for cases in more if cases is not None]
        return self.measurer.compared(sum(solved, comparison.cases)) if solved else comparison

    def own_errors(self, comparison: Comparison, columns: slice = _ALL) -> Tensor:
        """[B]: each case's largest error that is not likely to be the solver's."""
        errors, estimates = comparison.by_case[:, columns], comparison.cases.errors[:, columns]
        is_own = (estimates < ACCURACY.decisive * errors) | (estimates < self.measurer.tolerance)
        return (errors * is_own).amax(1)

    def _case(self, comparison: Comparison, errors: Tensor, number: Tensor) -> Worst:
        values = comparison.cases.params[number].tolist()
        return Worst(errors[number].item(), dict(zip(self.pde.parameters, values, strict=True)))

    def _worst_among(self, comparison: Comparison, columns: slice = _ALL) -> Worst:
        """A case in a tail counts only if that tail alone would take the error over the prior past the tolerance."""
        errors = self.own_errors(comparison, columns)
        shares = tail_share(self.measurer.draws.priors, comparison.cases.params)
        is_far_off = errors * shares.sqrt() > self.measurer.tolerance
        counts = (shares == 1) | (comparison.cases.weights > 0) | is_far_off
        return self._case(comparison, errors, (errors * counts).argmax())

    def _worst(self, comparison: Comparison) -> tuple[Worst, list[Cases | None]]:
        """The worst case among those from the prior, at its extremes, searched out, and beside any resonance."""
        extremes, searched = self._extremes(comparison), self._searched(comparison)
        self.all_cases = self._with(comparison, [extremes, *searched])
        worst = self._worst_among(self.all_cases)
        resonances = self.measurer.solve_aside(self.measurer.draws.near_resonances())
        beside = (
            worst if resonances is None else self._worst_among(self._with(comparison, [resonances]))
        )
        self.met_resonance = beside.error > max(
            worst.error, WORST_ALLOWED * self.measurer.tolerance
        )
        return beside if beside.error > worst.error else worst, searched

    def _in_the_tails(self, worst: Worst) -> list[str]:
        """Words for a gross error that is too far out to count."""
        assert self.all_cases is not None
        errors = self.own_errors(self.all_cases)
        far = self._case(self.all_cases, errors, errors.argmax())
        if far.error <= max(worst.error, WORST_ALLOWED * self.measurer.tolerance):
            return []
        where = self.pde.describe(far.parameters)
        return [f"far out in the prior it is {percent(far.error)} off, at {where}, and warns there"]

    def _is_plainly_off(self, comparison: Comparison) -> Tensor:
        """[columns]"""
        errors, of_solver = comparison.errors, comparison.solver_errors
        return (errors > self.measurer.tolerance) & (of_solver < ACCURACY.decisive * errors)

    def _obstacle(self, comparison: Comparison) -> str | None:
        """Why this comparison can give no verdict on anything."""
        failures = self.measurer.draws.failures
        if comparison.is_trivial:
            return (
                "the solution is zero everywhere, since no source or condition drives it. For a mode "
                "or an eigenvalue, fix its size with a condition"
            )
        if ill_posed := [failure for failure in failures if isinstance(failure, IllPosedError)]:
            return str(ill_posed[0])
        if failures and not self._is_plainly_off(comparison).any():
            return f"some cases could not be solved: {failures[0]}"
        return None

    def _doubts(self, comparison: Comparison) -> dict[str, Verdict]:
        """The verdict on each column that the solver is not accurate enough to judge, the worst first."""
        tolerance, names = self.measurer.tolerance, self.measurer.names
        of_solver = comparison.solver_errors
        is_doubted = (comparison.errors > tolerance) | (of_solver > ACCURACY.decisive * tolerance)
        is_doubted &= ~self._is_plainly_off(comparison)
        return {
            names[i]: Verdict(
                UNCHECKED,
                f"within its budget the solver's own error in {names[i]} is still "
                f"{percent(of_solver[i].item())}, too large to judge by",
            )
            for i in of_solver.argsort(descending=True).tolist()
            if is_doubted[i]
        }

    def _verdicts(self, errors: Tensor, worst: Worst) -> dict[str, Verdict]:
        """On each column, from its error over the prior and in its own worst case."""
        assert self.all_cases is not None
        tolerance, verdicts, unsolved = self.measurer.tolerance, {}, self.measurer.draws.failures
        for i, (name, error) in enumerate(zip(self.measurer.names, errors.tolist(), strict=True)):
            own = (
                worst if self.met_resonance else self._worst_among(self.all_cases, slice(i, i + 1))
            )
            reason = f"{percent(error)} off, and {percent(max(own.error, error))} in the worst case"
            if error > tolerance or own.error > WORST_ALLOWED * tolerance:
                verdicts[name] = Verdict(FAILED, reason, error)
            elif unsolved or self._unsolved:
                verdicts[name] = Verdict(UNCHECKED, f"{reason}, but some cases could not be solved")
            else:
                verdicts[name] = Verdict(PASSED, reason, error)
        return verdicts

    def _reason(self, comparison: Comparison, errors: Tensor, worst: Worst) -> str:
        """The verdict in words."""
        tolerance = self.measurer.tolerance
        names = self.measurer.names
        count = len(comparison.cases)
        error, is_gross = errors.max().item(), worst.error > WORST_ALLOWED * tolerance
        parts = [
            f"{self.pde.whole_of(names[errors.argmax()])} is {percent(error)} off over {count} solved "
            f"case{'s' * (count > 1)}, {'within' if error <= tolerance else 'beyond'} the tolerance "
            f"of {percent(tolerance)}"
        ]
        if count > 1 or (is_gross and worst.parameters):
            parts.append(
                f"{'but ' * (is_gross and error <= tolerance)}the worst case is {percent(worst.error)} off"
            )
        if is_gross and (where := self.pde.describe(worst.parameters)):
            parts[-1] += f", at {where}"
        parts += self._in_the_tails(worst)
        if self.met_resonance:
            parts.append("the equations are singular or nearly so there, as at a resonance")
        zero = itertools.compress(names, comparison.cases.is_zero.all(0))
        parts += [
            f"{name} is zero as far as the solver can tell, and is judged against the size of its terms"
            for name in zero
            if name in self.pde.outputs
        ]
        if comparison.lost:
            lost = ", ".join(names[column] for column in comparison.lost)
            parts.append(
                f"an entry that is smaller than its vector's error means nothing, and that is so of {lost}"
            )
        if note := self.pde.widened_deltas:
            parts.append(f"that leaves out the error of taking {note}")
        return "; ".join(parts)

    def verdict(self, taught: bool = False) -> Audit:
        """Solves what is needed, and judges the model as it is now."""
        measurer, asked = self.measurer, self.measurer.terms.cases
        self.met_resonance, self.all_cases, self._unsolved = False, None, 0
        if (comparison := measurer.measure(asked)) is None:
            return Audit(UNCHECKED, str(measurer.obstacle), taught=taught)
        if obstacle := self._obstacle(comparison):
            return Audit(UNCHECKED, obstacle, taught=taught)
        if len(doubts := self._doubts(comparison)) == len(measurer.names):
            return Audit(
                UNCHECKED, next(iter(doubts.values())).reason, taught=taught, verdicts=doubts
            )
        is_in_doubt = doubts and not self._is_plainly_off(comparison).any()
        (worst, searched), tolerance = self._worst(comparison), measurer.tolerance
        measurer.is_resolved = torch.ones(len(measurer.names), dtype=torch.bool)
        if comparison.errors.max() <= tolerance and not doubts:
            sharper = measurer.with_sharper_solver(comparison, asked or FEWEST_AUDITED)
            # The worst case's error may have been the solver's.
            if sharper is not comparison and worst.error <= tolerance:
                self.all_cases = self._with(sharper, [self._extremes(sharper), *searched])
                worst = self._worst_among(self.all_cases)
            comparison = sharper
        shortfall = comparison.shortfall(measurer.terms.underestimate)
        whole, each = shortfall * comparison.errors, (shortfall * comparison.errors_apart).tolist()
        error, errors = whole.max().item(), dict(zip(measurer.names, each, strict=True))
        worst = worst._replace(error=max(worst.error, error))  # the shortfall applies to it too
        passed = error <= tolerance and worst.error <= WORST_ALLOWED * tolerance
        verdicts = self._verdicts(whole, worst) | doubts
        if is_in_doubt and FAILED not in verdicts.values():
            return Audit(
                UNCHECKED, next(iter(doubts.values())).reason, taught=taught, verdicts=verdicts
            )
        if passed and self._unsolved:
            reason = "the solver could not solve a case at a switch or a peak, or where the residual is large"
            return Audit(UNCHECKED, reason, taught=taught, verdicts=verdicts)
        status, reason = PASSED if passed else FAILED, self._reason(comparison, whole, worst)
        is_expensive = measurer.draws.source.cost.is_expensive(comparison.cases.work.mean().item())
        return Audit(
            status,
            reason,
            error,
            errors,
            worst,
            len(comparison.cases),
            taught,
            is_expensive,
            verdicts,
        )
