"""`Solver`: the finite-element solver, as a source of solved cases."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..errors import SolverError
from ..forward.cases.source import Batch, CaseSource, Outcome, Request
from ..forward.effort import WORTH_SHARING, Effort
from ..forward.model import ForwardModel
from ..problem.integration import Source
from ..problem.pde import PDE
from ..processes import in_parallel
from .adaptivity.refinement import Refinement
from .assembly.unknowns import Unknowns
from .form.case import Case
from .linear.memory import side_by_side
from .resonance import Operator, resonant_parameters
from .stepping.fixed_mesh import Discretisation, FixedMeshSolver
from .trajectories import Trajectories

# The work of handing a case over and back, beside that of solving it.
_OVERHEAD = 0.04
# What the solve that shows the fields' sizes to `Trajectories` is asked for.
_FOR_SIZES = Effort(1e-3, most_work=4.0)


class Solver(CaseSource):
    """The solver of one problem. Raises `SolverError` if that is out of its reach.

    Args:
        start: gives a case [P] the mesh that it starts from, in place of a coarse one.

    Attributes:
        moving: the numbers of the parameters that move the mesh.
        least_error: no mesh is worth making finer than this, unless that is asked for.
    """

    def __init__(
        self,
        pde: PDE,
        engine: str = "auto",
        start: Callable[[np.ndarray], Discretisation] | None = None,
    ) -> None:
        self.pde = pde
        self.engine = engine
        self.start = start
        self.core = FixedMeshSolver(pde, engine)
        self.cost, self.may_branch = self.core.cost, self.core.may_branch
        self.is_steady, guides = self.core.form.time is None, self.core.guides
        self.moving, self.least_error = guides.parameters, guides.least_error

    def leave_out_reactions(self) -> None:
        """From now on, forces and fluxes come from slopes, and not from the weak residual."""
        self.core.form.reactions = []

    def batch(self, request: Request, effort: Effort) -> Batch:
        return _Batch(self, request, effort)

    def resonant_parameters(self) -> list[int]:
        return resonant_parameters(self.core)

    def singular_between(self, centre: np.ndarray, ends: np.ndarray) -> Iterator[tuple[int, float]]:
        operator = Operator(self.core, centre)
        for way, end in enumerate(ends):
            yield from ((way, share) for share in operator.singular_between(centre, end))

    def trajectories(self, params: np.ndarray) -> Source:
        """For a smooth system of ordinary differential equations."""
        trajectories, times = Trajectories(self.core.form), np.linspace(0, 1, 33)[:, None]
        solved = self.batch(Request(self.pde.fields), _FOR_SIZES).solve(params, times)
        trajectories.set_sizes(np.maximum(np.abs(solved.values).max(0), solved.units))
        return trajectories.jet


def source_for(model: ForwardModel) -> CaseSource:
    """What a model is checked against."""
    return Solver(model.pde, model.engine)


class _Pilot(NamedTuple):
    shape: np.ndarray  # the values of the parameters that move the mesh
    at: Discretisation
    work: float


class _Batch(Batch):
    """Cases of the pilot's shape start from its refined mesh, and are solved on all cores."""

    def __init__(self, solver: Solver, request: Request, effort: Effort) -> None:
        super().__init__(request, effort)
        self._solver = solver
        self._pilot: _Pilot | None = None

    def ask(self, effort: Effort) -> None:
        super().ask(effort)
        if pilot := self._pilot:
            steps = min(pilot.at.step_tolerance, effort.tolerance / 2)
            self._pilot = pilot._replace(at=pilot.at._replace(step_tolerance=steps))

    @torch.no_grad()
    def _solve(self, params: np.ndarray, x: np.ndarray) -> Outcome:
        solver, pilot, shape = self._solver, self._pilot, params[self._solver.moving]
        start = pilot.at if pilot and (pilot.shape == shape).all() else None
        # The later cases may be in workers, and are reported as they finish.
        request = self.request if self.needs_pilot else self.request._replace(watch=None)
        try:
            start = start or (solver.start(params) if solver.start else None)
            solved, at, *_ = Refinement(solver.core, params, x, request, self.effort).run(start)
        except SolverError as error:
            return Case(solver.pde, params).named_in(error)
        if self.needs_pilot:
            self._pilot, self.needs_pilot = _Pilot(shape, at, solved.work), False
        return solved

    def outcomes(
        self, params: np.ndarray, x: Sequence[np.ndarray] | np.ndarray
    ) -> Iterator[Outcome]:
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1, "blas"):
            done, most = 0, 1
            while self.needs_pilot and done < len(params):
                yield self._solve(params[done], x[done])
                done += 1
            rest, pilot = range(done, len(params)), self._pilot
            if pilot and len(rest) * (pilot.work + _OVERHEAD) > WORTH_SHARING:
                most = side_by_side(
                    Unknowns(self._solver.core.form, pilot.at.mesh, pilot.at.degree + 1)
                )
            yield from in_parallel(lambda i: self._solve(params[i], x[i]), rest, most)
