"""Factors by SuperLU, and by our own fronts in double or single precision."""

import contextlib
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..assembly.cell_jacobian import CellJacobian
from ..budget import Budget, work_of_fronts
from .acceleration import accelerated
from .dissection import Ordering
from .factors import SHIFT, Factors, magnitudes, ruiz_scales
from .frontal import Frontal, FrontalCholesky, FrontalLU, NotPositive
from .structure import Structure, structure_of

# The backward error that is accepted from factors with hardly any pivoting.
_ACCURATE = 1e-9
# Factors in single precision will do if they recover a vector to this share, in at most so many iterations.
_RECOVERED, _MOST_ITERATIONS = 1e-3, 12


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


def _scales(matrix: Any, structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Those of the rows and the columns. A symmetric group stays so, and gets a diagonal of ones."""
    diagonal, is_given, groups = structure
    if any(group.weights is None for group in groups):
        rows, columns = ruiz_scales(matrix)
    else:
        rows, columns = np.ones((2, len(diagonal)))
        rows[is_given] = 1 / np.abs(diagonal[is_given])
    for has, weights in groups:
        if weights is not None:
            columns[has] = (weights * diagonal[has].real) ** -0.5
            rows[has] = weights * columns[has]
    return rows, columns


class FrontalFactors(Factors):
    """Those of a large matrix, group by group: Cholesky's where it is symmetric and positive, and else LU.

    A `CellJacobian` is overwritten.

    Args:
        fields: a number for each unknown.
    """

    def __init__(self, matrix: Any, ordering: Ordering, fields: np.ndarray, budget: Budget) -> None:
        structure = structure_of(matrix, fields)
        super().__init__(matrix, _scales(matrix, structure))
        self._is_given = structure.is_given
        self._diagonal = (self._rows * structure.diagonal * self._columns)[self._is_given, None]
        # Each group's factors, and its coupling to what comes before it.
        self._groups: list[tuple[Frontal, Any]] = []
        is_in_cells, is_earlier = isinstance(matrix, CellJacobian), self._is_given.copy()
        self.work = work_of_fronts(matrix.values.size / 4 if is_in_cells else matrix.nnz)
        budget.spend(self.work)
        for has, weights in structure.groups:
            fronts = self._factorised(ordering.only(has), weights is not None)
            self._groups.append((fronts, self._part(has, is_earlier)))
            is_earlier = is_earlier | has
            cost = fronts.dtype.itemsize / 8 * (1.5 if fronts.dtype.kind == "c" else 1)
            self.work += (work := work_of_fronts(0, fronts.nnz, fronts.products, cost))
            budget.spend(work)
        self.entries = sum(fronts.nnz * (1 + fronts.is_symmetric) for fronts, _ in self._groups)
        self.nbytes = sum(fronts.nnz * fronts.dtype.itemsize for fronts, _ in self._groups)
        self.nbytes += matrix.values.nbytes if is_in_cells else matrix.data.nbytes

    @property
    def is_positive(self) -> bool:
        return all(fronts.is_symmetric for fronts, _ in self._groups)

    def _factorised(self, ordering: Ordering, is_symmetric: bool) -> Frontal:
        if is_symmetric:
            with contextlib.suppress(NotPositive):
                return FrontalCholesky(self.matrix, ordering)
        return FrontalLU(self.matrix, ordering)

    def _part(self, rows: np.ndarray, columns: np.ndarray) -> Any:
        """The matrix, with zeros outside these rows and columns."""
        if isinstance(self.matrix, CellJacobian):
            return self.matrix.part(rows, columns)
        return sparse.diags_array(1.0 * rows) @ self.matrix @ sparse.diags_array(1.0 * columns)

    def _solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        x = b.reshape(len(b), -1).astype(np.result_type(b, self._diagonal))
        if trans == "N":
            x[self._is_given] /= self._diagonal
            for fronts, coupling in self._groups:
                x[fronts.unknowns] = fronts.solve((x - coupling @ x)[fronts.unknowns])
        else:
            for fronts, coupling in reversed(self._groups):
                x[fronts.unknowns] = fronts.solve(x[fronts.unknowns], transposed=True)
                x -= coupling.T @ x
            x[self._is_given] /= self._diagonal
        return x.reshape(b.shape)


class SingleFactors(FrontalFactors):
    """Those of a `CellJacobian` in single precision, which they then let go of.

    A slender part has a few modes of bending that they get wrong. An accelerated iteration mends those, which
    costs far less than double precision.

    Attributes:
        will_do: that iteration converges quickly. It cannot if the matrix is singular.
    """

    def __init__(
        self, matrix: CellJacobian, ordering: Ordering, fields: np.ndarray, budget: Budget
    ) -> None:
        super().__init__(matrix, ordering, fields, budget)
        self.will_do = self._recovers(matrix, budget)
        self._is_own = fields[:, None] == np.arange(fields.max() + 1)
        # For each row, the sum of its entries' magnitudes in each field. One field needs none.
        self._sums = np.zeros(self._is_own.shape)
        if self._is_own.shape[1] > 1:
            self._sums = magnitudes(matrix) @ (self._is_own / self._columns[:, None])
        self.matrix, self.nbytes = None, self.nbytes - matrix.values.nbytes

    def _recovers(self, matrix: CellJacobian, budget: Budget) -> bool:
        """Solves for zero from an error, of which no iteration can remove a part in the null space."""
        error = 1 + np.cos(np.arange(len(self._rows)) ** 2)[:, None] / 4
        error += np.linspace(0, 1, len(error))[:, None]
        error = (error * ~self._is_given[:, None]).astype(self._diagonal.dtype)

        def correction(x: np.ndarray) -> np.ndarray:
            budget.substituted(self.entries)
            if matrix.product is None:
                return -self._solve(matrix @ x)
            return -self._solve(self._rows * matrix.product(self._columns * x[:, 0]))[:, None]

        unit = np.full((1, 1), 1 / np.linalg.norm(error))
        if matrix.product is None:  # what uses these iterates on them with no acceleration
            for _ in range(_MOST_ITERATIONS // 3):
                if unit * np.linalg.norm(error := error + correction(error)) < _RECOVERED:
                    return True
            return False
        left = accelerated(correction, error, lambda _: unit, _RECOVERED / 3, _MOST_ITERATIONS).x
        return bool(unit * np.linalg.norm(left) < _RECOVERED)

    def sizes_of_terms(self, u: np.ndarray) -> np.ndarray:
        """As if each field had its mean size everywhere."""
        means = (
            self._is_own.T @ np.abs(u).reshape(len(u), -1) / self._is_own.sum(0).clip(1)[:, None]
        )
        return (self._sums @ means / np.abs(self._rows)[:, None]).reshape(u.shape)

    def is_singular(self) -> bool:
        return False
