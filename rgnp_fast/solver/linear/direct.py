"""LU factors by SuperLU, and by our own fronts in double or single precision."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..assembly.cell_jacobian import CellJacobian
from ..budget import Budget
from .dissection import Ordering
from .factors import SHIFT, Factors, by_gmres
from .frontal import FrontalLU

# The backward error that is accepted from factors with hardly any pivoting.
_ACCURATE = 1e-9
# The most of an error that each correction in single precision may leave. A singular matrix can pass the first few.
_CONTRACTS = 0.0, 0.01, 0.03, 0.15
# GMRES on single-precision factors reduces the residual by this much, in at most so many iterations.
_REDUCTION, _MOST_ITERATIONS = 1e-4, 40


def _superlu(matrix: Any, order: str, threshold: float) -> Any:
    options = {"SymmetricMode": order == "NATURAL", "Equil": False}
    try:
        return splu(matrix.tocsc(), order, threshold, options=options)
    except RuntimeError:
        return splu((matrix + SHIFT * sparse.eye_array(matrix.shape[0])).tocsc(), "COLAMD", 1.0)


class SuperLUFactors(Factors):
    """Those of a small sparse matrix, in the given order or else in SuperLU's own."""

    def __init__(self, matrix: Any, ordering: Ordering | None, budget: Budget) -> None:
        super().__init__(matrix)
        self._order = slice(None) if ordering is None else ordering.order
        if ordering is None:
            self._lu = _superlu(self.matrix, "COLAMD", 1.0)
        else:
            ordered = self.matrix[self._order][:, self._order]
            b = self.matrix @ np.cos(np.arange(matrix.shape[0]))
            for threshold in (1e-6, 0.1):
                self._lu = _superlu(ordered, "NATURAL", threshold)
                if np.abs(self.matrix @ self._solve(b) - b).max() < _ACCURATE:
                    break
        budget.factored(matrix.shape[0], self._lu.nnz, np.iscomplexobj(matrix.data))

    def _solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        x = self._lu.solve(b[self._order], trans)
        x[self._order] = x.copy()
        return x


class FrontalFactors(Factors):
    """Those of a large sparse matrix."""

    def __init__(self, matrix: Any, ordering: Ordering, budget: Budget) -> None:
        super().__init__(matrix)
        self._lu, cost = FrontalLU(self.matrix, ordering), 1 + 2 * np.iscomplexobj(matrix.data)
        budget.factored_in_fronts(matrix.nnz, self._lu.nnz, self._lu.products, cost)

    def _solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        return self._lu.solve(b, trans)


class SingleFactors(Factors):
    """Those of a `CellJacobian`, which they overwrite, in single precision.

    A slender part has a few modes of bending that they get wrong. For linear equations GMRES then mends those,
    which costs far less than double precision.

    Attributes:
        will_do: corrections on them converge quickly. They cannot if the matrix is singular.
    """

    def __init__(self, matrix: CellJacobian, ordering: Ordering, budget: Budget) -> None:
        super().__init__(matrix)
        self._lu, self._budget, self._needs_gmres = FrontalLU(matrix, ordering), budget, False
        cost = 0.5 + np.iscomplexobj(matrix.values)
        budget.factored_in_fronts(matrix.values.size / 4, self._lu.nnz, self._lu.products, cost)
        self.will_do = self._contracts()
        if not self.will_do and matrix.product is not None:
            self._needs_gmres = True
            self.will_do = self._contracts()

    def _contracts(self) -> bool:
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

        return by_gmres(preconditioned, self._lu.solve(b), _REDUCTION, _MOST_ITERATIONS, 1)[0]

    def _solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        if self._needs_gmres and trans == "N":
            return np.apply_along_axis(self._by_gmres, 0, b)
        return self._lu.solve(b, trans)
