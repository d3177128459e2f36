"""Measures a model's error, on as many solved cases, and as accurate ones, as it needs and can afford."""

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import IllPosedError, SolverError
from ..forward.model import ForwardModel
from ..solver.batch import Batch, Start
from ..solver.solution import Guess
from ..training.ranks import Ranks
from .cases import Cases, CaseStream, is_regular
from .comparison import Comparison, rms

# Of a case, by the number of coordinates; and with a layer, which evenly spread points must not miss.
_POINTS, _POINTS_WITH_LAYER = (512, 2048, 2048, 2048), 8192


@dataclass(frozen=True)
class Effort:
    """What an audit spends. Work is as `solver.budget` counts it."""

    share_of_training: float = 0.08
    least_work: float = 1.0
    least_work_on_known_mesh: float = 0.3
    work_when_in_doubt: float = 4.0  # times as much
    overhead_per_case: float = 0.015
    fewest_cases: int = 6
    fewest_when_plain: int = (
        3  # if the model is `plainly` times the tolerance off, or a case is `dear`
    )
    plainly: float = 10.0
    dear: float = 150.0
    most_cases: int = 512
    cases_worth_accuracy: int = 24  # accuracy beyond the verdict's needs leaves room for this many
    sharpening: float = 0.3  # of the training's, to tell a good model's error from the solver's
    corners: int = 4
    share_of_search: float = 0.25  # of the training's work, for cases at switches and in tails;
    least_search: float = 5.0  # or this much, if that is more
    harder_when_far: float = 10.0  # times the hardest case from the prior
    work_per_case: tuple[float, float] = 10.0, 120.0  # at most; between these, that of the training


@dataclass(frozen=True)
class Accuracy:
    """What is asked of the solver. Its estimate is that of the coarser of two solutions, and it gives the finer."""

    first: float = 0.05
    first_of_expected: float = 0.6
    of_error: float = 0.25  # the model's; this is aimed for
    of_tolerance: float = 0.3  # this will do
    of_tolerance_in_a_solid: float = 0.4
    tightest: float = 1e-6
    decisive: float = 0.6  # of the tolerance for a pass, and of the error for a failure
    passes: int = 4  # of solving the same cases again
    slack: float = 1.5  # times what will do, beyond which they must be solved again
    when_dear: float = 1.4  # the same, at which a dear solve in a solid stops
    aside_when_dear: float = 3.0  # of the tolerance, in a case that is only to show a gross error
    fell_short: float = 2.5  # times what was asked, at which the solver has reached its limit
    # A gap is the model's own if the solver's estimate is below this share of it, or if a solver
    # that is `sharper` times as accurate leaves it within `unmoved` of what it was.
    resolved: float = 0.4
    sharper: float = 5.0
    unmoved: float = 0.25
    dearer: float = 1.8  # what that is expected to cost
    other_branch: float = 0.1  # an error at which the model may have found another solution


EFFORT, ACCURACY = Effort(), Accuracy()


class AuditTerms(NamedTuple):
    """What a model is held to, and what may be spent on finding out."""

    tolerance: float = 0.01
    cases: int | None = None  # by default, as many as are affordable
    training_work: float = 0.0  # what the model cost; see `Effort`
    seed: int = 0
    expected: float = math.inf  # an error to be told from the solver's, if below the tolerance
    fewest_cases: int = EFFORT.fewest_cases
    work_per_case: float = 0.0  # that one may take, if more than the training suggests
    start: Start | None = None  # meshes that are known to suit
    slowness: float = 1.0  # if the model was made on those; see `Comparison.shortfall`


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

    @property
    def _work(self) -> float:
        least = EFFORT.least_work if self.terms.start is None else EFFORT.least_work_on_known_mesh
        return max(least, EFFORT.share_of_training * self.terms.training_work)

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
        each = self._solved[2].work.mean().item() + EFFORT.overhead_per_case
        return int(
            max(EFFORT.least_search, EFFORT.share_of_search * self.terms.training_work) / each
        )

    def solve_aside(self, params: Tensor, is_far: bool = False) -> Cases | None:
        """Cases that have no weight in the prior, so that a failure to solve one counts for nothing.

        Cases that are far out may be beyond the solver, and are not tried for long.
        """
        assert self._solved is not None
        (draws, batch, cases), failures = self._solved, list(self.draws.failures)
        if cases.work.mean() > EFFORT.dear and self.terms.start is None:
            rough = max(ACCURACY.aside_when_dear * self.tolerance, batch.request.tolerance)
            batch = draws.batch(self.names, rough, most_work=batch.request.most_work)
        request = batch.request
        if is_far:
            most = max(EFFORT.least_work, EFFORT.harder_when_far * cases.work.max().item())
            batch.request = request._replace(most_work=min(request.most_work, most))
        try:
            return (
                self._more(draws, batch, params, params.new_zeros(len(params)))
                if len(params)
                else None
            )
        except SolverError:
            return None
        finally:
            draws.failures, batch.request = failures, request

    def _compare(self, cases: Cases) -> Comparison:
        self.comparison = self.compared(cases)
        return self.comparison

    def compared(self, cases: Cases) -> Comparison:
        """The model beside these cases, alike on every rank."""
        found = Comparison(self.model, cases, has_rings=True)
        found.relative = self.ranks.from_first(found.relative)
        return found

    @property
    def _of_tolerance(self) -> float:
        return (
            ACCURACY.of_tolerance_in_a_solid if self.model.pde.is_solid else ACCURACY.of_tolerance
        )

    @property
    def _will_do(self) -> float:
        """The solver's error that is good enough on a mesh that is known to suit."""
        return ACCURACY.slack * self._of_tolerance * min(self.tolerance, 2 * self.terms.expected)

    def _begin(self) -> tuple[CaseStream, Batch, Cases]:
        draws = CaseStream(self.model, self.terms.seed, self.purpose, self.ranks, self.show)
        most_work = float(np.clip(self.terms.training_work, *EFFORT.work_per_case))
        most_work = max(most_work, self.terms.work_per_case)
        is_known = self.terms.start is not None
        first = min(ACCURACY.first, ACCURACY.first_of_expected * self.terms.expected)
        batch = draws.batch(
            self.names,
            first,
            self.terms.start,
            most_work=most_work,
            enough=1.0 if first == ACCURACY.first else max(first, self._will_do * is_known),
            fair_work=0.0 if is_known else most_work,
        )
        return draws, batch, self._more(draws, batch, *draws.weighted_parameters(1))

    def _accurate(self, draws: CaseStream, batch: Batch, cases: Cases, loosely: float) -> Cases:
        """Solves the same cases again, until the solver's error is well below the model's."""
        for _ in range(ACCURACY.passes):
            found, request = self._compare(cases), batch.request._replace(slack=ACCURACY.when_dear)
            error = found.errors.max().item()
            resolved = min(self.tolerance * loosely, 2 * self.terms.expected)
            enough = max(self._of_tolerance * resolved, ACCURACY.of_error * error)
            wanted = ACCURACY.of_error * found.errors[: self.model.fields].min().item()
            wanted = min(max(wanted, ACCURACY.tightest), enough) if loosely == 1 else enough
            fair_work = self._work / EFFORT.cases_worth_accuracy
            reached = found.solver_errors.max().item()
            is_affordable = len(cases) <= EFFORT.fewest_cases and cases.work.mean() < fair_work / 2
            must = reached > ACCURACY.slack * enough and request.enough > enough
            if not must and not (is_affordable and reached > 2 * wanted < request.tolerance):
                batch.request = request._replace(
                    tolerance=min(request.tolerance, max(wanted, reached)),
                    enough=min(request.enough, enough),
                    fair_work=fair_work,
                )
                break
            batch.ask(request._replace(tolerance=wanted, enough=enough, fair_work=fair_work))
            cases = draws.solve(batch, cases.params, cases.x, cases.weights)
        return cases

    def _wanted(self, cases: Cases, each: float, asked: int | None) -> int:
        """How many cases there should be, by what is known so far."""
        if not len(self.model.pde.priors):
            return 1
        if asked:
            return asked
        low, high = self._compare(cases).bounds()
        is_plain = low > EFFORT.plainly * self.tolerance
        count = int(self._work / each) // (4 if is_plain else 1)
        few_will_do = is_plain or each > EFFORT.dear
        count = max(count, EFFORT.fewest_when_plain if few_will_do else self.terms.fewest_cases)
        if len(cases) >= count and low < self.tolerance < high:
            count = min(2 * len(cases), int(EFFORT.work_when_in_doubt * count))
        return min(count, EFFORT.most_cases)

    def _refuse_other_branch(self, found: Comparison, batch: Batch) -> None:
        """Raises if the solver, started from the model, finds another solution than it did alone."""
        fields = self.model.fields
        error, worst = found.relative[0, :, :fields].amax(1).max(0)
        if error < ACCURACY.other_branch or not batch.solver.may_branch:
            return
        case = found.cases[int(worst) : int(worst) + 1]

        def predicted(x: np.ndarray) -> np.ndarray:
            at, params = (t.to(self.model.device) for t in (torch.from_numpy(x)[None], case.params))
            return self.model.mean(at, params)[0].cpu().numpy()

        is_other, params, x = False, case.params[0].numpy(), case.x[0].numpy()
        with torch.no_grad(), contextlib.suppress(SolverError):
            other, _ = batch.solver.solve(params, x, batch.request, guess=Guess(predicted))
            # Two meshes disagree near a singular point, even on one branch.
            regular = is_regular(self.model, case.x, case.params)[0]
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
        """Compares the model with `asked` cases, or as many as are affordable.

        Errors below `loosely` times the tolerance are of no interest, unless that is 1. The result is
        None if the solver cannot help.
        """
        try:
            if self.obstacle is None:
                draws, batch, cases = self._solved or self._begin()
                cases = self._accurate(draws, batch, cases, loosely)
                while not draws.failures:
                    each = cases.work[len(cases) > 1 :].mean().item() + EFFORT.overhead_per_case
                    if (count := self._wanted(cases, each, asked)) <= len(cases):
                        break
                    # A few first, to see what they cost and how accurate they must be.
                    count = min(count, self.terms.fewest_cases) if len(cases) == 1 else count
                    cases += self._more(
                        draws, batch, *draws.weighted_parameters(count - len(cases))
                    )
                    cases = self._accurate(draws, batch, cases, loosely)
                self._solved = draws, batch, cases
                self._refuse_other_branch(found := self._compare(cases), batch)
                return found
        except SolverError as error:
            self.obstacle, self.comparison = error, None
        return None

    def with_sharper_solver(self, found: Comparison, count: int) -> Comparison:
        """Tells a good model's error from the solver's, by solving `count` cases more accurately.

        Returns the comparison on those if it changes the picture, and otherwise `found`.
        """
        assert self._solved is not None
        (draws, batch, _), fields = self._solved, slice(self.model.fields)
        left = EFFORT.sharpening * self.terms.training_work
        before, failures = (
            Comparison(self.model, found.cases[:count], has_rings=True),
            list(draws.failures),
        )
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
            after, left = self.compared(few), left - few.work.sum().item()
            draws.failures = list(failures)
            if (
                len(few) < len(before.cases)
                or after.solver_errors.max() > ACCURACY.fell_short * wanted
            ):
                break
            unmoved = (after.errors / before.errors - 1).abs() < ACCURACY.unmoved
            self.is_resolved = unmoved | (after.solver_errors < ACCURACY.resolved * after.errors)
            found, before = found if unmoved[fields].all() else after, after
        self.comparison = found
        return found
