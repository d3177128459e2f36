"""Projects the discrete equations of a steady problem on the modes of its solved cases.

The tests are the modes, times an inner product and the inverse of the Jacobian at one case. So at that
case the result is the best in that inner product, and nearby it is stable: for a saddle point, a gauge and
a given value alike. For diffusion it is close to Galerkin's method.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..basis.modes import Modes
from ..basis.projected import Projected
from ..basis.terms import GIVEN, READ, QuadratureTerms
from ..errors import SolverError
from ..problem.priors import Priors
from ..problem.terms import FieldTerm
from ..solver.assembly import Assembly, Block, Term, constant_part
from ..solver.budget import Budget
from ..solver.discrete import Discrete
from ..solver.dissection import dissection
from ..solver.linear import Factors
from ..symbolic.graph import Expr, ordered, substitute, symbol, symbols
from ..symbolic.variables import PARAMETER, depends_on
from .snapshots import SLOPE_WEIGHT, Snapshots

_MOST_NUMBERS = 4e7  # in the tables of the modes at the quadrature's points


def _is_fixed(term: Term) -> bool:
    """Whether it is linear and free of the parameters, so that it can be summed once and for all."""
    return constant_part(term.expression, None) is not None and not depends_on(
        PARAMETER, term.expression
    )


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
    return assembly.jacobians(assembly.at_rest(of_numbers)).by_value + sparse.diags_array(
        of_numbers
    )


class Projector:
    """Holds what the projections of one problem on one mesh share.

    Args:
        system, state: a case's discrete equations, and their solution.
    """

    def __init__(self, system: Discrete, state: np.ndarray, snapshots: Snapshots) -> None:
        self.system, self.snapshots, whole = system, snapshots, system.assembly
        jacobian = whole.jacobians(whole.at_rest(state)).by_value
        self._factors = Factors(jacobian, dissection(system.unknowns), Budget())
        self._product = _inner_product(system, snapshots.scales, snapshots.grid.shares)
        parted = [
            Block(
                b.x, b.weights, b.inputs, [t for t in b.terms if _is_fixed(t) == is_fixed], b.fixed
            )
            for is_fixed in (True, False)
            for b in whole.blocks
        ]
        self._fixed = Assembly(system.case, parted[: len(whole.blocks)], whole.combine)
        self._blocks = [block for block in parted[len(whole.blocks) :] if block.terms]

    def _terms(self, block: Block, modes: np.ndarray, tests: np.ndarray) -> QuadratureTerms:
        """For modes [unknowns, R], and tests [rows of the terms, R]."""
        roots, shape = [term.expression for term in block.terms], block.weights.shape
        read = [s for s in symbols(roots) if s in block.inputs]
        given = [node for node in ordered(roots) if node in block.fixed]
        if (len(read) + len(roots)) * block.weights.size * modes.shape[1] > _MOST_NUMBERS:
            raise SolverError("its projected equations are too large to hold")
        names: dict[Expr, Any] = {s: symbol(READ, i) for i, s in enumerate(read)}
        names |= {s: symbol(GIVEN, i) for i, s in enumerate(given)}
        with_offsets = np.c_[modes, self.snapshots.offsets]

        def flat(tables: list[np.ndarray], *last: int) -> np.ndarray:
            whole = [np.broadcast_to(table, (*shape, *last)) for table in tables]
            return np.array(whole, float).reshape(len(tables), block.weights.size, *last)

        reads = [block.inputs[s].values @ with_offsets[block.inputs[s].dofs] for s in read]
        tables = flat(reads, with_offsets.shape[1])
        weighted = [
            term.tests @ tests[term.rows] * block.weights[..., None] for term in block.terms
        ]
        return QuadratureTerms(
            substitute(roots, names),
            len(self.system.case.params),
            x=flat(list(np.moveaxis(block.x, 2, 0))),
            given=flat([block.fixed[s] for s in given]),
            reads=tables[..., :-1],
            offsets=tables[..., -1],
            tests=flat(weighted, modes.shape[1]),
        )

    def projected(self, priors: Priors, most: int | None = None) -> tuple[Modes, Projected]:
        """The largest modes of the cases so far, and the equations for their coefficients."""
        snapshots, cores = self.snapshots, self.snapshots.cores()[:, :, 0, 0]
        weighted = cores / np.linalg.norm(cores[:, :1], axis=2, keepdims=True).clip(1e-100)
        weighted[:, 1:] *= SLOPE_WEIGHT
        directions = np.linalg.svd(weighted.reshape(-1, cores.shape[2]), full_matrices=False)[2]
        directions = directions[:most]
        modes = (directions @ snapshots.in_space / snapshots.scales).T
        tests = self._factors.solve_transposed(self._product @ modes)
        tests = np.linalg.solve(modes.T @ (self._product @ modes), tests.T).T
        at_offsets = self._fixed.at_rest(snapshots.offsets)
        by_row = self.system.assembly.combine.T @ tests
        return snapshots.modes(modes, np.ones((1, 1))), Projected(
            [self._terms(block, modes, by_row) for block in self._blocks],
            matrix=tests.T @ (self._fixed.jacobians(at_offsets).by_value @ modes),
            load=tests.T @ self._fixed.residual(at_offsets)[:, 0],
            cases=priors.standard(snapshots.column("params")),
            solved=cores[:, 0] @ directions.T * snapshots.in_time[0, 0],
        )
