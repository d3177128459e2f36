"""`SharedMesh`: one mesh and one set of times that are fine enough for every case of a prior."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..forward.cases.source import Request, Solved
from ..forward.effort import Effort
from ..geometry.lines import interval_of
from .adaptivity.refinement import Refinement
from .form.case import Case
from .mesh.meshing import mesh_arrays, resolving_data, restored_mesh
from .mesh.morphing import Morphing
from .source import Solver
from .stepping.fixed_mesh import Discretisation

# An interval of time may end once it is this share of the shortest step there.
_SHORTER = 0.75


def _common_times(histories: Sequence[np.ndarray], jumps: np.ndarray) -> np.ndarray:
    """Ends of intervals that include the jumps, and are about as short as the shortest of these steps."""
    every = np.unique(np.concatenate([jumps, *histories]))
    middles = (every[1:] + every[:-1]) / 2
    steps = np.min([np.diff(times)[interval_of(times, middles)] for times in histories], 0)
    kept, filled = [0.0], 0.0
    for end, share in zip(every[1:], np.diff(every) / steps, strict=True):
        if (filled := filled + share) >= _SHORTER or end in jumps:
            kept, filled = [*kept, end], 0.0
    return np.array(kept)


class SharedMesh(NamedTuple):
    """A mesh in the shape of one reference case, from which it is moved to that of any other.

    Attributes:
        at: None until a first case has been solved.
        steps: for each case that has refined it, the times at which its steps ended.
    """

    solver: Solver
    reference: np.ndarray
    at: Discretisation | None = None
    steps: tuple[np.ndarray, ...] = ()

    @property
    def _morphing(self) -> Morphing:
        return Morphing(self.solver.core.guides, Case(self.solver.pde, self.reference))

    @property
    def may_fold(self) -> bool:
        """Whether a cut or an interface moves, so that its cells may fail to follow."""
        return bool(self.solver.moving and self.solver.core.guides.in_space)

    @property
    def times(self) -> np.ndarray:
        """The ends of intervals in which every one of those cases is smooth."""
        if self.solver.is_steady or self.at is None:
            return np.zeros(0)
        case = Case(self.solver.pde, self.reference)
        return _common_times(
            self.steps, resolving_data(self.at.mesh, self.solver.core.guides, case)[1]
        )

    def for_case(self, params: np.ndarray) -> Discretisation:
        assert self.at is not None
        return self.at._replace(mesh=self._morphing.to(self.at.mesh, Case(self.solver.pde, params)))

    def as_source(self) -> Solver:
        """A solver whose cases start from this mesh, and from any factors that are kept for it."""
        source = Solver(self.solver.pde, self.solver.engine, self.for_case)
        source.core.anchors = self.solver.core.anchors
        return source

    def with_shorter_steps(self, tolerance: float) -> "SharedMesh":
        at = self.at and self.at._replace(step_tolerance=min(self.at.step_tolerance, tolerance))
        return self._replace(at=at)

    def refined_for(
        self, params: np.ndarray, x: np.ndarray, request: Request, effort: Effort
    ) -> tuple["SharedMesh", Solved, float]:
        """The mesh that serves this case too, the case at one degree more, and `ErrorEstimate.underestimate`."""
        case, request = Case(self.solver.pde, params), request._replace(is_for_coarser=True)
        try:
            start = self.at and self.for_case(params)
            solved, at, times, factor = Refinement(
                self.solver.core, params, x, request, effort
            ).run(start)
        except SolverError as error:
            raise case.named_in(error) from None
        is_same = self.at and start and at.mesh is start.mesh
        at = at._replace(
            mesh=self.at.mesh if self.at and is_same else self._morphing.back(at.mesh, case)
        )
        return self._replace(at=at, steps=(*self.steps, times)), solved, factor

    def holds_cases_of(self, earlier: "SharedMesh") -> bool:
        """Whether cases that were solved on an earlier one are as good as they would be on this."""
        new, old = self.at, earlier.at
        assert new is not None and old is not None
        if new.mesh is not old.mesh or new.degree != old.degree or self.solver.is_steady:
            return new.mesh is old.mesh and new.degree == old.degree
        ends, before = self.times, earlier.times
        lengths = np.diff(before)[interval_of(before, (ends[1:] + ends[:-1]) / 2)]
        return bool(
            (lengths < 2 * np.diff(ends)).all() and old.step_tolerance < 2 * new.step_tolerance
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """What `restore` needs."""
        assert self.at is not None
        arrays = {f"mesh.{name}": array for name, array in mesh_arrays(self.at.mesh).items()}
        return arrays | {
            "times": self.times,
            "numbers": np.array([self.at.step_tolerance, self.at.degree]),
        }

    def restore(self, arrays: Mapping[str, np.ndarray]) -> "SharedMesh":
        cells = {n.removeprefix("mesh."): a for n, a in arrays.items() if n.startswith("mesh.")}
        mesh = restored_mesh(self.solver.core.guides, Case(self.solver.pde, self.reference), cells)
        at = Discretisation(mesh, float(arrays["numbers"][0]), int(arrays["numbers"][1]))
        return self._replace(at=at, steps=(arrays["times"],))
