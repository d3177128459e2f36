"""A large Jacobian that is left as one dense matrix for each cell, at first in single precision.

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


def _chunks(values: np.ndarray) -> list[slice]:
    step = max(1, _AT_ONCE // max(values[:1].size, 1))
    return [slice(first, first + step) for first in range(0, len(values), step)]


def _gathered(rows: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """[size, K]: the sums of values [C, m, K] by their rows [C, m]."""
    sums = np.zeros((values.shape[2], size), np.result_type(values, float))
    for column, parts in zip(sums, np.moveaxis(values, 2, 0), strict=True):
        np.add.at(column, rows.ravel(), parts.astype(sums.dtype).ravel())
    return sums.T


def _product(
    rows: np.ndarray, values: np.ndarray, columns: np.ndarray, x: np.ndarray, of_sizes: bool = False
) -> np.ndarray:
    """The sum of some cells' matrices [C, m, n], or of their magnitudes, times x [size] or [size, K]."""
    dtype = values.real.dtype if of_sizes else values.dtype
    given = x.reshape(len(x), -1)[columns]
    unit = np.abs(given).max((0, 1), initial=1e-300)  # single precision has a narrow range
    given, products = (given / unit).astype(dtype), np.empty((*rows.shape, len(unit)), dtype)
    for some in _chunks(values):
        products[some] = (np.abs(values[some]) if of_sizes else values[some]) @ given[some]
    return (unit * _gathered(rows, products, len(x))).reshape(x.shape)


class CellJacobian:
    """The sum of the cells' matrices, and of a sparse one for the boundary.

    Args:
        dofs, values: each cell's unknowns [C, n], and its matrix [C, n, n].
    """

    spans: list[slice]  # of each field, among a cell's unknowns
    is_taken: np.ndarray  # the rows that a condition has taken from the cells
    exact: Callable[[], "CellJacobian"]  # gives the same in double precision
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
        exact: Callable[[], "CellJacobian"],
        dtype: type,
    ) -> "CellJacobian":
        """From each field's unknowns [C, nodes]. `is_free` is False for a row that a condition has taken."""
        every, ends = np.concatenate(dofs, 1), np.cumsum([block.shape[1] for block in dofs])
        spans = {
            block[0, 0]: slice(end - block.shape[1], end)
            for block, end in zip(dofs, ends, strict=True)
        }
        jacobian = cls(every, np.zeros((*every.shape, every.shape[1]), dtype), rest)
        for _, rows, columns, values in pieces:
            jacobian.values[:, spans[rows[0, 0]], spans[columns[0, 0]]] += values
        jacobian.values[~is_free[every]] = 0
        jacobian.spans, jacobian.exact, jacobian.is_taken = list(spans.values()), exact, ~is_free
        return jacobian

    def plus(self, factor: complex, other: "CellJacobian") -> "CellJacobian":
        """A new one: this, and a multiple of another on the same cells."""
        values = other.values * (factor if isinstance(factor, complex) else float(factor))
        values += self.values
        total = CellJacobian(self.dofs, values, self.rest + other.rest * factor)
        total.spans, total.is_taken = self.spans, self.is_taken
        total.exact = lambda: self.exact().plus(factor, other.exact())
        return total

    def diagonal(self) -> np.ndarray:
        in_cells = _gathered(self.dofs, self.values.diagonal(0, 1, 2)[..., None], self.shape[0])
        return in_cells[:, 0] + self.rest.diagonal()

    def part(self, rows: np.ndarray, columns: np.ndarray) -> LinearOperator:
        """A copy with zeros outside these rows and columns, that holds only what is needed."""
        in_rows, in_columns = rows[self.dofs], columns[self.dofs]
        cells = np.flatnonzero(in_rows.any(1) & in_columns.any(1))
        down, across = (np.flatnonzero(each[cells].any(0)) for each in (in_rows, in_columns))
        values = self.values[np.ix_(cells, down, across)]
        values *= in_rows[cells][:, down, None] & in_columns[cells][:, None, across]
        to, of = self.dofs[cells][:, down], self.dofs[cells][:, across]
        rest = sparse.diags_array(1.0 * rows) @ self.rest @ sparse.diags_array(1.0 * columns)

        def times(x: np.ndarray) -> np.ndarray:
            return _product(to, values, of, x) + rest @ x

        def transposed(x: np.ndarray) -> np.ndarray:
            return (_product(of, values.swapaxes(1, 2), to, x.conj()) + rest.T @ x.conj()).conj()

        return LinearOperator(self.shape, times, transposed, times, self.rest.dtype, transposed)

    def times(self, x: np.ndarray, of_sizes: bool = False, transposed: bool = False) -> np.ndarray:
        """Its product with x [n] or [n, K]; or that of its entries' magnitudes, or of its transpose."""
        values = self.values.swapaxes(1, 2) if transposed else self.values
        rest = abs(self.rest) if of_sizes else self.rest
        in_cells = _product(self.dofs, values, self.dofs, x, of_sizes)
        return in_cells + (rest.T if transposed else rest) @ x

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.times(x)

    def magnitudes(self) -> LinearOperator:
        times = partial(self.times, of_sizes=True)
        return LinearOperator(self.shape, times, partial(times, transposed=True), times, float)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.times(np.ones(self.shape[0]))).all())

    def scale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Multiplies its rows and its columns by these."""
        by_row, by_column = (
            factors.astype(self.values.real.dtype)[self.dofs] for factors in (rows, columns)
        )
        for some in _chunks(self.values):
            self.values[some] *= by_row[some, :, None] * by_column[some, None]
        self.rest = (sparse.diags_array(rows) @ self.rest @ sparse.diags_array(columns)).tocsr()
