"""A discrete solution, to be read at any point."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import SolverError
from ...forward.cases.source import MOST_INTEGRALS, Guess
from ...geometry.partition import Partition
from ...geometry.quadrature import SECOND, Resolution
from ...problem.integration import Source
from ...problem.quantities import Known, Quantity
from ...problem.terms import IntegralTerm
from ...symbolic.jets import VALUE, Axes, Layout
from ..assembly.reactions import Reactions
from ..assembly.unknowns import Unknowns
from ..form.case import Case
from ..mesh.mesh import Sites
from ..mesh.positions import partition_of
from .radau import History, cubic

_PIECE = 1 << 14  # points that are read at once
_NO_CELLS = Partition((), torch.zeros(0), ())  # for an output that goes over none


class DiscreteSolution:
    """The unknowns of a solved case. A steady one has a history of one state.

    Attributes:
        floors: for each field, the size below which it is only rounding.
        reactions: in its own case, and then in any neighbours.
    """

    def __init__(self, unknowns: Unknowns, history: History, floors: np.ndarray) -> None:
        self.unknowns, self.history, self.form = unknowns, history, unknowns.form
        self.fields = len(self.form.pde.fields)
        self.floors = floors[: self.fields]
        self.reactions = Reactions(np.zeros((0, 1)), np.zeros(0))
        self._cells: Partition | None = None

    @property
    def integrals(self) -> dict[IntegralTerm, Tensor]:
        """Those that are known better than the fields' slopes would give them."""
        return dict(
            zip(self.form.reactions, torch.from_numpy(self.reactions.values[:, :1]), strict=False)
        )

    def cells(self, case: Case) -> Partition:
        """Those on each of which it is one polynomial."""
        if self._cells is None:
            self._cells = partition_of(self.unknowns.mesh, case, self.history.times)
        return self._cells

    def read(
        self,
        columns: Sequence[int | Quantity],
        x: np.ndarray,
        case: Case,
        every: bool = True,
        resolution: Resolution = SECOND,
        through: "Through | None" = None,
    ) -> np.ndarray:
        """Values [N, columns] at points [N, D]. A column is a field's number, or an output.

        Without `every`, an output with an integral is NaN beyond the first points.
        """
        at, params = torch.from_numpy(x)[None], torch.from_numpy(case.params)[None]
        source, on, known = through or Through(self.jet, self, self.integrals)
        fields = (
            source(at, params, VALUE)[0, :, 0] if any(isinstance(c, int) for c in columns) else at
        )
        values = np.full((len(x), len(columns)), np.nan)
        for i, column in enumerate(columns):
            if isinstance(column, int):
                values[:, i] = fields[column].numpy()
                continue
            some = slice(None if every or not column.integrals else MOST_INTEGRALS)
            cells = on.cells(case) if column.integrals else _NO_CELLS
            output = column(source, at[:, some], params, resolution, known, cells)
            values[some, i] = output[0].numpy()
        return values

    def _in_time(self, t: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The step that holds each time, and the weights of its states."""
        times = self.history.times
        if self.form.time is None:
            return np.zeros(len(t), int), np.ones((len(t), 1))
        step = np.clip(np.searchsorted(times, t, "right") - 1, 0, len(times) - 2)
        length = np.diff(times)[step]
        return step, cubic((t - times[step]) / length, order) / length[:, None] ** order

    def states_at(self, t: np.ndarray, states: Any = None) -> np.ndarray:
        """The unknowns [len(t), unknowns], or anything else that is held as their history is."""
        states = self.history.states if states is None else states
        return np.array(
            [np.tensordot(w, states[step], 1) for step, w in zip(*self._in_time(t, 0), strict=True)]
        )

    def at_sites(self, sites: Sites, t: np.ndarray, axes: Axes = ()) -> np.ndarray:
        """A derivative of each field, [F, N], at one point in each of N cells."""
        if (
            len([a for a in axes if a != self.form.time]) > 2
            and self.unknowns.mesh.shape.is_simplex
        ):
            raise SolverError(
                "the solver cannot give third derivatives beside a curved or slanted edge"
            )
        step, weights = self._in_time(t, axes.count(self.form.time))  # type: ignore[arg-type]
        stages, fields = np.arange(weights.shape[1])[:, None], []
        for f in range(self.fields):
            nodal = self.history.states[
                step[:, None, None], stages, self.unknowns.dofs(f, sites)[:, None]
            ]
            basis = self.unknowns.basis(f, sites, axes).swapaxes(1, 2)
            fields.append(((nodal @ basis)[..., 0] * weights).sum(1))
        return np.array(fields)

    def locate(self, x: np.ndarray) -> tuple[Sites, np.ndarray]:
        """The sites and the times of the problem's points [N, D]."""
        return self.unknowns.mesh.locate(x[:, self.form.space]), x[:, self.form.time or 0]

    def jet(self, x: Tensor, params: Tensor, layout: Layout) -> Tensor:
        """The fields' jet [S, F, 1, N], as a `Source` gives it. It is NaN inside a cut."""
        pieces = []
        for piece in x[0].split(_PIECE):
            sites, t = self.locate(piece.numpy())
            pieces.append([self.at_sites(sites, t, axes) for axes in layout.plain])
        return torch.from_numpy(np.concatenate(pieces, 2))[:, :, None]

    def on(self, finer: Unknowns) -> np.ndarray:
        """A steady solution at the nodes of another mesh or degree, as a first guess."""
        u, mesh, state = np.zeros(finer.size), finer.mesh, self.history.states[0, 0]
        for f, degree in enumerate(finer.degrees):
            nodes = mesh.nodes(degree)
            if mesh is not self.unknowns.mesh:
                first = np.unique(mesh.numbering(degree), return_index=True)[1]
                sites = self.unknowns.mesh.locate(nodes.x.reshape(-1, mesh.shape.dims)[first])
                values = self.unknowns.basis(f, sites) @ state[self.unknowns.dofs(f, sites), None]
                u[finer.of_field(f)] = np.nan_to_num(values[:, 0, 0])
            else:
                values = self.unknowns.basis(f, nodes) @ state[self.unknowns.dofs(f, nodes), None]
                u[finer.dofs(f, nodes)] = values[..., 0]
        return u


class Through(NamedTuple):
    """Other fields to read in place of a solution's own."""

    source: Source
    on: DiscreteSolution  # whose cells they have
    known: Known | None = None


def guessed(guess: Guess, unknowns: Unknowns) -> np.ndarray:
    """A guess at the fields, as values of these unknowns."""
    u, mesh = np.zeros(unknowns.size), unknowns.mesh
    for f in range(len(unknowns.form.pde.fields)):
        nodes = mesh.nodes(unknowns.degrees[f])
        values = guess(nodes.x.reshape(-1, mesh.shape.dims))[:, f]
        u[unknowns.dofs(f, nodes)] = np.nan_to_num(values).reshape(len(mesh), -1)
    return u
