"""Solves one case at two degrees, and refines until they agree."""

import time
from typing import NamedTuple

import numpy as np
import torch

from ...errors import IllPosedError, OverBudget, SolverError
from ...forward.cases.source import Request, Solved
from ...forward.effort import MOST_WORK, Effort
from ...norms import spread
from ...problem.output_points import point_outside
from ..assembly.unknowns import Unknowns
from ..budget import Budget, NoConvergence, work_of_a_try
from ..form.case import Case
from ..form.transport import refuse_travelling_jumps
from ..linear.memory import refuse_too_large
from ..mesh.mesh import Mesh
from ..mesh.meshing import first_mesh, follows_curves_to, graded_to_edges, resolving_data, scattered
from ..stepping.fixed_mesh import (
    TIGHTEST,
    Discretisation,
    FixedMeshSolver,
    meets_new_band,
    timetable,
)
from ..stepping.narrow_bands import Bands
from ..stepping.radau import Timetable
from ..stepping.solution import DiscreteSolution
from .estimate import ErrorEstimate
from .singular_peaks import SingularPeaks

# By the number of coordinates of space: the degree to which the coarser solution may be raised.
_MOST_DEGREES = 1, 4, 7, 4
# This share of the error from afar shows a singular point.
_MOSTLY_AFAR = 0.7
_MOST_ROUNDS = 30
# If the equations have no solution on a mesh, it is halved up to so many times. Each gains about this much.
_RETRIES, _GAIN_OF_HALVING = 2, 16
# The coarser solution's time steps get this share of the tolerance, which is at most `_LOOSEST` for them.
_STEP_SHARE, _LOOSEST = 0.5, 0.02
# That of an expensive steady case's iterations is at least this share of its error.
_OF_ERROR = 0.1
# If a finer mesh gains less than the first factor, the steps get more accurate by the second.
_LEAST_GAIN, _SHORTER_STEPS = 1.5, 6
# Where only the steps can be refined, they aim for this share of the tolerance.
_AIM = 0.3
# After a try of more seconds than this, the next one's are foretold, as this power of its size.
_LONG, _TIME_POWER = 1.0, 1.5
_SPREAD_POINTS = 512


class Refined(NamedTuple):
    """A solved case, and how it was solved."""

    solved: Solved
    at: Discretisation
    times: np.ndarray  # at which the coarser solution's steps ended
    underestimate: float  # see `ErrorEstimate.underestimate`


class Refinement:
    """The adaptive solve of one case [P], at points x [N, D] in unit coordinates."""

    def __init__(
        self,
        solver: FixedMeshSolver,
        params: np.ndarray,
        x: np.ndarray,
        request: Request,
        effort: Effort,
    ) -> None:
        self.solver, self.x, self.request, self.effort = solver, x, request, effort
        self.case, self.columns = Case(solver.pde, params), solver.columns(request.names)
        self.outputs = {
            name: output for name, output in solver.outputs.items() if name in request.names
        }
        self.budget = Budget(solver.cost, effort.most_work, watch=request.watch)
        self.bands = Bands(solver.coefficients, self.case)
        self.last: ErrorEstimate | None = None
        self._underestimate = 1.0

    def _refuse_at_once(self) -> None:
        """Raises if no refinement can help. An effort that is not strict is loosened to what can be had."""
        case, misfit = self.case, self.case.pde.domain.misfit
        refuse_travelling_jumps(self.solver.form, case, self.effort.tolerance)
        if outside := point_outside(self.outputs, torch.from_numpy(case.params)[None]):
            raise SolverError(outside.reason)
        if self.effort.is_strict and misfit > self.effort.tolerance:
            raise SolverError(
                f"the mesh follows the CAD file only to {misfit:.1e} of its volume. Ask for a "
                "larger tolerance, or give a finer mesh"
            )
        self.effort = self.effort._replace(tolerance=max(self.effort.tolerance, misfit))

    def _unknowns(self, mesh: Mesh, degree: int) -> Unknowns:
        """Those of the finer of the two solutions."""
        return Unknowns(self.solver.form, mesh, degree + 1)

    def _work_on(self, mesh: Mesh, degree: int) -> float:
        return work_of_a_try(len(self.case.space), self._unknowns(mesh, degree).size)

    @property
    def _work_with_factors(self) -> float:
        """That from which a finer try's is foretold. That try can borrow no factors from another case."""
        return self.budget.work + self.solver.anchors.work

    def _first(self) -> Discretisation:
        """A mesh that follows the curves as closely as the case can afford to be solved."""
        guides, case, effort = self.solver.guides, self.case, self.effort
        is_graded = max(self.solver.form.orders) <= 2
        if not len(mesh := first_mesh(guides, case, effort.loosest, is_graded)):
            raise SolverError("the cuts leave nothing of the domain")
        closely = effort.within_reach(self.solver.cost, self._work_on(mesh, guides.degree))
        if closely < effort.loosest and not follows_curves_to(mesh, closely):
            mesh = first_mesh(guides, case, closely, is_graded)
        if self.request.is_judged:
            mesh = graded_to_edges(mesh, case, self.request.is_judged)
        return Discretisation(mesh, _STEP_SHARE * min(effort.tolerance, _LOOSEST), guides.degree)

    def _steady_pair(self, at: Discretisation) -> tuple[DiscreteSolution, DiscreteSolution]:
        solver, guess = self.solver, self.last.fine if self.last else self.request.guess
        coarse, before = solver.steady(self.case, at, self.budget, guess)
        fine, after = solver.steady(
            self.case, at._replace(degree=at.degree + 1), self.budget, coarse
        )
        meets_new_band(self.bands, fine)
        if (np.abs(after - before) < 0.01 * np.abs(after)).any():
            raise IllPosedError(
                "the solution does not exist: its sources and fluxes do not balance"
            )
        return coarse, fine

    def _evolving_pair(
        self, at: Discretisation, times: Timetable
    ) -> tuple[DiscreteSolution, DiscreteSolution]:
        case, last, spreads = self.case, self.last, self.last.spreads if self.last else None

        def evolving(at: Discretisation) -> DiscreteSolution:
            return self.solver.evolving(case, at, times, self.budget, self.bands, spreads)

        is_known = last and last.mesh is at.mesh and last.fine.unknowns.degree == at.degree
        coarse = last.fine if last and is_known else evolving(at)
        while meets_new_band(self.bands, coarse):  # its steps may have passed over that band
            coarse = evolving(at)
        if spreads is None and self.budget.is_expensive:  # or its first steps would be many
            x = case.inside(scattered(case.pde.domain.dims, _SPREAD_POINTS))
            values = coarse.at_sites(*coarse.locate(x))
            spreads = spread(values.T[np.isfinite(values).all(0)])
        return coarse, evolving(at.finer)

    def _try(self, at: Discretisation, times: Timetable) -> ErrorEstimate:
        """Solves at two degrees, and compares the results."""
        budget, request = self.budget, self.request
        refuse_too_large(unknowns := self._unknowns(at.mesh, at.degree))
        budget.note = budget.note or f"{unknowns.size:,} unknowns"
        budget.spend(self._work_on(at.mesh, at.degree))
        pair = self._steady_pair(at) if self.case.time is None else self._evolving_pair(at, times)
        # The error beside a singular point spreads, so it counts for as long as that is affordable.
        is_judged = request.is_judged if budget.is_expensive else None
        estimate = ErrorEstimate(*pair, self.bands, self.columns, self.x, is_judged)
        budget.work += estimate.work
        for group in self.case.pde.groups_in(request.names):
            estimate.join(group)
        self._underestimate = estimate.underestimate() if request.is_for_coarser else 1.0
        estimate.errors = estimate.errors * self._underestimate
        return estimate

    def _refined(
        self, at: Discretisation, estimate: ErrorEstimate, before: float
    ) -> Discretisation:
        """What to try next. `before` was the error of the try before the last."""
        case, tolerance, error = self.case, self.effort.tolerance, estimate.errors.max()
        if not case.space:
            return at._replace(
                step_tolerance=at.step_tolerance * max(_AIM * tolerance / error, 0.01)
            )
        # If a finer mesh did not help, the time steps are to blame.
        is_stuck = error > before / _LEAST_GAIN and case.time is not None
        steps = max(at.step_tolerance / (_SHORTER_STEPS if is_stuck else 1), 1e-3 * tolerance)
        passable = self.effort.settles_for(self.solver.cost, error, self._work_with_factors)
        need = estimate.need(tolerance, passable / self._underestimate, self.budget.is_expensive)
        excess = error / tolerance
        # An expensive flow through time can afford few rounds, and a degree gains the most in one.
        is_hurried = (
            self.budget.is_expensive and case.time is not None and self.solver.form.multipliers
        )
        is_smooth = is_hurried or at.mesh.is_smooth(need, excess, estimate.from_afar > _MOSTLY_AFAR)
        if is_smooth and at.degree < _MOST_DEGREES[len(case.space)]:
            return Discretisation(at.mesh, steps, at.degree + 1)
        return Discretisation(at.mesh.refined(need, 0 if is_stuck else excess), steps, at.degree)

    def _foretell(self, at: Discretisation, estimate: ErrorEstimate, seconds: float) -> None:
        """Words for the next try, after one that took this long."""
        self.budget.note, size = "", estimate.fine.unknowns.size
        if self.request.watch and seconds > _LONG:
            growth = self._unknowns(at.mesh, at.degree).size / size
            self.budget.note = (
                f"{estimate.errors.max():.1e} off with {size:,} unknowns; "
                f"this try should take about {seconds * growth**_TIME_POWER:.0f} s"
            )

    def _refine(self, at: Discretisation, times: Timetable, is_first: bool) -> str:
        """Tries finer and finer meshes. Returns words for what stopped it short of the tolerance, if anything."""
        budget, cost, retries, error = self.budget, self.solver.cost, _RETRIES, np.inf
        singular = SingularPeaks(self.outputs, self.effort.tolerance, is_first)
        for _ in range(_MOST_ROUNDS):
            began = time.monotonic()
            try:
                self.last = estimate = self._try(at, times)
            except OverBudget as over:
                return str(over)
            except NoConvergence as failure:
                if (
                    retries
                    and self.case.space
                    and cost.forecast(budget.work, _GAIN_OF_HALVING) < MOST_WORK
                ):
                    at, retries = at._replace(mesh=at.mesh.halved()), retries - 1
                    continue
                if self.last is None or self.solver.may_branch or not budget.is_expensive:
                    raise
                return f"its means, since {failure}"  # a linear problem's last solution stands
            self._settled, before, error = at, error, estimate.errors.max()
            if error <= self.effort.tolerance or at.step_tolerance < TIGHTEST:
                break
            if estimate.is_only_rounding(self.effort.tolerance):
                return "the rounding of a field whose level is so far above its variation"
            singular.refuse_unbounded(estimate)
            if self.effort.accepts(cost, error, self._work_with_factors):
                break
            at = self._refined(at, estimate, before)
            self._foretell(at, estimate, time.monotonic() - began)
        return f"{_MOST_ROUNDS} refinements"

    @np.errstate(all="ignore")
    def run(self, start: Discretisation | None = None) -> Refined:
        """`start` is from a case with the same geometry."""
        self._refuse_at_once()
        at, effort = start or self._first(), self.effort
        mesh, jumps, stops = resolving_data(at.mesh, self.solver.guides, self.case)
        self.budget.most_work = effort.limit(self.solver.cost, self._work_on(mesh, at.degree))
        limit = self._refine(
            at._replace(mesh=mesh), timetable(self.case, jumps, stops, self.x), start is None
        )
        estimate, allowed = self.last, effort.tolerance if effort.is_strict else 1
        if estimate is None or not estimate.errors.max() <= allowed:
            reached = "" if estimate is None else f"; it reached {estimate.errors.max():.1e}"
            raise SolverError(
                f"the solver did not meet a tolerance of {effort.tolerance:g} within {limit}{reached}"
            )
        values = np.zeros((0, len(self.columns)))
        if len(self.x):
            values = estimate.fine.read(self.columns, self.x, self.case, self.request.every_point)
        units, is_flat, is_zero, terms = map(np.array, zip(*estimate.scales, strict=True))
        known = units, is_flat, is_zero, terms, estimate.half_waves()
        solved = Solved(values, estimate.errors, *known, self.budget.work)
        at = self._settled
        if self.case.time is None and self.budget.is_expensive:
            # Later cases on this mesh need no more digits than it gives.
            at = at._replace(
                step_tolerance=max(at.step_tolerance, _OF_ERROR * estimate.errors.max())
            )
        return Refined(solved, at, estimate.coarse.history.times, self._underestimate)
