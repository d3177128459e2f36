"""`LinearSolver`: analyses one pattern of unknowns, and factorises the matrices that have it."""

import math
from abc import ABC, abstractmethod
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np

from ...errors import InputError
from ...forward.settings import ENGINES
from ..assembly.cell_jacobian import CellJacobian
from ..assembly.unknowns import Unknowns
from ..budget import Budget
from .direct import FrontalFactors, SingleFactors, SuperLUFactors
from .dissection import dissection
from .factors import Factors
from .krylov import BlockKrylov
from .memory import is_too_large_to_factorise

# With fewer entries in a matrix than this, SuperLU is quicker than our fronts.
_FRONTAL_FROM = 150_000


class LinearSolver(ABC):
    """Solves the linear systems in one set of unknowns. The setting `engine` chooses the subclass."""

    takes_cell_jacobians: ClassVar[bool] = False

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns

    @abstractmethod
    def factorise(self, matrix: Any, budget: Budget) -> Factors: ...


class BuiltIn(LinearSolver):
    """Nested dissection, and whichever factors suit the matrix's size."""

    takes_cell_jacobians = True

    @property
    def _fields(self) -> np.ndarray:
        """That of each unknown. The single numbers count as one more."""
        return np.searchsorted(self.unknowns.starts, np.arange(self.unknowns.size), "right") - 1

    def is_positive(self, matrix: CellJacobian) -> bool:
        """Whether each group of its fields is symmetric and positive. It is overwritten."""
        ordering, budget = dissection(self.unknowns), Budget(most_work=math.inf)
        if ordering is None or is_too_large_to_factorise(self.unknowns):
            return False
        return FrontalFactors(matrix, ordering, self._fields, budget).is_positive

    def factorise(self, matrix: Any, budget: Budget) -> Factors:
        if (ordering := dissection(self.unknowns)) is None:
            return SuperLUFactors(matrix, None, budget)
        if not isinstance(matrix, CellJacobian) and matrix.nnz <= _FRONTAL_FROM:
            return SuperLUFactors(matrix, ordering, budget)
        if isinstance(matrix, CellJacobian) and matrix.values.real.dtype == np.float32:
            if is_too_large_to_factorise(self.unknowns):
                return BlockKrylov(matrix, ordering, budget)
            if (single := SingleFactors(matrix, ordering, self._fields, budget)).will_do:
                return single
            del single, matrix.values  # there may be no room for both precisions
            matrix = matrix.exact()
        return FrontalFactors(matrix, ordering, self._fields, budget)


class Umfpack(LinearSolver):
    """NGSolve's direct solver."""

    def factorise(self, matrix: Any, budget: Budget) -> Factors:
        from .umfpack import UmfpackFactors

        return UmfpackFactors(matrix, budget)


def linear_solver_named(engine: Any) -> type[LinearSolver]:
    """With "auto" it is the built-in one, which is as quick on small problems and quicker on large ones."""
    if engine not in ENGINES:
        raise InputError(f'engine must be "auto", "builtin" or "ngsolve", not {engine!r:.40}')
    if engine == "ngsolve" and find_spec("ngsolve") is None:
        raise InputError('engine = "ngsolve" needs NGSolve, which `pip install ".[ngsolve]"` adds')
    return Umfpack if engine == "ngsolve" else BuiltIn
