"""Tetrahedra for a shape whose curved cuts and interfaces all run straight along one axis, as a rod's do.

A fitted mesh of the section is drawn out into layers. Cells are then small across the rod and long along
it, so there are several times fewer.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...geometry.lines import interval_of, subdivided
from ...symbolic.graph import Expr
from ...symbolic.variables import COORDINATE, axes_of
from ..form.case import Case
from .boxes import leaning
from .level_sets import Fitted, Level
from .mesh import Mesh, Sites, share_to_mark, worst
from .simplices import Simplices

# The corners of a prism's three tetrahedra. With its vertices in order, neighbours agree on their diagonals.
_OF_PRISM = [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]]


class Section(Case):
    """A case in the plane across one of its axes of space."""

    def __init__(self, case: Case, along: int) -> None:
        super().__init__(case.pde, case.params)
        self.along, self.axis = along, self.space.pop(along)
        self.lengths = np.delete(self.lengths, along)

    def value_of(self, symbol: Expr, x: np.ndarray, t: Any = None) -> Any:
        return (
            0.5 if symbol.value[:2] == (COORDINATE, self.axis) else super().value_of(symbol, x, t)
        )

    def corners(self, every: np.ndarray) -> np.ndarray:
        return np.delete(every[np.isnan(every[:, self.along])], self.along, 1)

    def levels(self, every: Sequence[Expr]) -> list[Level]:
        return [Level(level, self) for level in every if self.axis not in axes_of(level)]


def straight_axis(case: Case, levels: Sequence[Expr]) -> int | None:
    """An axis of a solid that no level depends on, but for planes across it."""
    for along, axis in enumerate(case.space if len(case.space) == 3 else ()):
        if all(axis not in (axes := axes_of(level)) or len(axes) == 1 for level in levels):
            return along
    return None


class Extruded(Simplices):
    """Layers between the positions `line`, each with the triangles that are fitted from the mesh `flat`."""

    def __init__(
        self,
        flat: Any,
        line: np.ndarray,
        section: Section,
        levels: Sequence[Level],
        corners: np.ndarray,
    ) -> None:
        import skfem

        self.flat, self.line, self.section, along = flat, line, section, section.along
        case = Case(section.pde, section.params)
        curves = section.levels([level.roots[0] for level in levels])
        fitted = Fitted(flat.p.T / section.proportions, flat.t.T, curves, section.corners(corners))
        count, triangles = len(fitted.points), np.sort(fitted.cells, 1)
        points = np.insert(np.tile(fitted.points, (len(line), 1)), along, line.repeat(count), 1)
        layer = np.c_[triangles, triangles + count][:, _OF_PRISM].reshape(-1, 4)
        cells = (count * np.arange(len(line) - 1)[:, None, None] + layer).reshape(-1, 4)
        arrays = (np.ascontiguousarray(a.T) for a in (points * case.proportions, cells))
        super().__init__(skfem.MeshTet(*arrays), case, levels, corners)
        self._flat_cells = np.tile(fitted.parents.repeat(len(_OF_PRISM)), len(line) - 1)[
            self.parents
        ]

    def _of(self, flat: Any, line: np.ndarray) -> Mesh:
        origin = self.unmoved
        assert isinstance(origin, Extruded)
        finer = Extruded(flat, line, origin.section, origin.levels, origin.corners)
        return finer if origin is self else self._move(finer)

    def roughness(self, degree: int, nodal: np.ndarray) -> np.ndarray:
        """The squared second difference along each axis."""
        centres = Sites(self, np.arange(len(self)), self.shape.vertices.mean(0)[None, None])
        bends = np.stack([centres.values(degree, (axis, axis)) @ nodal for axis in range(3)], 1)
        return np.square(bends).mean((2, 3)) * self.sides**4

    def is_smooth(self, need: np.ndarray, excess: float, is_singular: bool) -> bool:
        return not is_singular

    def refined(self, need: np.ndarray, excess: float) -> Mesh:
        """Whichever triangles and layers remove the most error for the cells that they add."""
        along, layers = self.section.along, len(self.line) - 1
        layer_of = interval_of(self.line, self.unmoved.vertices[..., along].mean(1))
        of_triangles = np.bincount(self._flat_cells, np.delete(need, along, 1).sum(1))
        gains = np.r_[np.bincount(layer_of, need[:, along], layers), of_triangles]
        costs = np.r_[np.bincount(layer_of, minlength=layers), 4 * np.bincount(self._flat_cells)]
        marked = worst(gains, share_to_mark(excess), costs + 1)
        triangles = np.flatnonzero(marked[layers:])
        flat = self.flat.refined(triangles) if len(triangles) else self.flat
        return self._of(
            flat, leaning(self.line, gains[:layers] / gains[:layers].sum(), marked[:layers])
        )

    def halved(self) -> Mesh:
        return self._of(self.flat.refined(), subdivided(self.line, np.array(2)))
