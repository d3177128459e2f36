"""Solves one case on one mesh at one degree, with no estimate of the error."""

import contextlib
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ...forward.cases.source import Guess
from ...geometry.boundary import Part
from ...problem.conditions import Kind
from ...problem.pde import PDE
from ...problem.quantities import Quantity
from ...problem.terms import with_integrands
from ...symbolic.intervals import Interval
from ...symbolic.variables import FIELD, axes_of, depends_on
from ..assembly.discrete import Discrete
from ..assembly.reactions import reactions
from ..budget import COSTS, Budget, NoConvergence
from ..form.case import Case
from ..form.closure import unplaced
from ..form.slopes import slopes_of
from ..form.weak_form import WeakForm
from ..linear.solvers import linear_solver_named
from ..mesh.mesh import Mesh
from ..mesh.meshing import MeshGuides, scattered
from .anchors import Anchors
from .narrow_bands import Bands, suspect_coefficients
from .neighbours import Neighbours
from .newton import Newton
from .radau import History, Radau, Timetable
from .solution import DiscreteSolution, guessed

# The steps of a finer solution are this many times as accurate.
_FINER_STEPS = 4
# Newton's method goes to this share of the steps' tolerance, but no further than rounding allows.
_NEWTON_SHARE, TIGHTEST = 1e-4, 1e-11
# The accuracy of a first guess from a lower degree.
_ROUGHLY = 1e-2
# A layer after a jump counts in full only beyond this share of the time, and of the asked points.
_EARLY = 0.01
# The other fields' values are taken at this many points, in the search for a band.
_BAND_POINTS = 32
# A gauge's multiplier above this share of its equation's terms is not just rounding.
_UNBALANCED = 1e-7


class Discretisation(NamedTuple):
    """A mesh, the tolerance of the time steps on it, and the degree of its elements."""

    mesh: Mesh
    step_tolerance: float
    degree: int

    @property
    def finer(self) -> "Discretisation":
        """What a solution is checked against."""
        return Discretisation(self.mesh, self.step_tolerance / _FINER_STEPS, self.degree + 1)


def timetable(case: Case, jumps: np.ndarray, stops: np.ndarray, x: np.ndarray) -> Timetable:
    """For a solution that is read at points like x [N, D], which may come soon after a jump."""
    t = x[:, case.time or 0]
    since = t - jumps[np.searchsorted(jumps, t, "right") - 1]
    since = since[since > 0]
    return Timetable(
        jumps, stops, min(_EARLY, np.quantile(since, _EARLY)) if len(since) else _EARLY
    )


def meets_new_band(bands: Bands, solution: DiscreteSolution) -> bool:
    """Searches all the values that a solution takes for bands."""
    if not bands.coefficients:
        return False
    x = scattered(bands.case.pde.domain.dims, _BAND_POINTS)
    values = solution.at_sites(*solution.locate(x)).T
    nodal = (
        solution.history.states[..., solution.unknowns.of_field(f)] for f in range(solution.fields)
    )
    is_inside = np.isfinite(values).all(1)
    return bands.look(x[is_inside], values[is_inside], [Interval(u.min(), u.max()) for u in nodal])


def _start_from(guess: DiscreteSolution | Guess | None, system: Discrete) -> np.ndarray | None:
    """Linear equations gain from a guess only if they are large, and it is at hand."""
    if guess is None or (system.assembly.is_linear and (callable(guess) or not system.is_in_cells)):
        return None
    if callable(guess):
        return guessed(guess, system.unknowns)
    is_at_hand = guess.unknowns.mesh is system.mesh
    return guess.on(system.unknowns) if is_at_hand or not system.assembly.is_linear else None


class FixedMeshSolver:
    """What every solve of one problem shares.

    Attributes:
        coefficients: those that may be narrow in a field's value.
    """

    def __init__(self, pde: PDE, engine: str = "auto") -> None:
        self.pde, self.form, self.linear = pde, WeakForm(pde), linear_solver_named(engine)
        self.guides, self.cost = MeshGuides(self.form), COSTS[len(self.form.space)]
        parts = [c.place.region.indicator for c in pde.conditions if isinstance(c.place, Part)]
        stated = [unplaced(c.residual) for c in pde.conditions if c.kind == Kind.GENERAL]
        self.coefficients = suspect_coefficients(self.form, stated)
        self.anchors = Anchors()
        self._conditions_change = self.form.time in axes_of(*parts)

    @cached_property
    def outputs(self) -> dict[str, Quantity]:
        return {name: self.pde.quantity(output) for name, output in self.pde.outputs.items()}

    def columns(self, names: Sequence[str]) -> list[int | Quantity]:
        """For each name, a field's number or an output."""
        fields = self.pde.fields
        return [fields.index(name) if name in fields else self.outputs[name] for name in names]

    @cached_property
    def may_branch(self) -> bool:
        """Whether it is steady and nonlinear, and so may have several solutions."""
        roots = [*self.pde.equations, *with_integrands(*(c.residual for c in self.pde.conditions))]
        slopes = [slope for root in roots for slope in slopes_of(root).values()]
        return self.form.time is None and depends_on(FIELD, *slopes)

    def steady(
        self,
        case: Case,
        at: Discretisation,
        budget: Budget,
        guess: DiscreteSolution | Guess | None = None,
        neighbours: Neighbours | None = None,
    ) -> tuple[DiscreteSolution, np.ndarray]:
        """The steady solution, and each gauge's multiplier; that is 0 if the sources balance."""
        system = Discrete(
            self.form, case, at.mesh, at.degree, 0.0, self.linear.takes_cell_jacobians
        )
        unknowns, accuracy = system.unknowns, max(_NEWTON_SHARE * at.step_tolerance, TIGHTEST)
        newton = Newton(system, self.linear(unknowns), accuracy, budget)
        start = _start_from(guess, system)
        u = self.anchors.solve(newton, start, 1 if neighbours is None else len(neighbours.params))
        if u is None:
            if guess is None and len(case.space) == 3 and at.degree > 2 and self.may_branch:
                rough = Discretisation(at.mesh, _ROUGHLY / _NEWTON_SHARE, at.degree - 1)
                with contextlib.suppress(NoConvergence):  # most of Newton's steps are then cheap
                    start = _start_from(self.steady(case, rough, budget)[0], system)
            self.anchors.make_room(unknowns)
            self.anchors.keep(newton, u := newton.solve(start))
        if neighbours is not None and newton.factors is not None:
            sizes = newton.scales.of_unknowns(u)
            neighbours.follow_steady(system.assembly, newton.factors, u, sizes)
            neighbours.history.append(neighbours.gaps[None])
        sources = u[len(u) - len(system.gauges) :].copy()
        if system.gauges and newton.factors is not None:
            terms = newton.factors.sizes_of_terms(u)
            sums = [terms[unknowns.of_field(f)].sum() for f in system.gauges.values()]
            sources[np.abs(sources) < _UNBALANCED * np.array(sums)] = 0
        solution = DiscreteSolution(
            unknowns, History(np.zeros(1), u[None, None]), newton.scales.floors
        )
        if self.form.reactions:
            params = case.params[None] if neighbours is None else neighbours.params
            states = u[:, None] + (0 if neighbours is None else neighbours.gaps)
            solution.reactions = reactions(
                system, self.form.reactions, Case(self.pde, params.T), states
            )
        return solution, sources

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
        """The solution through time. See `Radau` for the arguments."""

        @cache
        def system_at(t: float) -> Discrete:
            return Discrete(
                self.form, case, at.mesh, at.degree, t, self.linear.takes_cell_jacobians
            )

        pace = _FINER_STEPS**-0.25 if (at.degree - self.guides.degree) % 2 else 1.0
        systems = system_at if self._conditions_change else lambda _: system_at(0.5)
        radau = Radau(
            systems, self.linear, at.step_tolerance, budget, bands, spreads, pace, neighbours
        )
        history = radau.run(times)
        return DiscreteSolution(radau.system.unknowns, history, radau.scales.floors)
