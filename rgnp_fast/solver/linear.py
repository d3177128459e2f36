"""Sparse LU factors, scaled so that the units of fields and equations do not matter."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from .budget import Budget
from .unknowns import Unknowns

_DENSE = 64  # unknowns, up to which LAPACK is quicker
_SHIFT = 1e-15  # added to the diagonal of a matrix that is exactly singular
_SINGULAR = (
    5e-14  # a vector that the matrix shrinks to this share of its terms is in its null space
)
_ACCURATE = 1e-9  # the backward error that is accepted without pivoting
_LEAF = 2  # cells, at which dissection stops


def dissection(unknowns: Unknowns) -> np.ndarray | None:
    """An order of elimination: the cells are halved again and again, and the unknowns between two
    halves come after those within them. On a line, SuperLU's own order is as good."""
    mesh = unknowns.mesh
    if mesh.shape.dims < 2:
        return None
    centres, code = mesh.positions, np.zeros(len(mesh), np.int64)
    for _ in range(int(np.log2(max(len(mesh) / _LEAF, 1))) + 2):
        _, group, counts = np.unique(code, return_inverse=True, return_counts=True)
        first, best, upper = counts.cumsum() - counts, np.full(len(counts), np.inf), 0 * code
        for column in centres.T:
            middle = column[np.lexsort((column, group))[first + counts // 2]]
            above = column >= middle[group]
            corners = group[:, None] * (mesh.cells.max() + 1) + mesh.cells
            shared = np.intersect1d(corners[above], corners[~above]) // (mesh.cells.max() + 1)
            share = np.bincount(group, above) / counts
            with np.errstate(all="ignore"):
                cost = (np.bincount(shared, minlength=len(counts)) + 0.1) / (share * (1 - share))
            upper, best = np.where((cost < best)[group], above, upper), np.minimum(cost, best)
        code = 2 * code + upper
    low, high = np.full(unknowns.size, code.max()), np.zeros(unknowns.size, np.int64)
    for start, degree in zip(unknowns.starts, unknowns.degrees, strict=False):
        np.minimum.at(low, start + mesh.numbering(degree), code[:, None])
        np.maximum.at(high, start + mesh.numbering(degree), code[:, None])
    for nodes, cells in mesh.joined(unknowns.degree):
        np.minimum.at(low, nodes, code[cells, None])
        np.maximum.at(high, nodes, code[cells, None])
    span = (1 << np.frexp(low ^ high)[1].astype(np.int64)) - 1
    last = high | span
    last[unknowns.starts[-1] :] = np.iinfo(np.int64).max
    is_multiplier = np.zeros(unknowns.size, bool)
    for f in unknowns.form.multipliers:
        is_multiplier[unknowns.of_field(f)] = True
    return np.lexsort((is_multiplier, span, last))


def _equilibrated(matrix: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """A matrix scaled by Ruiz's iteration, with the factors of its rows and columns."""
    matrix.sum_duplicates()  # the result shares its indices, which a later sort would move
    values = np.abs(matrix.data.real) + (np.abs(matrix.data.imag) if np.iscomplexobj(matrix) else 0)
    sizes = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    transposed, columns = sizes.T, np.ones(matrix.shape[0])
    for _ in range(3):
        rows = 1 / (sizes @ columns + 1e-150)
        columns = 1 / (transposed @ rows + 1e-150)
    data = matrix.data * (np.repeat(rows, np.diff(matrix.indptr)) * columns.take(matrix.indices))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape), rows, columns


class Factors:
    """The LU factors of a real or complex sparse matrix. `order` is a good one in which to eliminate."""

    def __init__(self, matrix: Any, order: np.ndarray | None, budget: Budget) -> None:
        self.matrix, self._rows, self._columns = _equilibrated(matrix)
        self._order, size = None, matrix.shape[0]
        if order is not None:
            self._order, ordered = order, self.matrix[order][:, order]
            for threshold in (1e-6, 0.1):
                self._lu = self._factor(ordered, "NATURAL", threshold)
                wanted = self.matrix @ np.cos(np.arange(size))
                if np.abs(self.matrix @ self._solve(wanted) - wanted).max() < _ACCURATE:
                    break
        else:
            self._lu = self._factor(self.matrix, "COLAMD", 1.0)
        budget.factored(size, self._lu.nnz, np.iscomplexobj(matrix.data))

    @staticmethod
    def _factor(matrix: Any, order: str, threshold: float) -> Any:
        options = {"SymmetricMode": order == "NATURAL", "Equil": False}
        try:
            return splu(matrix.tocsc(), order, threshold, options=options)
        except RuntimeError:
            shifted = matrix + _SHIFT * sparse.eye_array(matrix.shape[0])
            return splu(shifted.tocsc(), "COLAMD", 1.0)

    def _solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        if self._order is None:
            return self._lu.solve(b, trans)
        x = np.empty_like(b)
        x[self._order] = self._lu.solve(b[self._order], trans)
        return x

    def solve(self, b: np.ndarray) -> np.ndarray:
        """For one right-hand side [n], or several [n, K]."""
        return (self._columns * self._solve((self._rows * b.T).T).T).T

    def solve_transposed(self, b: np.ndarray) -> np.ndarray:
        return (self._rows * self._solve((self._columns * b.T).T, "T").T).T

    def _null_vector(self, trans: str) -> np.ndarray:
        z = 1 + np.cos(np.arange(len(self._rows)))
        for _ in range(3):
            z = self._solve(z, trans)
            z /= np.abs(z).max()
        return z

    def is_singular(self) -> bool:
        z = self._null_vector("N")
        terms = (abs(self.matrix) @ np.abs(z)).max()
        return not np.abs(self.matrix @ z).max() > _SINGULAR * terms

    def imbalance(self, b: np.ndarray) -> float:
        """How far b is from a singular matrix's range, from 0 to 1."""
        terms = self._null_vector("T") * self._rows * b
        return abs(terms.sum()) / (np.abs(terms).sum() + 1e-300)


class DenseFactors:
    """The LU factors of a small matrix."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._rows = 1 / (np.abs(matrix).max(1) + 1e-300)
        factor, self._solve = get_lapack_funcs(("getrf", "getrs"), (matrix,))
        self._lu = factor(self._rows[:, None] * matrix)[:2]

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._solve(*self._lu, (self._rows * b.T).T)[0]


def is_small(size: int) -> bool:
    return size <= _DENSE
