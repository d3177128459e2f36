"""The one mesh and the one set of times on which all of a basis's cases are held."""

from collections.abc import Sequence

import numpy as np
import torch

from ..basis.cells import BoxCells, Cells, SimplexCells
from ..geometry.lines import interval_of
from ..solver.boxes import Boxes
from ..solver.elements import Shape
from ..solver.mesh import Sites
from ..solver.positions import nets_of, positions_of
from ..solver.unknowns import Unknowns

_TIME_DEGREE = 4  # one more than that of a solution's own steps, which end elsewhere
_IN_STEP = (np.polynomial.legendre.leggauss(_TIME_DEGREE + 1)[0] + 1) / 2
_SHORTER = 0.75  # an interval may end once it is this share of the shortest step there
_EVERYWHERE = 0.1  # the share of the weight that is spread over cells, whatever their size


def common_times(histories: Sequence[np.ndarray], jumps: np.ndarray) -> np.ndarray:
    """Ends of intervals that include the jumps, and are about as short as the shortest of these steps."""
    every = np.unique(np.concatenate([jumps, *histories]))
    middles = (every[1:] + every[:-1]) / 2
    steps = np.min([np.diff(times)[interval_of(times, middles)] for times in histories], 0)
    kept, filled = [0.0], 0.0
    for end, share in zip(every[1:], np.diff(every) / steps, strict=True):
        if (filled := filled + share) >= _SHORTER or end in jumps:
            kept, filled = [*kept, end], 0.0
    return np.array(kept)


def _element(shape: Shape, degree: int, nodes: np.ndarray) -> dict[str, np.ndarray]:
    powers = shape.indices(degree)
    return {
        "powers": powers,
        "to_shapes": np.linalg.inv(((2 * nodes[:, None] - 1) ** powers).prod(2)),
    }


class Grid:
    """A mesh's unknowns at some times, with a weight for each. A steady problem has one time.

    Args:
        ends: of the intervals of time.
        x: [N, D], points like those at which a model is judged. The weights follow their density.
    """

    def __init__(self, unknowns: Unknowns, ends: np.ndarray, x: np.ndarray) -> None:
        self.unknowns, self.mesh, self.ends, form = unknowns, unknowns.mesh, ends, unknowns.form
        self.fields, self.is_steady = len(form.pde.fields), form.time is None
        self.times, self.time_shares = np.zeros(1), np.ones(1)
        if not self.is_steady:
            self.times = (ends[:-1, None] + np.diff(ends)[:, None] * _IN_STEP).ravel()
            shares = self._shares(interval_of(ends, x[:, form.time]), np.diff(ends))
            self.time_shares = shares.repeat(len(_IN_STEP)) / len(_IN_STEP)
        interior = self.mesh.interior(2)
        cells = self._shares(self.mesh.locate(x[:, form.space]).cells, interior.weights.sum(1))
        self.shares = np.zeros(unknowns.starts[-1])  # each field's add up to 1
        for f in range(len(form.balances)):
            dofs = unknowns.dofs(f, interior)
            np.add.at(self.shares, dofs, cells[:, None] / dofs.shape[1])

    @staticmethod
    def _shares(cells: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        counts = np.bincount(cells.clip(0), minlength=len(volumes))
        found = counts / counts.sum() + volumes / volumes.sum() + _EVERYWHERE / len(volumes)
        return found / found.sum()

    def at_nodes(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors of unknowns [n, R] as the problem's fields at the nodes of the highest degree, [nodes, F, R]."""
        unknowns, mesh = self.unknowns, self.mesh
        numbers = mesh.numbering(unknowns.degree)
        nodes = Sites(mesh, np.arange(len(mesh)), mesh.shape.nodes(unknowns.degree)[None])
        found = np.empty((numbers.max() + 1, self.fields, vectors.shape[1]))
        for f in range(self.fields):
            if unknowns.degrees[f] == unknowns.degree:
                found[:, f] = vectors[unknowns.of_field(f)]
            else:
                found[numbers, f] = unknowns.basis(f, nodes) @ vectors[unknowns.dofs(f, nodes)]
        return found

    def space_cells(self) -> Cells:
        mesh, degree = self.mesh, self.unknowns.degree
        own = _element(mesh.shape, degree, mesh.shape.nodes(degree)) | {
            "positions": positions_of(mesh)
        }
        nodes = mesh.numbering(degree).astype(np.int32)
        if isinstance(mesh, Boxes):
            return BoxCells(nodes=nodes, numbers=mesh.numbers, **own)
        order, nets = nets_of(mesh)
        return SimplexCells(nodes=nodes[order], nets=nets, **own)

    def time_cells(self) -> Cells:
        if self.is_steady:
            own = _element(Shape(0, False), 0, np.zeros((1, 0)))
            return BoxCells(
                nodes=np.zeros((1, 1), int), numbers=torch.tensor(0), positions=np.zeros(0), **own
            )
        own = _element(Shape(1, False), _TIME_DEGREE, _IN_STEP[:, None])
        nodes = np.arange(len(self.times)).reshape(-1, len(_IN_STEP))
        return BoxCells(nodes=nodes, numbers=np.arange(len(nodes)), positions=self.ends, **own)
