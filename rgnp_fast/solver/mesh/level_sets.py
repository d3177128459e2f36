"""Fits a mesh of triangles or tetrahedra to level sets, by moving vertices and splitting edges."""

from collections.abc import Sequence

import numpy as np

from ...symbolic.calculus import along
from ...symbolic.graph import Expr, ordered
from ..form.case import Case
from .edge_splitting import edges_in, split

_SNAP = 0.3  # a vertex this close to a crossing, in lengths of the edge, moves onto it
_ON = 1e-9  # a vertex this close to a level set is on it
_LEAST_FREEDOM = 1e-3  # of the squared normal: limits the step of a point that can hardly approach
_BISECTIONS = 42


class Level:
    """A smooth function of space that is zero on an edge or an interface."""

    def __init__(self, expression: Expr, case: Case) -> None:
        self.case, self.roots = case, [expression, *(along([expression], a)[0] for a in case.space)]
        self.is_polygon = any(node.op == "outline" for node in ordered([expression]))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.case.evaluate(self.roots[:1], x)[0]

    def distance_and_normal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To first order."""
        value, *slopes = self.case.evaluate(self.roots, x)
        slope = np.maximum(np.linalg.norm(slopes, axis=0), 1e-40)
        return value / slope, np.stack(slopes, -1) / slope[..., None]

    def project(
        self, x: np.ndarray, frozen: np.ndarray | bool = False, steps: int = 5
    ) -> np.ndarray:
        """Moves points onto it by the shortest way in the user's units. What is `frozen` stays as it is."""
        ease = (self.case.proportions.min() / self.case.proportions) ** 2
        for _ in range(steps):
            distance, normal = self.distance_and_normal(x)
            way, least = np.where(frozen, 0, normal * ease), _LEAST_FREEDOM * normal**2 @ ease
            moved = (
                x - way * (distance / np.maximum((way * normal).sum(-1), least + 1e-300))[..., None]
            )
            x = np.clip(np.where(np.isnan(moved), x, moved), 0, 1)
        return x


class Fitted:
    """A mesh whose vertices have been moved and added until its facets follow some level sets.

    `on` [V, constraints] says which faces of the box, and then which levels, each vertex is on.
    """

    def __init__(
        self, points: np.ndarray, cells: np.ndarray, levels: Sequence[Level], corners: np.ndarray
    ) -> None:
        """`corners` [K, dims] become vertices. Each is NaN along the axes that it extends along."""
        self.points, self.cells, self.parents = points.copy(), cells, np.arange(len(cells))
        self.levels, self.dims = levels, points.shape[1]
        self.on = np.c_[points < _ON, points > 1 - _ON, np.zeros((len(points), len(levels)), bool)]
        self.pinned = np.zeros(len(points), bool)
        for corner in corners:
            self._pin(corner)
        for number, level in enumerate(levels):
            self._fit(level, 2 * self.dims + number)

    def _pin(self, corner: np.ndarray) -> None:
        moved = np.where(np.isnan(corner), self.points, corner)
        same_faces = (np.c_[moved < _ON, moved > 1 - _ON] == self.on[:, : 2 * self.dims]).all(1)
        gaps = np.where(
            same_faces & ~self.pinned, np.linalg.norm(moved - self.points, axis=1), np.inf
        )
        near = gaps <= gaps.min() + _ON
        if np.isfinite(gaps.min()) and self._keeps_cells_sound(near, moved):
            self.points[near], self.pinned[near] = moved[near], True

    def _volumes(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.det(points[self.cells[:, 1:]] - points[self.cells[:, :1]])

    def _keeps_cells_sound(self, moving: np.ndarray, moved: np.ndarray) -> bool:
        return not self._squashed(np.where(moving[:, None], moved, self.points)).any()

    def _squashed(self, points: np.ndarray) -> np.ndarray:
        return ~(self._volumes(points) / self._volumes(self.points) > 0.1)

    def _crossings(
        self, level: Level, sign: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges [E, 2] whose ends are on opposite sides, how far along it crosses, and where."""
        edges = edges_in(self.cells).reshape(-1, 2)
        edges = np.unique(edges[sign[edges].prod(1) < 0], axis=0)
        start, way = self.points[edges[:, 0]], np.diff(self.points[edges], axis=1)[:, 0]
        share = np.zeros(len(edges))
        for k in range(1, _BISECTIONS if len(edges) else 0):
            same = np.sign(level(start + (share + 0.5**k)[:, None] * way)) == sign[edges[:, 0]]
            share += same * 0.5**k
        x, shared = start + share[:, None] * way, self.on[edges].all(1)
        # An edge that follows an earlier, curved level is its chord. The crossing belongs on both.
        for number, other in enumerate(self.levels):
            if (both := shared[:, 2 * self.dims + number]).any():
                frozen = shared[both, : self.dims] | shared[both, self.dims : 2 * self.dims]
                at = x[both]
                for _ in range(20):
                    at = level.project(other.project(at, frozen, 1), frozen, 1)
                moved = np.linalg.norm(at - x[both], axis=1)
                is_near = moved < 0.2 * np.linalg.norm(way[both], axis=1)
                x[both] = np.where(is_near[:, None], at, x[both])
        return edges, share, x

    def _snap(self, level: Level, sign: np.ndarray) -> None:
        edges, share, x = self._crossings(level, sign)
        ends, others = np.r_[edges[:, 0], edges[:, 1]], np.r_[edges[:, 1], edges[:, 0]]
        gaps, x = np.r_[share, 1 - share], np.r_[x, x]
        # A vertex moves along an edge only if that keeps it on all that it is on.
        free = (self.on[ends] <= self.on[others]).all(1) & ~self.pinned[ends] & (gaps < _SNAP)
        moved = self.points.copy()
        for i in np.flatnonzero(free)[np.argsort(-gaps[free])]:  # the nearest is written last
            moved[ends[i]] = x[i]
        while (bad := self._squashed(moved)).any():
            moved[self.cells[bad]] = self.points[self.cells[bad]]
        sign[(moved != self.points).any(1)] = 0
        self.points = moved

    def _split(self, edges: np.ndarray, x: np.ndarray) -> None:
        self.cells, parents = split(self.cells, edges, len(self.points))
        self.points, self.on = np.r_[self.points, x], np.r_[self.on, self.on[edges].all(1)]
        self.pinned = np.r_[self.pinned, np.zeros(len(x), bool)]
        self.parents = self.parents[parents]

    def _fit(self, level: Level, column: int) -> None:
        distance = level.distance_and_normal(self.points)[0]
        sign = np.where(np.abs(distance) < _ON, 0, np.sign(level(self.points)))
        self._snap(level, sign)
        edges, _, x = self._crossings(level, sign)
        self._split(edges, x)
        self.on[:, column] = np.r_[sign == 0, np.ones(len(x), bool)]
