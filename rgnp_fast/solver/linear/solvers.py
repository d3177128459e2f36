"""`LinearSolver`: analyses one pattern of unknowns, and factorises the matrices that have it."""

from abc import ABC, abstractmethod
from importlib.util import find_spec
from typing import Any, ClassVar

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

    def factorise(self, matrix: Any, budget: Budget) -> Factors:
        if (ordering := dissection(self.unknowns)) is None:
            return SuperLUFactors(matrix, None, budget)
        if isinstance(matrix, CellJacobian):
            if is_too_large_to_factorise(self.unknowns):
                return BlockKrylov(matrix, ordering, budget)
            if (single := SingleFactors(matrix, ordering, budget)).will_do:
                return single
            del single, matrix.values  # there may be no room for both precisions
            matrix = matrix.exact()
        kind = FrontalFactors if matrix.nnz > _FRONTAL_FROM else SuperLUFactors
        return kind(matrix, ordering, budget)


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
