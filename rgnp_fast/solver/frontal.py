"""Sparse LU factors by the multifrontal method, in which LAPACK does nearly all of the work.

In three dimensions that is many times quicker than SuperLU or UMFPACK; see docs/solver.md. Pivots are
sought within a front. One that has no good pivots is left for its parent to eliminate.
"""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from threadpoolctl import threadpool_limits

from .cell_jacobian import CellJacobian
from .dissection import Ordering

_LEAST_PIVOT = 0.65  # in a matrix whose entries are about 1: the precision to this power
_SHIFT = 1e-18  # stands for a last pivot that is exactly zero
_ALONE = 1e-11  # of its diagonal: a row with no more than this beside it just gives a value
_LONG_RUN = 12  # neighbouring columns, on average, from which they are added as slices
_THREADED = 20_000  # unknowns, from which LAPACK takes as many threads as torch has
_ROWS_AT_ONCE = 128


class _Front(NamedTuple):
    """One dense step of elimination."""

    own: np.ndarray  # the unknowns that it eliminates
    later: np.ndarray  # those that they are coupled to
    lu: tuple[np.ndarray, np.ndarray]  # of the transpose of A[own, own], with its pivots
    below: np.ndarray  # A[later, own] A[own, own]^-1
    beside: np.ndarray  # A[own, later]


class _Update(NamedTuple):
    """What a front leaves for its parent."""

    unknowns: np.ndarray
    values: np.ndarray


def _add(front: np.ndarray, at: np.ndarray, values: np.ndarray) -> None:
    """Adds values to these rows and columns. Only the last, which is spare, may be among them twice."""
    starts = np.flatnonzero(np.diff(at, prepend=-2) != 1)
    if len(at) > _LONG_RUN * len(starts):
        for a, b in zip(starts.tolist(), [*starts[1:].tolist(), len(at)], strict=True):
            front[at, at[a] : at[a] + b - a] += values[:, a:b]
        return
    for first in range(0, len(at), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        flat = (at[rows, None] * len(front) + at).ravel()
        np.add.at(front.reshape(-1), flat, values[rows].ravel())


class FrontalLU:
    """The factors of a scaled CSR matrix, real or complex, or of a `CellJacobian`.

    Attributes:
        nnz, products: the entries of the factors, and the multiplications that they took.
    """

    def __init__(self, matrix: Any, ordering: Ordering) -> None:
        cells = matrix if isinstance(matrix, CellJacobian) else None
        ones, rest = np.ones(matrix.shape[0]), matrix if cells is None else cells.rest
        self._matrix, self._diagonal, self.nnz, self.products = matrix, rest.diagonal(), 0, 0.0
        sizes = (
            sparse.csr_array((np.abs(rest.data), rest.indices, rest.indptr), rest.shape) @ ones
            if cells is None
            else cells.times(ones, True)
        )
        is_given = sizes < (1 + _ALONE) * np.abs(self._diagonal)
        kept = ~is_given[ordering.order]
        self._free, self._given = ordering.order[kept], np.flatnonzero(is_given)
        self._dtype = rest.dtype if cells is None else cells.values.dtype
        self._factor, self._substitute = get_lapack_funcs(("getrf", "getrs"), dtype=self._dtype)
        self._fronts: list[_Front] = []
        numbers = np.unique(ordering.fronts[kept], return_inverse=True)[1]
        waiting: list[list[_Update]] = [[] for _ in range(numbers.max(initial=-1) + 1)]
        if cells is not None:
            rank = np.full(len(ones), len(numbers))  # a given value goes to a spare row and column
            rank[self._free] = np.arange(len(numbers))
            for update in map(_Update, rank[cells.dofs], cells.values):
                if (first := update.unknowns.min()) < len(numbers):
                    waiting[numbers[first]].append(update)
        with (
            threadpool_limits(torch.get_num_threads(), "blas")
            if len(numbers) > _THREADED
            else nullcontext()
        ):
            self._eliminate(rest[self._free][:, self._free], numbers, waiting)

    def _eliminate(self, rows: Any, numbers: np.ndarray, waiting: list[list[_Update]]) -> None:
        columns, place = rows.tocsc(), np.zeros(len(numbers) + 1, np.intp)
        ends = np.flatnonzero(np.diff(numbers, append=-1)) + 1
        space, is_used = np.zeros(0, self._dtype), np.zeros(len(numbers) + 1, bool)
        for number, (start, end) in enumerate(zip(np.r_[0, ends], ends, strict=False)):
            entries = []
            for lines, least in ((rows, start), (columns, end)):
                span = slice(lines.indptr[start], lines.indptr[end])
                is_new = lines.indices[span] >= least
                own = np.arange(start, end).repeat(np.diff(lines.indptr[start : end + 1]))
                entries.append((own[is_new], lines.indices[span][is_new], lines.data[span][is_new]))
                is_used[entries[-1][1]] = True
            is_used[start:end] = True
            for update in waiting[number]:
                is_used[update.unknowns] = True
            every = np.flatnonzero(is_used[:-1])
            is_used[every], place[every] = False, np.arange(size := len(every))
            place[-1], width = size, size + 1
            space = space if len(space) >= width**2 else np.empty(width**2, self._dtype)
            front = space[: width**2].reshape(width, width)
            front.fill(0)
            for target, (own, other, values) in zip((front, front.T), entries, strict=True):
                target[place[own], place[other]] = values
            while waiting[number]:
                update = waiting[number].pop()
                _add(front, place[update.unknowns], update.values)
            count = int(np.searchsorted(every, end))
            update = self._step(front[:size, :size], every, count)
            if count < size:
                waiting[numbers[every[count]]].append(update)

    def _step(self, front: np.ndarray, unknowns: np.ndarray, count: int) -> _Update:
        """Eliminates the first `count` unknowns of a front, if that is stable."""
        own, later = slice(count), slice(count, None)
        lu, pivots, _ = self._factor(front[own, own].copy().T, overwrite_a=True)
        if count == len(front):
            lu[np.diag_indices(count)] = np.where(lu.diagonal() == 0, _SHIFT, lu.diagonal())
        elif not np.abs(lu.diagonal()).min() > np.finfo(front.dtype).eps ** _LEAST_PIVOT:
            return _Update(unknowns, front.copy())
        below, beside, rest = (
            front[part].copy() for part in ((later, own), (own, later), (later, later))
        )
        if len(rest):
            below = self._substitute(lu, pivots, below.T, overwrite_b=True)[0].T
            product = get_blas_funcs("gemm", (rest,))
            rest = product(-1, beside.T, below.T, 1, rest.T, overwrite_c=True).T
        self._fronts.append(_Front(unknowns[own], unknowns[later], (lu, pivots), below, beside))
        self.nnz += len(front) ** 2 - len(rest) ** 2
        self.products += (len(front) ** 3 - len(rest) ** 3) / 3
        return _Update(unknowns[later], rest)

    def _product(self, x: np.ndarray, rows: np.ndarray, trans: str) -> np.ndarray:
        """The matrix or its transpose, times these rows of x alone."""
        part, matrix = np.zeros_like(x), self._matrix
        part[rows] = x[rows]
        if (
            np.abs(part).max() <= np.finfo(self._dtype).eps * np.abs(x).max()
        ):  # as after a first correction
            return 0 * part
        if isinstance(matrix, CellJacobian):
            return np.stack([matrix.times(own, transposed=trans != "N") for own in part.T], 1)
        return (matrix if trans == "N" else matrix.T) @ part

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        """For one right-hand side [n], or several [n, K]. With `trans` "T", for the transpose."""
        x = b.reshape(len(b), -1).astype(self._diagonal.dtype)
        diagonal, y = self._diagonal[self._given, None], x[self._free]
        if trans == "N":
            x[self._given] /= diagonal
            y -= self._product(x, self._given, trans)[self._free]
        size = np.abs(y).max(0, initial=1e-300)  # single precision has a narrow range
        y = (y / size).astype(self._dtype)
        if trans == "N":
            for own, later, _, below, _ in self._fronts:
                y[later] -= below @ y[own]
            for own, later, lu, _, beside in reversed(self._fronts):
                y[own] = self._substitute(*lu, y[own] - beside @ y[later], trans=1)[0]
        else:
            for own, later, lu, _, beside in self._fronts:
                y[own] = self._substitute(*lu, y[own])[0]
                y[later] -= beside.T @ y[own]
            for own, later, _, below, _ in reversed(self._fronts):
                y[own] -= below.T @ y[later]
        x[self._free] = size * y
        if trans != "N":
            x[self._given] = (
                x[self._given] - self._product(x, self._free, trans)[self._given]
            ) / diagonal
        return x.reshape(b.shape)
