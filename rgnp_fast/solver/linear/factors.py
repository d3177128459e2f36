"""`Factors`: what stands for a matrix's inverse, scaled so that the units of fields and equations do not matter."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import LinearOperator, gmres

from ..assembly.cell_jacobian import CellJacobian

# Up to this many unknowns, LAPACK is quicker than any sparse method.
MOST_DENSE = 64
# This is added to the diagonal of a matrix that is exactly singular.
SHIFT = 1e-15
# A vector that the matrix shrinks to this share of its terms is in its null space.
_SINGULAR = 5e-14


def is_finite(matrix: Any) -> bool:
    if isinstance(matrix, CellJacobian):
        return matrix.is_finite()
    return bool(np.isfinite(matrix.data).all())


def magnitudes(matrix: Any) -> Any:
    """`abs` of a CSR matrix, without the cost of sorting its entries; or of a `CellJacobian`."""
    if isinstance(matrix, CellJacobian):
        return matrix.magnitudes()
    data = matrix.data
    values = np.abs(data.real) + np.abs(data.imag) if np.iscomplexobj(data) else np.abs(data)
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def ruiz_scales(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Factors of the rows and of the columns that bring their sums near 1, by Ruiz's iteration."""
    sizes = magnitudes(matrix)
    transposed, columns = sizes.T, np.ones(matrix.shape[0])
    for _ in range(3):
        rows = 1 / (sizes @ columns + 1e-150)
        columns = 1 / (transposed @ rows + 1e-150)
    if not isinstance(matrix, CellJacobian):
        return rows, columns
    # Factors of like size stay within single precision's range.
    unit = np.sqrt(np.median(rows) / np.median(columns))
    return rows / unit, columns * unit


def _scaled(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    if isinstance(matrix, CellJacobian):
        matrix.scale(rows, columns)
        return matrix
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    data *= columns.take(matrix.indices)
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr), matrix.shape)


def by_gmres(
    times: Callable[[np.ndarray], np.ndarray],
    b: np.ndarray,
    reduction: float,
    restart: int,
    cycles: int,
) -> tuple[np.ndarray, bool]:
    """Solves times(x) = b. It also returns whether the residual fell to `reduction` of what it was."""
    if not np.isfinite(b).all():
        return b, True
    operator = LinearOperator((len(b), len(b)), times, dtype=float)
    x, failed = gmres(operator, b, rtol=reduction, restart=restart, maxiter=cycles)
    return x, not failed


class Factors(ABC):
    """The factors of a real or complex matrix. A subclass solves with the scaled `matrix`.

    Attributes:
        work, entries, nbytes: what large ones took, how many numbers a solve goes through, and what they hold.
    """

    work, entries, nbytes = 0.0, 0, 0

    def __init__(self, matrix: Any, scales: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        self._rows, self._columns = scales or ruiz_scales(matrix)
        self.matrix = _scaled(matrix, self._rows, self._columns)

    @abstractmethod
    def _solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        """With `trans` "T", for the transpose."""

    def solve(self, b: np.ndarray) -> np.ndarray:
        """For one right-hand side [n], or several [n, K]."""
        return (self._columns * self._solve((self._rows * b.T).T).T).T

    def solve_transposed(self, b: np.ndarray) -> np.ndarray:
        return (self._rows * self._solve((self._columns * b.T).T, "T").T).T

    def sizes_of_terms(self, u: np.ndarray) -> np.ndarray:
        """For each row, the sum of its terms' magnitudes at u [n] or [n, K]."""
        return (
            (magnitudes(self.matrix) @ (np.abs(u).T / self._columns).T).T / np.abs(self._rows)
        ).T

    def _null_vector(self, trans: str) -> np.ndarray:
        z = 1 + np.cos(np.arange(len(self._rows)))
        for _ in range(3):
            z = self._solve(z, trans)
            z /= np.abs(z).max()
        return z

    def is_singular(self) -> bool:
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
