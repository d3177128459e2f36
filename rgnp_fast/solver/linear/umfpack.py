"""LU factors by UMFPACK, as NGSolve ships it."""

import math
from typing import Any

import ngsolve
import numpy as np
from scipy import sparse

from ..budget import Budget
from .factors import SHIFT, Factors


class UmfpackFactors(Factors):
    """A complex matrix is given to it as a real one of twice the size."""

    def __init__(self, matrix: Any, budget: Budget) -> None:
        super().__init__(matrix)
        self._is_complex, size = np.iscomplexobj(matrix.data), matrix.shape[0]
        # Each inverse is kept with its matrix, which it does not own.
        self._inverses = {"N": self._factorised(self.matrix)}
        budget.factored(size, int(matrix.nnz * math.log2(size) / 2), self._is_complex)

    def _factorised(self, matrix: Any) -> tuple[Any, Any]:
        if self._is_complex:
            matrix = sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        entries = (matrix + SHIFT * sparse.eye_array(matrix.shape[0])).tocoo()
        given = ngsolve.la.SparseMatrixd.CreateFromCOO(
            entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), *entries.shape
        )
        return given.Inverse(inverse="umfpack"), given

    def _solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        if trans not in self._inverses:
            self._inverses[trans] = self._factorised(self.matrix.T)
        inverse, columns = self._inverses[trans][0], b.reshape(len(b), -1)
        columns = np.r_[columns.real, columns.imag] if self._is_complex else columns.astype(float)
        given, solution = inverse.CreateRowVector(), inverse.CreateColVector()
        for column in columns.T:
            given.FV().NumPy()[:] = column
            inverse.Mult(given, solution)
            column[:] = solution.FV().NumPy()
        if self._is_complex:
            columns = columns[: len(b)] + 1j * columns[len(b) :]
        return columns.reshape(b.shape)
