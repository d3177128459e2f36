"""Shape functions in a solid, as tables on the reference cell and factors that belong to each cell.

Written out, their slopes would take a number for each cell, point, node and axis. Kept apart, every sum over
nodes or points is one large matrix product with a table that all of the cells share.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_IN_CACHE = 1 << 17  # numbers


class Factored:
    """The shape functions, or one of their slopes, at the same Q reference points in each of C cells.

    Args:
        tables: [1 + dims, Q, nodes], their values and then their slopes in the reference cell.
        factors: by the number of a table, what multiplies it, [C or 1, Q or 1].
    """

    def __init__(self, tables: np.ndarray, factors: Mapping[int, np.ndarray]) -> None:
        self.tables, self.factors = tables, factors

    def written_out(self) -> np.ndarray:
        """[C or 1, Q, nodes]"""
        return np.asarray(sum(f[..., None] * self.tables[k] for k, f in self.factors.items()))

    def __matmul__(self, nodal: np.ndarray) -> np.ndarray:
        return at_points([self], nodal)[0]


Shapes = np.ndarray | Factored


def written_out(shapes: Shapes) -> np.ndarray:
    return shapes.written_out() if isinstance(shapes, Factored) else shapes


def _used(shapes: Sequence[Factored]) -> list[int]:
    return sorted({k for shape in shapes for k in shape.factors})


def _sum(parts: Sequence[np.ndarray]) -> np.ndarray:
    return sum(parts[1:], parts[0])


def at_points(shapes: Sequence[Factored], nodal: np.ndarray) -> list[np.ndarray]:
    """The values [C, Q, K] that each gives for nodal values [C, nodes, K]. They share their tables."""
    (cells, nodes, count), tables = nodal.shape, shapes[0].tables
    rows = nodal.transpose(2, 0, 1).reshape(-1, nodes)
    read = {k: (rows @ tables[k].T).reshape(count, cells, -1) for k in _used(shapes)}
    return [
        _sum([factor * read[k] for k, factor in shape.factors.items()]).transpose(1, 2, 0)
        for shape in shapes
    ]


def integrated(shapes: Sequence[Factored], values: Sequence[np.ndarray]) -> np.ndarray:
    """[C, nodes, K]: the sum over the points of each one times its weighted values [C, Q, K]."""
    (cells, points, count), tables, parts = values[0].shape, shapes[0].tables, []
    for k in _used(shapes):
        pairs = zip(shapes, values, strict=True)
        terms = [
            shape.factors[k] * v.transpose(2, 0, 1) for shape, v in pairs if k in shape.factors
        ]
        parts.append(_sum(terms).reshape(-1, points) @ tables[k])
    return _sum(parts).reshape(count, cells, -1).transpose(1, 2, 0)


def cell_matrices(
    products: Sequence[tuple[Factored, Any, Factored]], weights: np.ndarray, dtype: type
) -> np.ndarray:
    """[C, m, n]: the sum over the points [C, Q] of some products of tests, a factor, and trials."""
    tests, factors, trials = zip(*products, strict=True)
    rows, columns, (cells, points) = _used(tests), _used(trials), weights.shape
    between: np.ndarray = np.zeros((len(rows), len(columns), cells, points), dtype)
    for test, factor, trial in zip(tests, factors, trials, strict=True):
        weighted = factor * weights
        for i, left in test.factors.items():
            scaled = left * weighted
            for j, right in trial.factors.items():
                between[rows.index(i), columns.index(j)] += scaled * right
    by_point: np.ndarray = np.ascontiguousarray(trials[0].tables[columns].swapaxes(0, 1), dtype)
    by_node: np.ndarray = np.ascontiguousarray(tests[0].tables[rows].T, dtype)
    height, width = len(by_node), by_point.shape[2]
    matrices: np.ndarray = np.empty((cells, height, width), dtype)
    for first in range(0, cells, step := max(4, _IN_CACHE // (points * len(rows) * width))):
        some = between[:, :, first : first + step].transpose(3, 0, 2, 1)
        half = (some.reshape(points, -1, len(columns)) @ by_point).reshape(points * len(rows), -1)
        whole = by_node.reshape(height, -1) @ half
        matrices[first : first + step] = whole.reshape(height, -1, width).swapaxes(0, 1)
    return matrices
