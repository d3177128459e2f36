"""Measures a model's error, on as many solved cases, and as accurate ones, as it needs and can afford."""

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import IllPosedError, SolverError
from ...forward.cases.cases import Cases, is_regular
from ...forward.cases.comparison import Comparison, rms
from ...forward.cases.source import Batch, CaseSource
from ...forward.cases.stream import CaseStream
from ...forward.effort import FEWEST_AUDITED, AuditBudget
from ...forward.model import ForwardModel
from ...ranks import Ranks
from ...solver import source_for

# The points of a case, by the number of coordinates; and with a layer, which evenly spread points must not miss.
_POINTS, _POINTS_WITH_LAYER = (512, 2048, 2048, 2048), 8192
# The work of comparing the model with one case.
_OVERHEAD = 0.015
_MOST_CASES = 512
# A model that is this many times the tolerance off has plainly failed, and so many cases show that.
_PLAINLY, _FEWEST_WHEN_PLAIN = 10.0, 3
# While the verdict is in doubt, the cases may grow to this many times what is affordable.
_WHEN_IN_DOUBT = 4.0
# Accuracy beyond the verdict's needs must leave room for this many cases.
_CASES_WORTH_ACCURACY = 24
# A case far out in a tail may take this many times the work of the hardest from the prior.
_HARDER_WHEN_FAR = 10.0


@dataclass(frozen=True)
class Accuracy:
    """What is asked of the solver. Its estimate is that of the coarser of two solutions, and it gives the finer."""

    # The first case is solved to this, or to this share of the error that is expected.
    first: float = 0.05
    first_of_expected: float = 0.6
    # This share of the model's error is aimed for, and this share of the tolerance will do.
    of_error: float = 0.25
    of_tolerance: float = 0.4
    tightest: float = 1e-6
    # The solver's error must be below this share of the tolerance for a pass, and of the error for a failure.
    decisive: float = 0.6
    # Cases beyond this many times what will do are solved again, up to so many times.
    solve_again_from: float = 1.5
    passes: int = 4
    # If cases are hardly affordable, one that is only to show a gross error is solved to this many tolerances.
    gross: float = 3.0
    # A solver that misses what was asked by this factor has reached its limit.
    fell_short: float = 2.5
    # A gap is the model's own if the solver's estimate is below the share `resolved` of it, or if a solver
    # that is `sharper` times as accurate leaves it within `unmoved` of what it was.
    resolved: float = 0.4
    sharper: float = 5.0
    unmoved: float = 0.25
    # That solver is expected to take this many times the work.
    sharper_work: float = 1.8
    # With an error above this, the model may have found another solution.
    other_branch: float = 0.1


ACCURACY = Accuracy()


class AuditTerms(NamedTuple):
    """What a model is held to, and what may be spent on finding out.

    Attributes:
        cases: by default, as many as are affordable.
        expected: an error that is to be told from the solver's, if it is below the tolerance.
        source: of the cases; by default, the model's own.
        underestimate: if the model was made on that source's meshes; see `Comparison.shortfall`.
    """

    tolerance: float = 0.01
    cases: int | None = None
    budget: AuditBudget = AuditBudget()
    seed: int = 0
    expected: float = math.inf
    source: CaseSource | None = None
    underestimate: float = 1.0


class Measurer:
    """Keeps its solved cases, so that a model can be measured again. They are never trained on.

    Args:
        purpose: measurers with different purposes share no case.

    Attributes:
        comparison: the last one, over the cases from the prior.
        is_resolved: [columns], False where that may show the solver's error more than the model's.
        obstacle: what keeps the solver from this problem.
    """

    def __init__(
        self, model: ForwardModel, terms: AuditTerms, ranks: Ranks, show: bool, purpose: str
    ) -> None:
        self.model, self.terms, self.ranks, self.show = model, terms, ranks, show
        self.purpose, self.names = purpose, [*model.pde.fields, *model.pde.outputs]
        self.comparison: Comparison | None = None
        self.is_resolved = torch.zeros(len(self.names), dtype=torch.bool)
        self.obstacle: SolverError | None = None
        self._solved: tuple[CaseStream, Batch, Cases] | None = None

    def follow(self, model: ForwardModel, terms: AuditTerms) -> None:
        """Goes on with the model after more training."""
        self.model, self.terms = model, terms
        if self._solved is not None:
            self._solved[0].follow(model)

    @property
    def tolerance(self) -> float:
        return self.terms.tolerance

    @property
    def draws(self) -> CaseStream:
        assert self._solved is not None
        return self._solved[0]

    def _more(
        self, draws: CaseStream, batch: Batch, params: Tensor, weights: Tensor | None = None
    ) -> Cases:
        dims, has_layer = self.model.dims, bool(self.model.ansatz.stretched)
        count = _POINTS_WITH_LAYER if has_layer and dims == 1 else _POINTS[dims - 1]
        return draws.solve(batch, params, draws.points_with_rings(params, count), weights)

    @property
    def spare_cases(self) -> int:
        """How many further cases a search can afford."""
        assert self._solved is not None
        return int(self.terms.budget.on_search / (self._solved[2].work.mean().item() + _OVERHEAD))

    def solve_aside(self, params: Tensor, is_far: bool = False) -> Cases | None:
        """Cases that have no weight in the prior, so that a failure to solve one counts for nothing.

        Cases that are far out may be beyond the solver, and are not tried for long.
        """
        assert self._solved is not None
        (draws, batch, cases), failures = self._solved, list(self.draws.failures)
        budget, effort = self.terms.budget, batch.effort
        if not budget.affords_fewest(cases.work.mean().item()) and not budget.knows_mesh:
            rough = max(ACCURACY.gross * self.tolerance, effort.tolerance)
            batch = draws.batch(self.names, effort := budget.first_effort(rough, 0.0))
        if is_far:
            most = max(1.0, _HARDER_WHEN_FAR * cases.work.max().item())
            limits = min(effort.most_work, most), min(effort.stretched_work, most)
            batch.effort = effort._replace(most_work=limits[0], stretched_work=limits[1])
        try:
            weights = params.new_zeros(len(params))
            return self._more(draws, batch, params, weights) if len(params) else None
        except SolverError:
            return None
        finally:
            draws.failures, batch.effort = failures, effort

    def _compare(self, cases: Cases) -> Comparison:
        self.comparison = self.compared(cases)
        return self.comparison

    def compared(self, cases: Cases) -> Comparison:
        """The model beside these cases, alike on every rank."""
        comparison = Comparison(self.model, cases, has_rings=True)
        comparison.relative = self.ranks.from_first(comparison.relative)
        return comparison

    def _enough(self, loosely: float = 1.0) -> float:
        """The solver's error that will do, whatever the model's."""
        return ACCURACY.of_tolerance * min(self.tolerance * loosely, 2 * self.terms.expected)

    def _begin(self) -> tuple[CaseStream, Batch, Cases]:
        terms, source = self.terms, self.terms.source or source_for(self.model)
        draws = CaseStream(self.model, source, terms.seed, self.purpose, self.ranks, self.show)
        first = min(ACCURACY.first, ACCURACY.first_of_expected * terms.expected)
        enough = max(first, ACCURACY.solve_again_from * self._enough() * terms.budget.knows_mesh)
        batch = draws.batch(self.names, terms.budget.first_effort(first, enough))
        if first == ACCURACY.first:  # nothing is known yet of what will do
            batch.effort = batch.effort._replace(enough=1.0)
        return draws, batch, self._more(draws, batch, *draws.weighted_parameters(1))

    def _accurate(self, draws: CaseStream, batch: Batch, cases: Cases, loosely: float) -> Cases:
        """Solves the same cases again, until the solver's error is well below the model's."""
        fair_work = self.terms.budget.on_draws / _CASES_WORTH_ACCURACY
        for _ in range(ACCURACY.passes):
            comparison, effort = self._compare(cases), batch.effort._replace(fair_work=fair_work)
            enough = max(self._enough(loosely), ACCURACY.of_error * comparison.errors.max().item())
            wanted = ACCURACY.of_error * comparison.errors[: self.model.fields].min().item()
            wanted = min(max(wanted, ACCURACY.tightest), enough) if loosely == 1 else enough
            reached = comparison.solver_errors.max().item()
            is_affordable = len(cases) <= FEWEST_AUDITED and cases.work.mean() < fair_work / 2
            must = reached > ACCURACY.solve_again_from * enough and effort.enough > enough
            if not must and not (is_affordable and reached > 2 * wanted < effort.tolerance):
                wanted = min(effort.tolerance, max(wanted, reached))
                enough = min(effort.enough, enough)
                batch.effort = effort._replace(tolerance=wanted, enough=enough, passable=enough)
                break
            batch.ask(effort._replace(tolerance=wanted, enough=enough, passable=enough))
            cases = draws.solve(batch, cases.params, cases.x, cases.weights)
        return cases

    def _wanted(self, cases: Cases, each: float, asked: int | None) -> int:
        """How many cases there should be, by what is known so far."""
        if not len(self.model.pde.priors):
            return 1
        if asked:
            return asked
        (low, high), budget = self._compare(cases).bounds(), self.terms.budget
        is_plain = low > _PLAINLY * self.tolerance
        few_will_do = is_plain or not budget.affords_fewest(each)
        count = int(budget.on_draws / each) // (4 if is_plain else 1)
        count = max(count, _FEWEST_WHEN_PLAIN if few_will_do else budget.fewest_cases)
        if len(cases) >= count and low < self.tolerance < high:
            count = min(2 * len(cases), int(_WHEN_IN_DOUBT * count))
        return min(count, _MOST_CASES)

    def _refuse_other_branch(self, comparison: Comparison, batch: Batch) -> None:
        """Raises if the solver, started from the model, finds another solution than it did alone."""
        fields, source = self.model.fields, self.draws.source
        error, worst = comparison.relative[0, :, :fields].amax(1).max(0)
        if error < ACCURACY.other_branch or not source.may_branch:
            return
        case, is_other = comparison.cases[int(worst) : int(worst) + 1], False
        request = batch.request._replace(guess=self.model.as_guess(case.params[0]))
        with contextlib.suppress(SolverError):
            other = source.batch(request, batch.effort).solve(
                case.params[0].numpy(), case.x[0].numpy()
            )
            # Two meshes disagree near a singular point, even on one branch.
            regular = is_regular(self.model, case.x, case.params)[0]
            gaps = rms((torch.from_numpy(other.values) - case.values[0])[regular], 0).numpy()
            noise = 10 * max(other.errors.max(), case.errors.max().item())
            is_other = (gaps / other.units)[:fields].max() > max(ACCURACY.other_branch / 2, noise)
        if self.ranks.from_first(is_other):
            raise IllPosedError(
                "the solution is not unique: the solver finds one, and another when it starts from "
                "the model's. Add a condition or a term that rules out the unwanted one"
            )

    def measure(self, asked: int | None = None, loosely: float = 1.0) -> Comparison | None:
        """Compares the model with `asked` cases, or as many as are affordable.

        Errors below `loosely` times the tolerance are of no interest, unless that is 1. The result is
        None if the solver cannot help.
        """
        try:
            if self.obstacle is None:
                draws, batch, cases = self._solved or self._begin()
                cases = self._accurate(draws, batch, cases, loosely)
                while not draws.failures:
                    each = cases.work[len(cases) > 1 :].mean().item() + _OVERHEAD
                    if (count := self._wanted(cases, each, asked)) <= len(cases):
                        break
                    # A few first, to see what they cost and how accurate they must be.
                    count = min(count, self.terms.budget.fewest_cases) if len(cases) == 1 else count
                    cases += self._more(
                        draws, batch, *draws.weighted_parameters(count - len(cases))
                    )
                    cases = self._accurate(draws, batch, cases, loosely)
                self._solved = draws, batch, cases
                self._refuse_other_branch(comparison := self._compare(cases), batch)
                return comparison
        except SolverError as error:
            self.obstacle, self.comparison = error, None
        return None

    def with_sharper_solver(self, comparison: Comparison, count: int) -> Comparison:
        """Tells a good model's error from the solver's, by solving `count` cases more accurately.

        Returns the comparison on those if it changes the picture, and otherwise the one that it was given.
        """
        assert self._solved is not None
        (draws, batch, _), fields = self._solved, slice(self.model.fields)
        left = self.terms.budget.on_sharpening
        before = Comparison(self.model, comparison.cases[:count], has_rings=True)
        failures = list(draws.failures)
        self.is_resolved = comparison.solver_errors < ACCURACY.resolved * comparison.errors
        for trial in range(ACCURACY.passes):
            few, wanted = before.cases, before.solver_errors.max().item() / ACCURACY.sharper
            if self.is_resolved[fields].all() or wanted < ACCURACY.tightest:
                break
            if ACCURACY.sharper_work * few.work.sum() > left:
                if not trial:  # the estimate is cautious, and nothing better is to be had
                    self.is_resolved = comparison.solver_errors < comparison.errors
                break
            fair_work = 2 * left / len(few)
            batch.ask(batch.effort._replace(tolerance=wanted, enough=1.0, fair_work=fair_work))
            with contextlib.suppress(SolverError):
                few = draws.solve(batch, few.params, few.x, few.weights)
            after, left = self.compared(few), left - few.work.sum().item()
            draws.failures = list(failures)
            if (
                len(few) < len(before.cases)
                or after.solver_errors.max() > ACCURACY.fell_short * wanted
            ):
                break
            unmoved = (after.errors / before.errors - 1).abs() < ACCURACY.unmoved
            self.is_resolved = unmoved | (after.solver_errors < ACCURACY.resolved * after.errors)
            comparison, before = comparison if unmoved[fields].all() else after, after
        self.comparison = comparison
        return comparison
