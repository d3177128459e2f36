"""An engine integrates the weak form over the cells, and factorises. All else is the same for every one."""

import importlib.util
from typing import Any, Protocol

import numpy as np

from ..errors import InputError
from .assembly import Block, Evaluator, Integrator
from .budget import Budget
from .case import Case
from .cell_jacobian import CellJacobian
from .dissection import Ordering
from .krylov import BlockKrylov
from .linear import Factors
from .unknowns import Unknowns

ENGINES = "auto", "builtin", "ngsolve"


class Solves(Protocol):
    """What stands for a matrix's inverse; see `Factors`."""

    def solve(self, b: np.ndarray) -> np.ndarray: ...
    def sizes_of_terms(self, u: np.ndarray) -> np.ndarray: ...
    def is_singular(self) -> bool: ...
    def imbalance(self, b: np.ndarray) -> float: ...


class Engine:
    """The built-in one."""

    leaves_in_cells = True  # it takes a large Jacobian as a `CellJacobian`

    def integrator(self, unknowns: Unknowns, case: Case, inside: Block) -> Integrator:
        """What integrates the terms of the block over all of the cells, and of any other."""
        return Evaluator

    def factors(self, matrix: Any, ordering: Ordering | None, budget: Budget) -> Solves:
        if isinstance(matrix, CellJacobian) and ordering is not None and ordering.is_too_large:
            return BlockKrylov(matrix, ordering, budget)
        return Factors(matrix, ordering, budget)


def engine_named(name: Any) -> Engine:
    """With "auto" it is the built-in one, which is as quick on small problems and quicker on large ones."""
    if name not in ENGINES:
        raise InputError(f'engine must be "auto", "builtin" or "ngsolve", not {name!r:.40}')
    if name != "ngsolve":
        return Engine()
    if importlib.util.find_spec("ngsolve") is None:
        raise InputError('engine = "ngsolve" needs NGSolve, which `pip install ".[ngsolve]"` adds')
    from .ngsolve_engine import NGSolveEngine

    return NGSolveEngine()
