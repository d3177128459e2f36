"""A large Jacobian that is left as one dense matrix for each cell, in single precision.

Summing those into a sparse matrix would take longer than factorising them, and several times the memory.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

_AT_ONCE = 1 << 18  # entries


class CellMatrices(NamedTuple):
    """A dense piece of a Jacobian for each of C cells."""

    of_rate: bool
    rows: np.ndarray  # [C, m]
    columns: np.ndarray  # [C, n]
    values: np.ndarray  # [C, m, n]


class CellJacobian:
    """The sum of the cells' matrices, and of a sparse one for the boundary.

    Args:
        dofs, values: each cell's unknowns [C, n], and its matrix [C, n, n].
    """

    spans: list[slice]  # of each field, among a cell's unknowns
    exact: Callable[[], Any]  # gives the whole as a sparse matrix, in double precision
    # Its product with a vector in double precision, before any scaling, if the equations are linear.
    product: Callable[[np.ndarray], np.ndarray] | None = None

    def __init__(self, dofs: np.ndarray, values: np.ndarray, rest: Any) -> None:
        self.dofs, self.values, self.rest, self.shape = dofs, values, rest, rest.shape

    @classmethod
    def of(
        cls,
        dofs: Sequence[np.ndarray],
        pieces: Sequence[CellMatrices],
        is_free: np.ndarray,
        rest: Any,
        exact: Callable[[], Any],
    ) -> "CellJacobian":
        """From each field's unknowns [C, nodes]. `is_free` is False for a row that a condition has taken."""
        every, ends = np.concatenate(dofs, 1), np.cumsum([block.shape[1] for block in dofs])
        spans = {
            block[0, 0]: slice(end - block.shape[1], end)
            for block, end in zip(dofs, ends, strict=True)
        }
        jacobian = cls(every, np.zeros((*every.shape, every.shape[1]), np.float32), rest)
        for _, rows, columns, values in pieces:
            jacobian.values[:, spans[rows[0, 0]], spans[columns[0, 0]]] += values
        jacobian.values[~is_free[every]] = 0
        jacobian.spans, jacobian.exact = list(spans.values()), exact
        return jacobian

    def plus(self, factor: complex, other: "CellJacobian") -> "CellJacobian":
        """A new one: this, and a multiple of another on the same cells."""
        single = np.complex64 if isinstance(factor, complex) else np.float32
        values = other.values * single(factor)
        values += self.values
        total = CellJacobian(self.dofs, values, self.rest + other.rest * factor)
        total.spans, total.exact = self.spans, lambda: self.exact() + other.exact() * factor
        return total

    def _chunks(self) -> list[slice]:
        step = max(1, _AT_ONCE // self.values[0].size)
        return [slice(first, first + step) for first in range(0, len(self.dofs), step)]

    def times(self, x: np.ndarray, of_sizes: bool = False, transposed: bool = False) -> np.ndarray:
        """Its product with x [n] or [n, K]; or that of its entries' magnitudes, or of its transpose."""
        unit, is_complex = np.abs(x).max(0) + 1e-300, self.values.dtype.kind == "c" and not of_sizes
        scaled = (x / unit).astype(np.complex64 if is_complex else np.float32)
        local = scaled.reshape(len(x), -1)[self.dofs]
        for some in self._chunks():
            values = np.abs(self.values[some]) if of_sizes else self.values[some]
            local[some] = (values.swapaxes(1, 2) if transposed else values) @ local[some]
        rest = abs(self.rest) if of_sizes else self.rest
        product = np.zeros((local.shape[2], len(x)), np.result_type(local, float))
        for column, parts in zip(product, np.moveaxis(local, 2, 0), strict=True):
            np.add.at(column, self.dofs.ravel(), parts.ravel().astype(product.dtype))
        return unit * product.T.reshape(x.shape) + (rest.T if transposed else rest) @ x

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.times(x)

    def magnitudes(self) -> LinearOperator:
        times = partial(self.times, of_sizes=True)
        return LinearOperator(self.shape, times, partial(times, transposed=True), times, float)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.times(np.ones(self.shape[0]), True)).all())

    def scale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Multiplies its rows and its columns by these."""
        by_row, by_column = (factors.astype(np.float32)[self.dofs] for factors in (rows, columns))
        for some in self._chunks():
            self.values[some] *= by_row[some, :, None] * by_column[some, None]
        self.rest = (sparse.diags_array(rows) @ self.rest @ sparse.diags_array(columns)).tocsr()
