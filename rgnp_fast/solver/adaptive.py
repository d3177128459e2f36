"""Solves one case at two degrees, and refines until they agree."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch

from ..errors import IllPosedError, SolverError
from ..geometry.boundary import Part
from ..norms import spread
from ..problem.conditions import Kind
from ..problem.output_points import point_outside
from ..problem.pde import PDE
from ..problem.quantities import Quantity
from ..problem.terms import with_integrands
from ..symbolic.intervals import Interval
from ..symbolic.variables import FIELD, axes_of, depends_on
from .assembly import slopes_of
from .budget import MOST_SECONDS, Budget, NoConvergence, OverBudget
from .case import Case
from .closure import unplaced
from .discrete import Discrete
from .engine import engine_named
from .estimate import ErrorEstimate
from .memory import refuse_too_large
from .mesh import Mesh
from .meshing import Counts, MeshGuides, first_mesh, graded_to_edges, resolving_data, scattered
from .narrow_bands import Bands, suspect_coefficients
from .neighbours import Neighbours
from .newton import Newton
from .radau import History, Radau, Timetable
from .reactions import reactions
from .singular_peaks import SingularPeaks
from .solution import DiscreteSolution, Guess
from .transport import refuse_travelling_jumps
from .unknowns import Unknowns
from .weak_form import WeakForm

_DEGREES = 1, 4, 3, 2  # of the coarser solution, by the number of coordinates of space
_MOST_DEGREES = 1, 4, 7, 4  # to which that may be raised, where the solution is smooth
_MOSTLY_AFAR = 0.7  # this share of the error from afar shows a singular point
_ON_PARTS = (
    3  # the degree on a part, whose own mesh is coarse at best, and whose edges are singular
)
_COMFORTABLE = {2: 160_000, 3: 40_000}  # unknowns that a part's own mesh may have
_MOST_ROUNDS = 30
_RETRIES = 2  # on finer meshes, when the equations have no solution on a coarse one
_STEP_SHARE = 0.5  # of the tolerance, for the coarser solution's time steps
_FINER_STEPS = 4  # the finer solution's are this many times as accurate
_LEAST_GAIN = 1.5  # if a finer mesh gains less,
_SHORTER_STEPS = 6  # the steps get this much more accurate
_AIM = 0.3  # of the tolerance, when only the steps can be refined
_TIGHTEST, _LOOSEST = 1e-11, 0.02
_ROUGHLY = 1e-2  # the accuracy of a first guess
_LONG, _COST_POWER = (
    1.0,
    1.5,
)  # seconds of one try that is reported; and how that grows with its size
_DEAR, _NEAR_ENOUGH = (
    10.0,
    1.3,
)  # work, after which this many times the error that would do is let pass
_EARLY = 0.01  # of the span of time, and of the points
_BAND_POINTS, _SPREAD_POINTS = 32, 512
_UNRESOLVED = 1.3  # a mesh misses some of the data if they call for this many times its cells
_UNBALANCED = 1e-7  # of its equation's terms: a gauge's multiplier that is not just rounding


class Request(NamedTuple):
    """What to solve for, how accurately, and at what cost."""

    columns: Sequence[int | Quantity]  # the numbers of fields, or outputs
    tolerance: float
    most_work: float = MOST_SECONDS
    is_strict: bool = True  # False gives the best that the budget allows, and not an error
    enough: float = 0.0  # an error that will do, if going on would take more than
    fair_work: float = MOST_SECONDS
    slack: float = 1.0  # times `enough`, that is let pass once a solid's tries are dear
    every_point: bool = False  # True gives an output with an integral at more than the first few
    is_for_coarser: bool = False  # the coarser solution will be used, so its whole error counts
    watch: Callable[[str], None] | None = None  # is told how a long solve is going
    counts: Counts | None = None  # says where an error matters, if not everywhere


class Discretisation(NamedTuple):
    """A mesh, the tolerance of the time steps on it, and the degree of its elements."""

    mesh: Mesh
    step_tolerance: float
    degree: int

    @property
    def finer(self) -> "Discretisation":
        """What a solution is checked against."""
        return Discretisation(self.mesh, self.step_tolerance / _FINER_STEPS, self.degree + 1)


class Solved(NamedTuple):
    """One case's values at the asked points, with what is known of their error."""

    values: np.ndarray  # [N, columns]; NaN in a cut
    errors: np.ndarray  # [columns]
    units: np.ndarray  # [columns]: what those are relative to
    is_flat: np.ndarray  # [columns]: it is a number, or hardly varies
    is_zero: np.ndarray  # [columns]
    terms: np.ndarray  # [columns]: for an output that is zero, the size of its terms
    half_waves: np.ndarray  # [D]: how often the fields swing along each axis
    work: float  # see `Budget`
    slowness: (
        float  # see `ErrorEstimate.slowness`; 1 unless the request is for the coarser solution
    )
    unknowns: int
    times: np.ndarray  # at which the coarser solution's steps ended


def _early(t: np.ndarray, jumps: np.ndarray) -> float:
    """How soon after a jump the solution is asked for, at more than a few points."""
    since = t - jumps[np.searchsorted(jumps, t, "right") - 1]
    since = since[since > 0]
    return min(_EARLY, np.quantile(since, _EARLY)) if len(since) else _EARLY


def _meets_new_band(bands: Bands, solution: DiscreteSolution) -> bool:
    """Searches all the values that a solution takes for bands."""
    if not bands.coefficients:
        return False
    x = scattered(bands.case.pde.domain.dims, _BAND_POINTS)
    values = solution.at_sites(*solution.locate(x)).T
    own = (
        solution.history.states[..., solution.unknowns.of_field(f)] for f in range(solution.fields)
    )
    is_inside = np.isfinite(values).all(1)
    return bands.look(x[is_inside], values[is_inside], [Interval(u.min(), u.max()) for u in own])


class Solver:
    """The finite-element solver of one problem."""

    def __init__(self, pde: PDE, engine: str = "auto") -> None:
        self.pde, self.form, self.engine = pde, WeakForm(pde), engine_named(engine)
        self.geometry = MeshGuides(self.form)
        parts = [c.place.region.indicator for c in pde.conditions if isinstance(c.place, Part)]
        stated = [unplaced(c.residual) for c in pde.conditions if c.kind == Kind.GENERAL]
        self.coefficients = suspect_coefficients(self.form, stated)
        self.conditions_change = self.form.time in axes_of(*parts)

    @cached_property
    def _names(self) -> dict[Quantity, str]:
        """Of the outputs."""
        return {self.pde.quantity(output): name for name, output in self.pde.outputs.items()}

    @property
    def degree(self) -> int:
        """The degree of the elements of the first, coarser solution."""
        dims = len(self.form.space)
        if (part := self.pde.domain.mesh) is not None and not self.form.multipliers:
            # A mesh that is fine already may leave room only for a lower one.
            room = (
                _COMFORTABLE[dims]
                * math.factorial(dims)
                / (len(part.cells) * len(self.form.balances))
            )
            return int(np.clip(room ** (1 / dims) - 1, 1, _ON_PARTS))
        is_raised = max(self.form.orders) > 2 if dims == 1 else dims == 3 and self.form.multipliers
        return _DEGREES[dims] + bool(is_raised)

    @property
    def may_branch(self) -> bool:
        """Whether it is steady and nonlinear, and so may have several solutions."""
        roots = [*self.pde.equations, *with_integrands(*(c.residual for c in self.pde.conditions))]
        slopes = [slope for root in roots for slope in slopes_of(root).values()]
        return self.form.time is None and depends_on(FIELD, *slopes)

    def columns(self, names: Sequence[str]) -> list[int | Quantity]:
        fields, outputs = self.pde.fields, {name: own for own, name in self._names.items()}
        return [fields.index(name) if name in fields else outputs[name] for name in names]

    def _named(self, columns: Sequence[int | Quantity]) -> dict[str, Quantity]:
        """The outputs among some columns."""
        return {name: own for own, name in self._names.items() if own in columns}

    def _groups(self, columns: Sequence[int | Quantity]) -> list[list[int]]:
        """The positions of each vector's entries."""
        pde = self.pde
        names = [pde.fields[c] if isinstance(c, int) else self._names.get(c) for c in columns]
        return pde.groups_in(names)

    def steady(
        self,
        case: Case,
        mesh: Mesh,
        degree: int,
        accuracy: float,
        budget: Budget,
        guess: DiscreteSolution | Guess | None,
        neighbours: Neighbours | None = None,
    ) -> tuple[DiscreteSolution, np.ndarray]:
        """The steady solution on one mesh, and each gauge's multiplier as a share of its equation's terms."""
        if guess is None and len(case.space) == 3 and degree > 2 and self.may_branch:
            with contextlib.suppress(NoConvergence):  # most of Newton's steps are then cheap
                guess = self.steady(case, mesh, degree - 1, _ROUGHLY, budget, None)[0]
        system = Discrete(self.form, case, mesh, degree, engine=self.engine)
        newton, unknowns = Newton(system, accuracy, budget), system.unknowns
        is_needed = guess is not None and not system.assembly.is_linear
        u = newton.solve(guess.on(unknowns) if guess and is_needed else None)
        if neighbours is not None and newton.factors is not None:
            sizes = newton.scales.of_unknowns(u)
            neighbours.follow_steady(system.assembly, newton.factors.solve, u, sizes)
            neighbours.history.append(neighbours.gaps[None])
        sources = u[len(u) - len(system.gauges) :].copy()
        if system.gauges and newton.factors is not None:
            terms = newton.factors.sizes_of_terms(u)
            sums = [terms[unknowns.of_field(f)].sum() for f in system.gauges.values()]
            sources[np.abs(sources) < _UNBALANCED * np.array(sums)] = 0
        found = DiscreteSolution(
            unknowns, History(np.zeros(1), u[None, None]), newton.scales.floors
        )
        if self.form.reactions:
            params = case.params[None] if neighbours is None else neighbours.params
            states = u[:, None] + (0 if neighbours is None else neighbours.gaps)
            found.reactions = reactions(
                system, self.form.reactions, Case(self.pde, params.T), states
            )
        return found, sources

    def evolving(
        self,
        case: Case,
        at: Discretisation,
        times: Timetable,
        budget: Budget,
        bands: Bands,
        spreads: np.ndarray | None = None,
        neighbours: Neighbours | None = None,
    ) -> DiscreteSolution:
        """The solution through time, on one mesh."""
        system_at = cache(lambda t: Discrete(self.form, case, at.mesh, at.degree, t, self.engine))
        pace = _FINER_STEPS**-0.25 if (at.degree - self.degree) % 2 else 1.0
        radau = Radau(
            lambda t: system_at(t if self.conditions_change else 0.5),
            at.step_tolerance,
            budget,
            bands,
            spreads,
            pace,
            neighbours,
        )
        history = radau.run(times)
        return DiscreteSolution(radau.system.unknowns, history, radau.scales.floors)

    def _both(
        self,
        case: Case,
        at: Discretisation,
        times: Timetable,
        budget: Budget,
        bands: Bands,
        last: ErrorEstimate | None,
        guess: Guess | None,
    ) -> tuple[DiscreteSolution, DiscreteSolution]:
        dims, degree = len(case.space), at.degree
        refuse_too_large(finer := Unknowns(self.form, at.mesh, degree + 1))
        budget.note = budget.note or f"{finer.size:,} unknowns"
        budget.spend(2e-5 * min(dims, 2) ** 2 * finer.size)
        if case.time is not None:
            spreads = None if last is None else last.spreads
            known = last.fine if last and last.mesh is at.mesh else None
            if known and known.unknowns.degree == degree:
                coarse = known
            else:
                coarse = self.evolving(case, at, times, budget, bands, spreads)
            while _meets_new_band(bands, coarse):  # its steps may have passed over that band
                coarse = self.evolving(case, at, times, budget, bands, spreads)
            if (
                spreads is None and dims == 3
            ):  # or its first steps would be many, each with dear factors
                values = coarse.at_sites(*coarse.locate(case.inside(scattered(4, _SPREAD_POINTS))))
                spreads = spread(values.T[np.isfinite(values).all(0)])
            return coarse, self.evolving(case, at.finer, times, budget, bands, spreads)
        accuracy = max(1e-4 * at.step_tolerance, _TIGHTEST)
        coarse, before = self.steady(
            case, at.mesh, degree, accuracy, budget, last.fine if last else guess
        )
        fine, after = self.steady(case, at.mesh, degree + 1, accuracy, budget, coarse)
        _meets_new_band(bands, fine)
        if (np.abs(after - before) < 0.01 * np.abs(after)).any():
            raise IllPosedError(
                "the solution does not exist: its sources and fluxes do not balance"
            )
        return coarse, fine

    def _refined(
        self,
        at: Discretisation,
        found: ErrorEstimate,
        before: float,
        tolerance: float,
        enough: float,
    ) -> Discretisation:
        error = found.errors.max()
        if not found.case.space:
            return at._replace(
                step_tolerance=at.step_tolerance * max(_AIM * tolerance / error, 0.01)
            )
        # If a finer mesh did not help, the time steps are to blame.
        is_stuck = error > before / _LEAST_GAIN and found.case.time is not None
        step_tolerance = at.step_tolerance / (_SHORTER_STEPS if is_stuck else 1)
        step_tolerance, need = max(step_tolerance, 1e-3 * tolerance), found.need(tolerance, enough)
        may_raise = at.degree < _MOST_DEGREES[len(found.case.space)]
        # A flow through time in a solid can afford few rounds, and a degree gains the most in one.
        is_hurried = self.pde.is_solid and self.form.time is not None and self.form.multipliers
        is_singular = found.from_afar() > _MOSTLY_AFAR
        if may_raise and (is_hurried or at.mesh.is_smooth(need, error / tolerance, is_singular)):
            return Discretisation(at.mesh, step_tolerance, at.degree + 1)
        mesh = at.mesh.refined(need, 0 if is_stuck else error / tolerance)
        return Discretisation(mesh, step_tolerance, at.degree)

    @np.errstate(all="ignore")
    def on_mesh(
        self,
        case: Case,
        at: Discretisation,
        x: np.ndarray,
        budget: Budget,
        neighbours: Neighbours | None = None,
        guess: Guess | None = None,
    ) -> DiscreteSolution:
        """Solves one case on a mesh that other cases have shown to be fine enough, with no estimate.

        x [N, D] are points like those at which it will be read.
        """
        mesh, jumps, stops = resolving_data(at.mesh, self.geometry, case)
        if len(mesh) > _UNRESOLVED * len(at.mesh):
            raise SolverError("a narrow feature of its data moves with the parameters")
        if case.time is None:
            accuracy = max(1e-4 * at.step_tolerance, _TIGHTEST)
            return self.steady(case, at.mesh, at.degree, accuracy, budget, guess, neighbours)[0]
        times = Timetable(jumps, stops, _early(x[:, case.time], jumps))
        bands = Bands(self.coefficients, case)
        while True:
            found = self.evolving(case, at, times, budget, bands, None, neighbours)
            if not _meets_new_band(bands, found):
                return found

    @np.errstate(all="ignore")
    def solve(
        self,
        params: np.ndarray,
        x: np.ndarray,
        request: Request,
        start: Discretisation | None = None,
        guess: Guess | None = None,
    ) -> tuple[Solved, Discretisation]:
        """Solves one case at points [N, D] in unit coordinates.

        `start` is from a case with the same geometry.
        """
        case = Case(self.pde, params)
        budget = Budget(request.most_work, watch=request.watch)
        tolerance = request.tolerance
        refuse_travelling_jumps(self.form, case, tolerance)
        if outside := point_outside(self._named(request.columns), torch.from_numpy(params)[None]):
            raise SolverError(outside.reason)
        if (part := self.pde.domain.mesh) is not None and part.misfit > tolerance:
            if request.is_strict:
                raise SolverError(
                    f"the mesh follows the CAD file only to {part.misfit:.1e} of its volume. Ask for a "
                    "larger tolerance, or give a finer mesh"
                )
            tolerance = part.misfit
        if start is None:
            # In a solid, a mesh that followed the curves more closely than is needed might be too dear.
            closely = max(tolerance, request.enough * self.pde.is_solid)
            mesh = first_mesh(self.geometry, case, closely, max(self.form.orders) <= 2)
            mesh = graded_to_edges(mesh, case, request.counts) if request.counts else mesh
            start = Discretisation(mesh, _STEP_SHARE * min(tolerance, _LOOSEST), self.degree)
        if not len(start.mesh):
            raise SolverError("the cuts leave nothing of the domain")
        mesh, jumps, stops = resolving_data(start.mesh, self.geometry, case)
        times = Timetable(jumps, stops, _early(x[:, case.time or 0], jumps))
        at, retries, limit = start._replace(mesh=mesh), _RETRIES, f"{_MOST_ROUNDS} refinements"
        found: ErrorEstimate | None = None
        error, settled, bands = np.inf, at, Bands(self.coefficients, case)
        singular = SingularPeaks(self._named(request.columns), tolerance)
        for _ in range(_MOST_ROUNDS):
            began = time.monotonic()
            try:
                pair = self._both(case, at, times, budget, bands, found, guess)
            except OverBudget as over:
                limit = str(over)
                break
            except NoConvergence as failure:
                is_dear = self.pde.is_solid and (retries < _RETRIES or budget.work > _DEAR / 2)
                if is_dear and found is not None and not self.may_branch:
                    limit = f"its means, since {failure}"  # a linear problem's last solution stands
                    break
                if not retries or not case.space or is_dear:
                    raise
                at, retries = at._replace(mesh=at.mesh.halved()), retries - 1
                continue
            found = ErrorEstimate(*pair, bands, request.columns, x, request.counts)
            before, settled = error, at
            budget.spend(found.work)
            for group in self._groups(request.columns):
                found.join(group)
            slowness = found.slowness() if request.is_for_coarser else 1.0
            found.errors = found.errors * slowness
            if (error := found.errors.max()) <= tolerance or at.step_tolerance < _TIGHTEST:
                break
            if found.is_only_rounding(tolerance):
                limit = "the rounding of a field whose level is so far above its variation"
                break
            singular.refuse_unbounded(found)
            # The share that singular edges add is only a bound, and the next mesh would be dear.
            is_dear = self.pde.is_solid and budget.work > _DEAR
            near = is_dear * request.enough * max(min(slowness, _NEAR_ENOUGH), request.slack)
            if error <= near or error <= request.enough and budget.work > request.fair_work / 2:
                break
            at = self._refined(at, found, before, tolerance, near / slowness)
            budget.note = ""
            if request.watch and (seconds := time.monotonic() - began) > _LONG:
                growth = Unknowns(self.form, at.mesh, at.degree + 1).size / found.fine.unknowns.size
                budget.note = (
                    f"{error:.1e} off with {found.fine.unknowns.size:,} unknowns; "
                    f"this try should take about {seconds * growth**_COST_POWER:.0f} s"
                )
        if found is None or not error <= (tolerance if request.is_strict else 1):
            reached = "" if found is None else f"; it reached {error:.1e}"
            raise SolverError(
                f"the solver did not meet a tolerance of {tolerance:g} within {limit}{reached}"
            )
        values = np.zeros((0, len(request.columns)))
        if len(x):
            values = found.fine.read(request.columns, x, case, request.every_point)
        units, is_flat, is_zero, terms = map(np.array, zip(*found.scales, strict=True))
        size = found.fine.unknowns.size
        return Solved(
            values,
            found.errors,
            units,
            is_flat,
            is_zero,
            terms,
            found.half_waves(),
            budget.work,
            slowness,
            size,
            found.coarse.history.times,
        ), settled
