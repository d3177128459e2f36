"""Well-shaped triangles for a plane section, whose size grows steadily away from its curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import Delaunay, KDTree

from ..form.case import Case
from .level_sets import Fitted, Level

_GROWTH = 0.55  # of a triangle's size, with its distance from a curve
_APART = 0.8  # of the size there: the least distance between two vertices
_SMOOTHINGS = 4


def _curvature(level: Level, x: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """At points x of a box with these sides."""

    def normal(at: np.ndarray) -> np.ndarray:
        across = level.distance_and_normal(at / sides)[1] / sides
        return across / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300)

    step = 1e-6 * normal(x)[:, ::-1] * [1, -1]
    return (
        np.linalg.norm(normal(x + step) - normal(x - step), axis=1) / 2e-6 * (not level.is_polygon)
    )


def _triangles(x: np.ndarray) -> np.ndarray:
    cells = Delaunay(x).simplices
    sides = x[cells[:, 1:]] - x[cells[:, :1]]
    return cells[np.abs(np.linalg.det(sides)) > 1e-9 * np.abs(sides).max((1, 2)) ** 2]


def thinned(
    fine: Any, case: Case, levels: Sequence[Level], corners: np.ndarray, largest: float, turn: float
) -> Any:
    """A mesh of some of the vertices of one that is much too fine.

    Args:
        largest: the size of a triangle far from any curve.
        turn: the angle by which a curve turns along one edge.
    """
    import skfem

    sides = case.proportions
    fitted = Fitted(fine.p.T / sides, fine.t.T, levels, corners)
    x, sizes = fitted.points * sides, np.full(len(fitted.points), largest)
    for level, is_on in zip(levels, fitted.on.T[4:], strict=True):
        if is_on.any():
            on_curve = turn / _curvature(level, x[is_on], sides).clip(turn / largest, 1e4)
            distances, nearest = KDTree(x[is_on]).query(x)
            sizes = np.minimum(sizes, on_curve[nearest] + _GROWTH * distances)
    # Corners are taken first, then points along the outlines, and then those inside.
    rank = np.where(fitted.pinned, 2, fitted.on.sum(1).clip(max=2))
    tree, is_free, kept = KDTree(x), np.ones(len(x), bool), list[int]()
    for i in np.lexsort((x[:, 1], x[:, 0], (sizes / largest).round(2), -rank)).tolist():
        if is_free[i] or rank[i] == 2:
            kept.append(i)
            near = np.array(tree.query_ball_point(x[i], _APART * sizes[i]))
            is_free[near[(fitted.on[near] <= fitted.on[i]).all(1)]] = False
    x, is_inside = x[kept], rank[kept] == 0
    for _ in range(_SMOOTHINGS):
        cells = _triangles(x)
        sums = [
            np.bincount(cells.ravel(), column.repeat(3), len(x)) for column in x[cells].mean(1).T
        ]
        x[is_inside] = (np.array(sums) / np.bincount(cells.ravel(), minlength=len(x)).clip(1)).T[
            is_inside
        ]
    return skfem.MeshTri(*(np.ascontiguousarray(a.T) for a in (x, _triangles(x))))
