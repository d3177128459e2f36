"""`Grid`: the unknowns of a shared mesh at fixed times, on which all of a basis's cases are solved and held."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..forward.cases.source import Guess
from ..geometry.elements import Shape, ShapeTable
from ..geometry.lines import interval_of
from ..geometry.quadrature import FINE
from .assembly.unknowns import Unknowns
from .budget import Budget
from .form.case import Case
from .linear.memory import side_by_side
from .mesh.boxes import Boxes
from .mesh.meshing import resolving_data
from .mesh.positions import nets_of, positions_of
from .shared_mesh import SharedMesh
from .stepping.fixed_mesh import meets_new_band, timetable
from .stepping.narrow_bands import Bands
from .stepping.neighbours import Beside, Neighbours

# The degree in time is one more than that of a solution's own steps, which end elsewhere.
_TIME_DEGREE = 4
_IN_STEP = (np.polynomial.legendre.leggauss(_TIME_DEGREE + 1)[0] + 1) / 2
# This share of the weight is spread over the cells alike, whatever their size.
_EVERYWHERE = 0.1
# The mesh misses some of a case's data if they call for this many times its cells.
_UNRESOLVED = 1.3


class OnGrid(NamedTuple):
    """A solved case, with its neighbours."""

    states: np.ndarray  # [times, unknowns and then reactions]
    gaps: np.ndarray  # [K, times, the same]: each neighbour's, less those
    is_settled: bool  # the neighbours have converged
    positions: np.ndarray  # of its mesh
    floors: np.ndarray  # as in `DiscreteSolution`, and then the sizes of the reactions
    work: float
    read: Callable[[Sequence[str], np.ndarray], np.ndarray]  # fields and outputs at points [N, D]


def _shares(cells: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Each cell's weight, from its volume and from how many of some points it has."""
    counts = np.bincount(cells.clip(0), minlength=len(volumes))
    weights = counts / counts.sum() + volumes / volumes.sum() + _EVERYWHERE / len(volumes)
    return weights / weights.sum()


class Grid:
    """A steady problem has one time.

    Args:
        x: [N, D], points like those at which a model is judged. The weights follow their density.

    Attributes:
        starts: where each field's unknowns begin, and where the last one's end.
        shares, time_shares: the weight of each unknown and each time. Each field's add up to 1.
        reactions: how many forces and fluxes follow the unknowns in a state.
    """

    def __init__(self, shared: SharedMesh, x: np.ndarray) -> None:
        assert shared.at is not None
        self.shared, self._x, self._ends, form = shared, x, shared.times, shared.solver.core.form
        self.unknowns = unknowns = Unknowns(form, mesh := shared.at.mesh, shared.at.degree)
        self.fields, self.starts, self.time_axis = len(form.pde.fields), unknowns.starts, form.time
        self.reactions, self.step_tolerance = len(form.reactions), shared.at.step_tolerance
        self.times, self.time_shares, ends = np.zeros(1), np.ones(1), self._ends
        if form.time is not None:
            self.times = (ends[:-1, None] + np.diff(ends)[:, None] * _IN_STEP).ravel()
            shares = _shares(interval_of(ends, x[:, form.time]), np.diff(ends))
            self.time_shares = shares.repeat(len(_IN_STEP)) / len(_IN_STEP)
        interior, self.shares = mesh.interior(2), np.zeros(unknowns.starts[-1])
        cells = _shares(mesh.locate(x[:, form.space]).cells, interior.weights.sum(1))
        for f in range(len(form.balances)):
            dofs = unknowns.dofs(f, interior)
            np.add.at(self.shares, dofs, cells[:, None] / dofs.shape[1])

    @property
    def side_by_side(self) -> int:
        """How many cases fit in memory at once."""
        return side_by_side(self.unknowns)

    def solve(self, beside: Beside, guess: Guess | None) -> OnGrid:
        """Solves the first of some cases, and the others as its `Neighbours`."""
        case = Case(self.shared.solver.pde, beside.params[0, 0])
        try:
            return self._solve(case, beside, guess)
        except SolverError as error:
            raise case.named_in(error) from None

    @np.errstate(all="ignore")
    def _solve(self, case: Case, beside: Beside, guess: Guess | None) -> OnGrid:
        core, budget = self.shared.solver.core, Budget(self.shared.solver.cost)
        at = self.shared.for_case(case.params)
        others = Neighbours(case, beside, budget) if beside.params.shape[:2] != (1, 1) else None
        mesh, jumps, stops = resolving_data(at.mesh, core.guides, case)
        if len(mesh) > _UNRESOLVED * len(at.mesh):
            raise SolverError("a narrow feature of its data moves with the parameters")
        if case.time is None:
            solution = core.steady(case, at, budget, guess, others)[0]
        else:
            times, bands = timetable(case, jumps, stops, self._x), Bands(core.coefficients, case)
            solution = core.evolving(case, at, times, budget, bands, None, others)
            while meets_new_band(bands, solution):
                solution = core.evolving(case, at, times, budget, bands, None, others)
        states, forces = solution.states_at(self.times), solution.reactions.values.T[:, None]
        gaps = 0 * states[None]
        if others is not None:
            gaps = np.moveaxis(solution.states_at(self.times, others.history), 2, 0)
        if self.reactions:
            states, gaps = np.c_[states, forces[0]], np.concatenate([gaps, forces - forces[0]], 2)
        return OnGrid(
            states,
            gaps,
            others is None or others.is_settled,
            positions_of(at.mesh),
            np.r_[solution.floors, solution.reactions.sizes],
            budget.work,
            lambda names, x: solution.read(core.columns(names), x, case, False, FINE),
        )

    def at_nodes(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors of unknowns [n, R] as the problem's fields at the nodes of the highest degree, [nodes, F, R]."""
        unknowns, mesh = self.unknowns, self.unknowns.mesh
        numbers, nodes = mesh.numbering(unknowns.degree), mesh.nodes(unknowns.degree)
        values = np.empty((numbers.max() + 1, self.fields, vectors.shape[1]))
        for f in range(self.fields):
            if unknowns.degrees[f] == unknowns.degree:
                values[:, f] = vectors[unknowns.of_field(f)]
            else:
                values[numbers, f] = unknowns.basis(f, nodes) @ vectors[unknowns.dofs(f, nodes)]
        return values

    def space_cells(self) -> dict[str, np.ndarray]:
        """The mesh, as the arrays of a basis's `Cells`."""
        mesh, degree = self.unknowns.mesh, self.unknowns.degree
        arrays = mesh.shape.table(degree)._asdict() | {"positions": positions_of(mesh)}
        nodes = mesh.numbering(degree).astype(np.int32)
        if isinstance(mesh, Boxes):
            return arrays | {"nodes": nodes, "numbers": mesh.numbers}
        order, nets = nets_of(mesh)
        return arrays | {"nodes": nodes[order], "nets": nets}

    def time_cells(self) -> dict[str, np.ndarray]:
        """The same for the intervals of time. A steady problem has one cell, with no axes."""
        if self.time_axis is None:
            table, nodes, numbers = Shape(0, False).table(1), np.zeros((1, 1), int), np.array(0)
        else:
            table = ShapeTable.through(np.arange(_TIME_DEGREE + 1)[:, None], _IN_STEP[:, None])
            nodes = np.arange(len(self.times)).reshape(-1, len(_IN_STEP))
            numbers = np.arange(len(nodes))
        return table._asdict() | {"nodes": nodes, "numbers": numbers, "positions": self._ends}
