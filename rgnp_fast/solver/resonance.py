"""Finds parameters at which a steady linear problem's operator is singular, as at a resonance.

The solution can be unbounded there, in a band too narrow for random cases to meet. With A the matrix at
one case and B that at another, an eigenvalue of A^-1 B changes sign wherever the way between them
passes such a point.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..problem.terms import field_terms, with_integrands
from ..symbolic.graph import symbols
from ..symbolic.variables import PARAMETER
from .assembly.discrete import Discrete
from .budget import Budget
from .form.case import Case
from .form.slopes import slopes_of
from .linear.factors import Factors
from .linear.solvers import BuiltIn
from .mesh.meshing import first_mesh
from .stepping.fixed_mesh import FixedMeshSolver

_MESH_TOLERANCE = 0.05
# An eigenvalue that has changed sign stands apart, so Arnoldi's method needs only these few restarts.
_RESTARTS = 8
# The search goes on from this share of the way past a singular point, and finds at most so many.
_PAST, _MOST_ON_A_WAY = 0.01, 3


def resonant_parameters(solver: FixedMeshSolver) -> list[int]:
    """The parameters that could make the operator singular. It needs a term in a field's own value."""
    pde = solver.pde
    if solver.form.time is not None or solver.may_branch:
        return []
    roots = [*pde.equations, *with_integrands(*(c.residual for c in pde.conditions))]
    with_slopes = [root for root in roots if any(term.axes for term in field_terms(root))]
    if all(term.axes for term in field_terms(*with_slopes)):
        return []
    slopes = [slope for root in with_slopes for slope in slopes_of(root).values()]
    used = {s.value[1] for s in symbols(slopes) if s.value[0] == PARAMETER}
    return sorted(used - set(solver.guides.parameters))


class Operator:
    """A problem's matrix as a function of the parameters, on the mesh of one case."""

    def __init__(self, solver: FixedMeshSolver, params: np.ndarray) -> None:
        self.solver, case = solver, Case(solver.pde, params)
        self.mesh = first_mesh(solver.guides, case, _MESH_TOLERANCE, False)
        self._positive: dict[bytes, bool] = {}

    def _system(self, params: np.ndarray) -> Discrete:
        solver = self.solver
        return Discrete(solver.form, Case(solver.pde, params), self.mesh, solver.guides.degree)

    def matrix(self, params: np.ndarray) -> Any:
        assembly = self._system(params).assembly
        return assembly.jacobians(assembly.at_rest(np.zeros(assembly.size))).by_value

    def _is_positive(self, params: np.ndarray) -> bool:
        """Whether a large one has Cholesky's factors, which is far quicker to find than an eigenvalue."""
        if (key := params.tobytes()) not in self._positive:
            system = self._system(params)
            self._positive[key] = system.is_in_cells and BuiltIn(system.unknowns).is_positive(
                system.assembly.steady_jacobian(np.zeros(system.unknowns.size))
            )
        return self._positive[key]

    def _least_eigenvalue(self, start: Factors, params: np.ndarray) -> float:
        """The least real part among those of A^-1 B; 1 if none stands apart."""
        end = self.matrix(params)
        shifted = LinearOperator(end.shape, lambda v: start.solve(end @ v) - 2 * v, dtype=float)
        first = np.cos(np.arange(end.shape[0]) ** 2)
        try:
            values = eigs(shifted, 1, which="SR", v0=first, tol=1e-9, maxiter=_RESTARTS)[0]
        except ArpackError:
            return 1.0
        return float(values.real.min()) + 2

    def singular_between(self, start: np.ndarray, end: np.ndarray) -> Iterator[float]:
        """The shares of the straight way from one case to another at which it is singular."""
        if self._is_positive(start) and self._is_positive(end):
            return
        done, linear = 0.0, BuiltIn(self._system(start).unknowns)
        for _ in range(_MOST_ON_A_WAY):
            factors = linear.factorise(self.matrix(start + done * (end - start)), Budget())

            def least(share: float, factors: Factors = factors, done: float = done) -> float:
                at = start + share * (end - start)
                return 1.0 if share == done else self._least_eigenvalue(factors, at)

            if not least(1.0) < 0:
                return
            yield (done := brentq(least, done, 1.0, xtol=1e-8))
            if (done := done + _PAST) >= 1:
                return
