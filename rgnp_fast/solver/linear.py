"""Sparse LU factors, scaled so that the units of fields and equations do not matter."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import LinearOperator, gmres, splu

from .budget import Budget
from .cell_jacobian import CellJacobian
from .dissection import Ordering
from .frontal import FrontalLU

_DENSE = 64  # unknowns, up to which LAPACK is quicker
_SHIFT = 1e-15  # added to the diagonal of a matrix that is exactly singular
_SINGULAR = (
    5e-14  # a vector that the matrix shrinks to this share of its terms is in its null space
)
_ACCURATE = 1e-9  # the backward error that is accepted without pivoting
# The most of an error that each correction in single precision may leave. A singular matrix can pass the first few.
_CONTRACTS = 0.0, 0.01, 0.03, 0.15
_REDUCTION, _MOST_ITERATIONS = 1e-4, 40  # of GMRES on such factors, in one solve
_FRONTAL_FROM = 150_000  # entries of a matrix, below which SuperLU is quicker


def is_finite(matrix: Any) -> bool:
    return (
        matrix.is_finite()
        if isinstance(matrix, CellJacobian)
        else bool(np.isfinite(matrix.data).all())
    )


def magnitudes(matrix: Any) -> Any:
    """`abs` of a CSR matrix, without the cost of sorting its entries; or of a `CellJacobian`."""
    if isinstance(matrix, CellJacobian):
        return matrix.magnitudes()
    data = matrix.data
    values = np.abs(data.real) + np.abs(data.imag) if np.iscomplexobj(data) else np.abs(data)
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def equilibrated(matrix: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """A matrix scaled by Ruiz's iteration, with the factors of its rows and columns."""
    sizes = magnitudes(matrix)
    transposed, columns = sizes.T, np.ones(matrix.shape[0])
    for _ in range(3):
        rows = 1 / (sizes @ columns + 1e-150)
        columns = 1 / (transposed @ rows + 1e-150)
    if isinstance(matrix, CellJacobian):
        unit = np.sqrt(
            np.median(rows) / np.median(columns)
        )  # to stay within single precision's range
        matrix.scale(rows := rows / unit, columns := columns * unit)
        return matrix, rows, columns
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    data *= columns.take(matrix.indices)
    return (
        sparse.csr_array((data, matrix.indices.copy(), matrix.indptr), matrix.shape),
        rows,
        columns,
    )


def term_sizes(matrix: Any, rows: np.ndarray, columns: np.ndarray, u: np.ndarray) -> np.ndarray:
    """For each row of an `equilibrated` matrix, the sum of its terms' magnitudes at u [n] or [n, K]."""
    return ((magnitudes(matrix) @ (np.abs(u).T / columns).T).T / rows).T


class Factors:
    """The LU factors of a real or complex sparse matrix.

    Those of a `CellJacobian`, which they overwrite, are in single precision if that is enough for an
    iteration to converge quickly. A slender part has a few modes of bending that it gets wrong; for linear
    equations GMRES then mends those, which costs far less than double precision.
    """

    def __init__(self, matrix: Any, ordering: Ordering | None, budget: Budget) -> None:
        self.matrix, self._rows, self._columns = equilibrated(matrix)
        self._order: np.ndarray | None = None
        self._lu: Any = None
        self._budget, self._needs_gmres = budget, False
        self._factorise(ordering, budget)

    def _factorise(self, ordering: Ordering | None, budget: Budget) -> None:
        matrix, size = self.matrix, self.matrix.shape[0]
        if isinstance(matrix, CellJacobian):
            assert ordering is not None
            self._lu = FrontalLU(matrix, ordering)
            budget.factored_in_fronts(
                matrix.values.size / 4,
                self._lu.nnz,
                self._lu.products,
                0.5 + np.iscomplexobj(matrix.values),
            )
            if self._contracts():
                return
            self._needs_gmres = matrix.product is not None
            if self._needs_gmres and self._contracts():
                return
            self._needs_gmres = False
            del self._lu, matrix.values
            self.matrix, self._rows, self._columns = equilibrated(matrix := matrix.exact())
        if ordering is not None and matrix.nnz > _FRONTAL_FROM:
            self._lu = FrontalLU(self.matrix, ordering)
            cost = 1 + 2 * np.iscomplexobj(matrix.data)
            budget.factored_in_fronts(matrix.nnz, self._lu.nnz, self._lu.products, cost)
            return
        if ordering is not None:
            self._order = order = ordering.order
            ordered = self.matrix[order][:, order]
            for threshold in (1e-6, 0.1):
                self._lu = self._factor(ordered, "NATURAL", threshold)
                wanted = self.matrix @ np.cos(np.arange(size))
                if np.abs(self.matrix @ self._solve(wanted) - wanted).max() < _ACCURATE:
                    break
        else:
            self._lu = self._factor(self.matrix, "COLAMD", 1.0)
        budget.factored(size, self._lu.nnz, np.iscomplexobj(matrix.data))

    def _contracts(self) -> bool:
        """Whether corrections on these factors converge quickly. They cannot if the matrix is singular."""
        error = (1 + np.cos(np.arange(len(self._rows)))).astype(self.matrix.rest.dtype)
        for allowed in _CONTRACTS:
            error /= np.linalg.norm(error)
            error -= self._solve(self._times(error))
            if np.linalg.norm(error) < allowed:
                return True
        return False

    def _times(self, x: np.ndarray) -> np.ndarray:
        """The product of a `CellJacobian`, as accurately as it is to be had."""
        exact = self.matrix.product
        return self.matrix @ x if exact is None else self._rows * exact(self._columns * x)

    def _by_gmres(self, b: np.ndarray) -> np.ndarray:
        def preconditioned(x: np.ndarray) -> np.ndarray:
            self._budget.spend(1e-9 * self._lu.nnz)
            return self._lu.solve(self._times(x))

        if not np.isfinite(first := self._lu.solve(b)).all():
            return first
        operator = LinearOperator(self.matrix.shape, preconditioned, dtype=float)
        return gmres(operator, first, rtol=_REDUCTION, restart=_MOST_ITERATIONS, maxiter=1)[0]

    @staticmethod
    def _factor(matrix: Any, order: str, threshold: float) -> Any:
        options = {"SymmetricMode": order == "NATURAL", "Equil": False}
        try:
            return splu(matrix.tocsc(), order, threshold, options=options)
        except RuntimeError:
            shifted = matrix + _SHIFT * sparse.eye_array(matrix.shape[0])
            return splu(shifted.tocsc(), "COLAMD", 1.0)

    def _solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        if self._needs_gmres and trans == "N":
            return np.apply_along_axis(self._by_gmres, 0, b)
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

    def sizes_of_terms(self, u: np.ndarray) -> np.ndarray:
        return term_sizes(self.matrix, self._rows, self._columns, u)

    def _null_vector(self, trans: str) -> np.ndarray:
        z = 1 + np.cos(np.arange(len(self._rows)))
        for _ in range(3):
            z = self._solve(z, trans)
            z /= np.abs(z).max()
        return z

    def is_singular(self) -> bool:
        if isinstance(self.matrix, CellJacobian):  # or its corrections would not have converged
            return False
        z = self._null_vector("N")
        terms = (magnitudes(self.matrix) @ np.abs(z)).max()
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
