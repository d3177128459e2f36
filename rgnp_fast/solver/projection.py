"""Projects the discrete equations of a steady problem on some modes.

The tests are the modes, times an inner product and the inverse of the Jacobian at one case. So at that
case the result is the best in that inner product, and nearby it is stable: for a saddle point, a gauge and
a given value alike. For diffusion it is close to Galerkin's method.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..errors import SolverError
from ..problem.terms import FieldTerm
from ..symbolic.graph import Expr, ordered, symbols
from ..symbolic.variables import PARAMETER, depends_on
from .assembly.assembly import Assembly, Block, Term
from .assembly.discrete import Discrete
from .budget import Budget
from .form.case import Case
from .form.slopes import constant_part
from .grid import Grid
from .linear.solvers import BuiltIn

_MOST_NUMBERS = 4e7  # in the tables of the modes at the quadrature's points


class ProjectedTerms(NamedTuple):
    """Some terms that change with the parameters or the fields, at their quadrature's Q points."""

    terms: list[Expr]
    read: list[Expr]  # their symbols for the fields' values and slopes
    given: list[Expr]  # their symbols for what is known at each point, such as a normal
    tables: dict[str, np.ndarray]  # as a basis's `QuadratureTerms` holds them


class ProjectedEquations(NamedTuple):
    """matrix c + load + the sum of the terms = 0, for the modes' coefficients c."""

    matrix: np.ndarray
    load: np.ndarray
    groups: list[ProjectedTerms]


def _is_fixed(term: Term) -> bool:
    """Whether it is linear and free of the parameters, so that it can be summed once and for all."""
    is_linear = constant_part(term.expression, None) is not None
    return is_linear and not depends_on(PARAMETER, term.expression)


def _inner_product(system: Discrete, scales: np.ndarray, shares: np.ndarray) -> Any:
    """That of H1, or of L2 for a multiplier, with each field over its typical variation."""
    unknowns, form, expressions = system.unknowns, system.form, {}
    for f, first in enumerate(unknowns.starts[:-1]):
        for axes in [(), *((axis,) for axis in form.space if f not in form.multipliers)]:
            expressions[FieldTerm(f, axes)] = (
                scales[first] ** 2 / shares[first] * FieldTerm(f, axes).symbol
            )
    block = unknowns.block(system.interior, unknowns.tested(system.interior, expressions))
    assembly = Assembly(system.case, [block], sparse.eye_array(unknowns.size, format="csr"))
    of_numbers = np.r_[np.zeros(unknowns.starts[-1]), scales[unknowns.starts[-1] :] ** 2]
    jacobian = assembly.jacobians(assembly.at_rest(of_numbers)).by_value
    return jacobian + sparse.diags_array(of_numbers)


class Projection:
    """What the projections of one problem on one grid share.

    Args:
        params, state: one case, and its solution.
        scales: [unknowns], one over each one's typical variation, times the root of its weight.
    """

    def __init__(
        self, grid: Grid, params: np.ndarray, state: np.ndarray, scales: np.ndarray
    ) -> None:
        form, mesh, degree = grid.unknowns.form, grid.unknowns.mesh, grid.unknowns.degree
        system = Discrete(form, case := Case(form.pde, params), mesh, degree)
        self._whole = whole = system.assembly
        jacobian = whole.jacobians(whole.at_rest(state)).by_value
        self._factors = BuiltIn(system.unknowns).factorise(jacobian, Budget())
        self._product = _inner_product(system, scales, grid.shares)
        fixed, changing = (
            [
                replace(b, terms=[t for t in b.terms if _is_fixed(t) == is_fixed])
                for b in whole.blocks
            ]
            for is_fixed in (True, False)
        )
        self._fixed = Assembly(case, fixed, whole.combine)
        self._blocks = [block for block in changing if block.terms]

    @staticmethod
    def _terms(block: Block, modes: np.ndarray, tests: np.ndarray) -> ProjectedTerms:
        """For modes [unknowns, R + 1], of which the last is the offsets, and tests [rows of the terms, R]."""
        roots, shape = [term.expression for term in block.terms], block.weights.shape
        read = [s for s in symbols(roots) if s in block.inputs]
        given = [node for node in ordered(roots) if node in block.fixed]
        if (len(read) + len(roots)) * block.weights.size * tests.shape[1] > _MOST_NUMBERS:
            raise SolverError("its projected equations are too large to hold")

        def flat(tables: list[np.ndarray], *last: int) -> np.ndarray:
            whole = [np.broadcast_to(table, (*shape, *last)) for table in tables]
            return np.array(whole, float).reshape(len(tables), block.weights.size, *last)

        inputs = [block.inputs[s] for s in read]
        reads = flat([values @ modes[dofs] for dofs, values, _ in inputs], modes.shape[1])
        weighted = [t.tests @ tests[t.rows] * block.weights[..., None] for t in block.terms]
        tables = {
            "x": flat(list(np.moveaxis(block.x, 2, 0))),
            "given": flat([block.fixed[s] for s in given]),
            "reads": reads[..., :-1],
            "offsets": reads[..., -1],
            "tests": flat(weighted, tests.shape[1]),
        }
        return ProjectedTerms(roots, read, given, tables)

    def onto(self, modes: np.ndarray, offsets: np.ndarray) -> ProjectedEquations:
        """For a state that is the offsets [unknowns] plus a combination of the modes [unknowns, R]."""
        tests = self._factors.solve_transposed(self._product @ modes)
        tests = np.linalg.solve(modes.T @ (self._product @ modes), tests.T).T
        at_offsets, by_row = self._fixed.at_rest(offsets), self._whole.combine.T @ tests
        return ProjectedEquations(
            tests.T @ (self._fixed.jacobians(at_offsets).by_value @ modes),
            tests.T @ self._fixed.residual(at_offsets)[:, 0],
            [self._terms(block, np.c_[modes, offsets], by_row) for block in self._blocks],
        )
