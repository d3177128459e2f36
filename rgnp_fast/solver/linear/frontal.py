"""Sparse LU factors by the multifrontal method, in which LAPACK does nearly all of the work.

In three dimensions that is many times quicker than SuperLU or UMFPACK; see docs/solver.md. Pivots are
sought within a front. One that has no good pivots is left for its parent to eliminate.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from ...ops.extend_add import Front, extend_add
from ..assembly.cell_jacobian import CellJacobian
from .dissection import Ordering

_LEAST_PIVOT = 0.65  # in a matrix whose entries are about 1: the precision to this power
_SHIFT = 1e-18  # stands for a last pivot that is exactly zero
_ALONE = 1e-11  # of its diagonal: a row with no more than this beside it just gives a value
# Every entry of a front starts at this in single precision. Products of the rounding in an empty one would be
# denormal, which takes some processors a hundred times as long.
_BACKGROUND = 1e-12


class _Step(NamedTuple):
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


def _entries(
    lines: Any, start: int, end: int, least: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The line, the index along it and the value of some compressed lines' entries, from index `least` on."""
    span = slice(lines.indptr[start], lines.indptr[end])
    is_new = lines.indices[span] >= least
    numbers = np.arange(start, end).repeat(np.diff(lines.indptr[start : end + 1]))
    return numbers[is_new], lines.indices[span][is_new], lines.data[span][is_new]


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
        self._substitute = get_lapack_funcs("getrs", dtype=self._dtype)
        self._fronts: list[_Step] = []
        numbers = np.unique(ordering.fronts[kept], return_inverse=True)[1]
        self._eliminate(rest[self._free][:, self._free], numbers, cells)

    def _eliminate(self, rows: Any, numbers: np.ndarray, cells: CellJacobian | None) -> None:
        """`numbers` has the front of each free unknown."""
        size, columns = len(numbers), rows.tocsc()
        ends = np.flatnonzero(np.diff(numbers, append=-1)) + 1
        rank = np.full(len(self._diagonal), size)  # a given value has no place in any front
        rank[self._free] = np.arange(size)
        in_cell = np.zeros((0, 1), int) if cells is None else rank[cells.dofs]
        by_first = np.argsort(firsts := in_cell.min(1), kind="stable")
        cells_of = np.split(by_first, np.searchsorted(firsts[by_first], ends))
        waiting: list[list[_Update]] = [[] for _ in ends]
        place, is_used = np.full(size + 1, -1), np.zeros(size + 1, bool)
        for start, end, own_cells, updates in zip(
            [0, *ends.tolist()], ends.tolist(), cells_of, waiting, strict=False
        ):
            row, across, in_rows = _entries(rows, start, end, start)
            column, down, in_columns = _entries(columns, start, end, end)
            for used in (slice(start, end), across, down, in_cell[own_cells]):
                is_used[used] = True
            for update in updates:
                is_used[update.unknowns] = True
            every = np.flatnonzero(is_used[:-1])
            is_used[every], place[every] = False, np.arange(len(every))
            front = self._empty_front(count := int(np.searchsorted(every, end)), len(every) - count)
            is_own = across < end
            front.pivot[place[row[is_own]], place[across[is_own]]] = in_rows[is_own]
            front.beside[place[row[~is_own]], place[across[~is_own]] - count] = in_rows[~is_own]
            front.below[place[down] - count, place[column]] = in_columns
            if cells is not None:
                extend_add(front, cells.values, own_cells, place[in_cell[own_cells]])
            while updates:
                update = updates.pop()
                extend_add(
                    front, update.values[None], np.zeros(1, int), place[update.unknowns][None]
                )
            update = self._step(front, every)
            if count < len(every):
                waiting[numbers[every[count]]].append(update)

    def _empty_front(self, eliminated: int, later: int) -> Front:
        start = _BACKGROUND * (np.finfo(self._dtype).bits == 32)
        sides = eliminated, later
        return Front(*(np.full((m, n), start, self._dtype) for m in sides for n in sides))

    def _step(self, front: Front, unknowns: np.ndarray) -> _Update:
        """Eliminates a front's own unknowns, if that is stable.

        torch does the arithmetic, since on x86 its triangular solves are three times as quick as SciPy's.
        """
        pivot, beside, below, rest = map(torch.from_numpy, front)
        factors, pivots, _ = torch.linalg.lu_factor_ex(pivot.T)
        lu, count = factors.numpy(), len(pivot)
        if not len(rest):
            lu[np.diag_indices(count)] = np.where(lu.diagonal() == 0, _SHIFT, lu.diagonal())
        elif not np.abs(lu.diagonal()).min() > np.finfo(lu.dtype).eps ** _LEAST_PIVOT:
            return _Update(unknowns, np.block([[*front[:2]], [*front[2:]]]))
        else:
            torch.linalg.lu_solve(factors, pivots, below.T, out=below.T)
            rest.addmm_(below, beside, alpha=-1)
        eliminated, later = unknowns[:count], unknowns[count:]
        self._fronts.append(
            _Step(eliminated, later, (lu, pivots.numpy() - 1), front.below, front.beside)
        )
        self.nnz += len(unknowns) ** 2 - len(later) ** 2
        self.products += (len(unknowns) ** 3 - len(later) ** 3) / 3
        return _Update(later, front.rest)

    def _product(self, x: np.ndarray, rows: np.ndarray, trans: str) -> np.ndarray:
        """The matrix or its transpose, times these rows of x alone."""
        part, matrix = np.zeros_like(x), self._matrix
        part[rows] = x[rows]
        # After a first correction, these rows hold only rounding.
        if np.abs(part).max() <= np.finfo(self._dtype).eps * np.abs(x).max():
            return 0 * part
        if isinstance(matrix, CellJacobian):
            return matrix.times(part, transposed=trans != "N")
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
            for eliminated, later, _, below, _ in self._fronts:
                y[later] -= below @ y[eliminated]
            for eliminated, later, lu, _, beside in reversed(self._fronts):
                y[eliminated] = self._substitute(*lu, y[eliminated] - beside @ y[later], trans=1)[0]
        else:
            for eliminated, later, lu, _, beside in self._fronts:
                y[eliminated] = self._substitute(*lu, y[eliminated])[0]
                y[later] -= beside.T @ y[eliminated]
            for eliminated, later, _, below, _ in reversed(self._fronts):
                y[eliminated] -= below.T @ y[later]
        x[self._free] = size * y
        if trans != "N":
            x[self._given] = (
                x[self._given] - self._product(x, self._free, trans)[self._given]
            ) / diagonal
        return x.reshape(b.shape)
