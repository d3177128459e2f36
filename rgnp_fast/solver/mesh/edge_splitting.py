"""Refines tetrahedra by splitting chosen edges.

Near a sharp edge of a part, or the rim of a support, a field is steep across it and smooth along it. Splitting
only the edges along which it is hard to follow gives long, thin cells there, and so far fewer.
"""

import numpy as np
from scipy.special import comb

from ...geometry.elements import Shape
from ...geometry.meshes.cell_kinds import edges_of
from .mesh import worst

_CUTS = np.array([0.15, 0.5, 0.85])  # where an edge may be split
_LOPSIDED = 9.0  # the ratio of squared curvatures at its ends, from which it is split near one


def edges_in(cells: np.ndarray) -> np.ndarray:
    """The cells' edges, [C, edges of a cell, 2], with the lower vertex first."""
    return np.sort(cells[:, edges_of(cells.shape[1] - 1)], 2)


def split(cells: np.ndarray, edges: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells once edges [E, 2] have the new vertices from `first` on; and the cell that each was part of.

    Every cell splits its edges from the last of those to the first, so that neighbours agree.
    """
    parents, keys = np.arange(len(cells)), edges @ [1 << 31, 1]
    order = keys.argsort()
    while len(keys):
        cell_keys = edges_in(cells) @ [1 << 31, 1]
        numbers = order[np.searchsorted(keys, cell_keys, sorter=order).clip(max=len(keys) - 1)]
        numbers = np.where(keys[numbers] == cell_keys, numbers, -1)
        if not len(rows := np.flatnonzero(numbers.max(1) >= 0)):
            break
        (a, b) = edges_of(cells.shape[1] - 1)[numbers[rows].argmax(1)].T
        vertex = first + numbers[rows].max(1)
        cells, halves = cells.copy(), cells[rows]
        cells[rows, a], halves[np.arange(len(rows)), b] = vertex, vertex
        cells, parents = np.r_[cells, halves], np.r_[parents, parents[rows]]
    return cells, parents


def roughness(shape: Shape, degree: int, nodal: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """[C, edges * cuts]: a field's squared highest term over each edge's length, under the cut that suits it.

    `nodal` [C, nodes, K] are its values, and `corners` [C, vertices, dims] those of the cells.
    """
    ends = shape.vertices[edges_of(shape.dims)]
    steps = np.linspace(0, 1, degree + 1)[:, None]
    values = shape.values(degree, (1 - steps) * ends[:, :1] + steps * ends[:, 1:]) @ nodal[:, None]
    weights = (-1.0) ** np.arange(degree + 1) * comb(degree, np.arange(degree + 1))
    highest = np.square(weights @ values).sum(2)
    highest /= np.square(np.diff(corners[:, edges_of(shape.dims)], axis=2)).sum((2, 3))
    bends = np.square(np.diff(values, min(2, degree), 2)).sum(3)
    first, last = bends[..., 0], bends[..., -1]
    cut = 1 + (last > _LOPSIDED * first) - 1 * (first > _LOPSIDED * last)
    return (highest[..., None] * (cut[..., None] == np.arange(len(_CUTS)))).reshape(len(nodal), -1)


def refined(
    points: np.ndarray, cells: np.ndarray, need: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Splits the edges that hold this share of the need, which is laid out as `roughness` is."""
    ends = cells[:, edges_of(cells.shape[1] - 1)].reshape(-1, 2)
    need = need.reshape(len(ends), -1)
    need = np.where(ends[:, :1] < ends[:, 1:], need, need[:, ::-1])
    edges, numbers, around = np.unique(
        np.sort(ends, 1), axis=0, return_inverse=True, return_counts=True
    )
    sums = np.stack([np.bincount(numbers.ravel(), column) for column in need.T], 1)
    marked = np.flatnonzero(worst(sums.sum(1), share, around))
    return _cut(points, cells, edges[marked], _CUTS[sums[marked].argmax(1)])


def graded(
    points: np.ndarray, cells: np.ndarray, singular: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Adds a thin layer of cells around these vertices, by cutting all the edges that leave them alike."""
    edges = np.unique(edges_in(cells).reshape(-1, 2), axis=0)
    is_singular = np.isin(edges, singular)
    leaves = is_singular.sum(1) == 1
    return _cut(points, cells, edges[leaves], np.where(is_singular[leaves, 0], _CUTS[0], _CUTS[-1]))


def _cut(
    points: np.ndarray, cells: np.ndarray, edges: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Splits edges at these shares of their way, the longest first."""
    start, way = points[edges[:, 0]], np.diff(points[edges], axis=1)[:, 0]
    order = np.linalg.norm(way, axis=1).argsort()
    return np.r_[points, (start + shares[:, None] * way)[order]], split(
        cells, edges[order], len(points)
    )[0]


def halved_around(
    points: np.ndarray, cells: np.ndarray, cell: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cuts in the middle every edge that touches this cell."""
    edges = np.unique(edges_in(cells).reshape(-1, 2), axis=0)
    edges = edges[np.isin(edges, cells[cell]).any(1)]
    return _cut(points, cells, edges, np.full(len(edges), 0.5))
