"""Sparse factors by the multifrontal method, in which LAPACK does nearly all of the work.

In three dimensions that is many times quicker than SuperLU or UMFPACK; see docs/solver.md.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ...ops.extend_add import Front, extend_add
from ..assembly.cell_jacobian import CellJacobian
from .dissection import Ordering, merged_sets

_LEAST_PIVOT = 0.65  # in a matrix whose entries are about 1: the precision to this power
_SHIFT = 1e-18  # stands for a last pivot that is exactly zero
# Every entry of a front starts at this in single precision. Products of the rounding in an empty one would be
# denormal, which takes some processors a hundred times as long.
_BACKGROUND = 1e-12
_FIRST = np.zeros(1, np.int64)


class NotPositive(ArithmeticError):
    """A symmetric matrix has no Cholesky factors, at least in this precision."""


class _Update(NamedTuple):
    """What a front leaves for its parent."""

    unknowns: np.ndarray
    values: np.ndarray


def _by_front(firsts: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    """For each front, the numbers of the things whose first unknown it has."""
    order = np.argsort(firsts, kind="stable")
    return np.split(order, np.searchsorted(firsts[order], ends))


class Frontal(ABC):
    """The factors of the part of a scaled matrix, sparse or a `CellJacobian`, that an ordering has the unknowns of.

    Attributes:
        nnz, products: the entries of the factors, and the multiplications that they took.
    """

    is_symmetric: ClassVar[bool]  # only the lower triangle is read

    def __init__(self, matrix: Any, ordering: Ordering) -> None:
        cells = matrix if isinstance(matrix, CellJacobian) else None
        self.unknowns, self.nnz, self.products = ordering.order, 0, 0.0
        self.dtype = matrix.dtype if cells is None else cells.values.dtype
        size = len(self.unknowns)
        rank = np.full(matrix.shape[0], size)  # any other unknown has no place in a front
        rank[self.unknowns] = np.arange(size)
        entries = (matrix if cells is None else cells.rest).tocoo()
        rows, columns = rank[entries.row], rank[entries.col]
        is_read = (rows < size) & (columns <= (rows if self.is_symmetric else size - 1))
        rows, columns, values = rows[is_read], columns[is_read], entries.data[is_read]
        in_cell = np.zeros((0, 1), int) if cells is None else rank[cells.dofs]
        ends = np.flatnonzero(np.diff(ordering.fronts, append=-1)) + 1
        shares = _by_front(np.minimum(rows, columns), ends), _by_front(in_cell.min(1), ends)
        waiting: list[list[_Update]] = [[] for _ in ends]
        place = np.full(size + 1, -1)
        for start, end, own_entries, own_cells, updates in zip(
            [0, *ends.tolist()], ends.tolist(), *shares, waiting, strict=False
        ):
            row, column, of_cells = rows[own_entries], columns[own_entries], in_cell[own_cells]
            touched = [np.arange(start, end), np.maximum(row, column), of_cells.ravel(), [size]]
            every = merged_sets(touched + [update.unknowns for update in updates])[:-1]
            place[every], count = np.arange(len(every)), int(every.searchsorted(end))
            front = self._empty_front(count, len(every) - count)
            if len(own_entries):
                self._enter(front, place[row], place[column], values[own_entries])
            if cells is not None and len(own_cells):
                extend_add(front, cells.values, own_cells, place[of_cells])
            while updates:
                update = updates.pop()
                extend_add(front, update.values[None], _FIRST, place[update.unknowns][None])
            update = self._eliminate(front, every)
            if count < len(every):
                waiting[ordering.fronts[every[count]]].append(update)

    def _empty_front(self, own: int, later: int) -> Front:
        start = _BACKGROUND * (self.dtype in (np.float32, np.complex64))
        pivot, below, rest = (
            np.full(s, start, self.dtype) for s in ((own, own), (later, own), (later, later))
        )
        beside = None if self.is_symmetric else np.full((own, later), start, self.dtype)
        return Front(pivot, beside, below, rest)

    @staticmethod
    def _enter(front: Front, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        count = len(front.pivot)
        is_below, is_beside = rows >= count, columns >= count
        is_within = ~(is_below | is_beside)
        front.pivot[rows[is_within], columns[is_within]] = values[is_within]
        front.below[rows[is_below] - count, columns[is_below]] = values[is_below]
        if front.beside is not None:
            front.beside[rows[is_beside], columns[is_beside] - count] = values[is_beside]

    def _count(self, own: int, later: int) -> None:
        self.nnz += ((own + later) ** 2 - later**2) // (1 + self.is_symmetric)
        self.products += ((own + later) ** 3 - later**3) / 3 / (1 + self.is_symmetric)

    @abstractmethod
    def _eliminate(self, front: Front, unknowns: np.ndarray) -> _Update:
        """Eliminates a front's own unknowns. LAPACK sees each of its arrays transposed."""

    @abstractmethod
    def _substitute(self, y: np.ndarray, transposed: bool) -> None:
        """Solves in place, for y [unknowns, K]."""

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For right-hand sides [unknowns, K], in the order of `unknowns`."""
        size = np.abs(b).max(0, initial=1e-300)  # single precision has a narrow range
        self._substitute(y := (b / size).astype(self.dtype), transposed)
        return size * y


class FrontalCholesky(Frontal):
    """For a real, symmetric matrix. Raises `NotPositive`."""

    is_symmetric = True

    def __init__(self, matrix: Any, ordering: Ordering) -> None:
        like = np.zeros(0, matrix.values.dtype if isinstance(matrix, CellJacobian) else float)
        self._potrf = get_lapack_funcs("potrf", (like,))
        self._trsm, self._trsv, self._syrk = get_blas_funcs(("trsm", "trsv", "syrk"), (like,))
        self._steps: list[tuple[slice, np.ndarray, np.ndarray, np.ndarray]] = []
        super().__init__(matrix, ordering)

    def _eliminate(self, front: Front, unknowns: np.ndarray) -> _Update:
        (pivot, _, below, rest), count = front, len(front.pivot)
        root, failed = self._potrf(pivot.T, clean=False, overwrite_a=True)
        if failed:
            raise NotPositive
        if len(rest):
            self._trsm(1, root, below.T, trans_a=True, overwrite_b=True)
            self._syrk(-1, below.T, 1, rest.T, trans=True, overwrite_c=True)
        own, later = slice(unknowns[0], unknowns[0] + count), unknowns[count:]
        self._steps.append((own, later, root, below))
        self._count(count, len(later))
        return _Update(later, rest)

    def _substitute(self, y: np.ndarray, transposed: bool) -> None:
        if y.shape[1] == 1:
            y, triangular = y[:, 0], lambda root, b, trans: self._trsv(root, b, trans=trans)
        else:
            triangular = lambda root, b, trans: self._trsm(1, root, b, trans_a=trans)  # noqa: E731
        for own, later, root, below in self._steps:
            y[own] = part = triangular(root, y[own], 1)
            y[later] -= below @ part
        for own, later, root, below in reversed(self._steps):
            y[own] = triangular(root, y[own] - below.T @ y[later], 0)


class _Step(NamedTuple):
    """One dense step of elimination."""

    own: np.ndarray  # the unknowns that it eliminates
    later: np.ndarray  # those that they are coupled to
    lu: tuple[np.ndarray, np.ndarray]  # of the transpose of A[own, own], with its pivots
    below: np.ndarray  # A[later, own] A[own, own]^-1
    beside: np.ndarray  # A[own, later]


class FrontalLU(Frontal):
    """For any matrix. Pivots are sought within a front, and one that has no good pivots is left to its parent."""

    is_symmetric = False

    def __init__(self, matrix: Any, ordering: Ordering) -> None:
        like = matrix.values if isinstance(matrix, CellJacobian) else matrix.data
        self._getrf, self._getrs = get_lapack_funcs(("getrf", "getrs"), (like,))
        self._gemm, self._steps = get_blas_funcs("gemm", (like,)), list[_Step]()
        self._least_pivot = np.finfo(like.dtype).eps ** _LEAST_PIVOT
        super().__init__(matrix, ordering)

    def _eliminate(self, front: Front, unknowns: np.ndarray) -> _Update:
        (pivot, beside, below, rest), count = front, len(front.pivot)
        assert beside is not None
        lu, pivots, _ = self._getrf(pivot.T)
        if not len(rest):
            lu[np.diag_indices(count)] = np.where(lu.diagonal() == 0, _SHIFT, lu.diagonal())
        elif not np.abs(lu.diagonal()).min() > self._least_pivot:
            return _Update(unknowns, np.block([[pivot, beside], [below, rest]]))
        else:
            self._getrs(lu, pivots, below.T, overwrite_b=True)
            self._gemm(-1, beside.T, below.T, 1, rest.T, overwrite_c=True)
        own, later = unknowns[:count], unknowns[count:]
        self._steps.append(_Step(own, later, (lu, pivots), below, beside))
        self._count(count, len(later))
        return _Update(later, rest)

    def _substitute(self, y: np.ndarray, transposed: bool) -> None:
        y = y[:, 0] if y.shape[1] == 1 else y
        if transposed:
            for own, later, lu, _, beside in self._steps:
                y[own] = self._getrs(*lu, y[own])[0]
                y[later] -= beside.T @ y[own]
            for own, later, _, below, _ in reversed(self._steps):
                y[own] -= below.T @ y[later]
            return
        for own, later, _, below, _ in self._steps:
            y[later] -= below @ y[own]
        for own, later, lu, _, beside in reversed(self._steps):
            y[own] = self._getrs(*lu, y[own] - beside @ y[later], trans=1)[0]
