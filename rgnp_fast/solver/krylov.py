"""GMRES with a block preconditioner, for a steady system whose LU factors would not fit in memory.

Each field's own block is factorised, which takes about 1 / F of the memory for F fields. The fields are
then solved for in turn. A multiplier has no block of its own, so it takes the sum of the cells' Schur
complements (Neytcheva, 2011), which is as sparse as a mass matrix.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .budget import Budget, NoConvergence
from .cell_jacobian import CellJacobian
from .dissection import Ordering
from .frontal import FrontalLU
from .linear import equilibrated, term_sizes

_REDUCTION = 1e-3  # of the residual, in one solve; Newton's method does the rest
_RESTART, _MOST_RESTARTS = 150, 4
_SHIFT = 0.02  # of its diagonal, added to a cell's block, which is singular on its own


class BlockKrylov:
    """Does what `Factors` does, but cannot tell a singular matrix from one that is hard."""

    def __init__(self, matrix: CellJacobian, ordering: Ordering, budget: Budget) -> None:
        self.matrix, self._rows, self._columns = equilibrated(matrix)
        self._budget, self._blocks = budget, list[tuple[np.ndarray, FrontalLU]]()
        has_block = [bool(matrix.values[:, span, span].any()) for span in matrix.spans]
        plain = [span for span, own in zip(matrix.spans, has_block, strict=True) if own]
        is_left = np.ones(matrix.shape[0], bool)
        for span in plain:
            self._add(np.unique(matrix.dofs[:, span]), span, matrix.values[:, span, span], ordering)
            is_left[self._blocks[-1][0]] = False
        if is_left.any():  # the multipliers, with any gauges
            nodes = np.arange(matrix.dofs.shape[1])
            late = np.setdiff1d(nodes, np.concatenate([nodes[span] for span in plain]))
            schur = sum(self._schur(span, late) for span in plain)
            self._add(np.flatnonzero(is_left), late, np.asarray(schur), ordering)

    def _schur(self, span: slice, late: np.ndarray) -> np.ndarray:
        values = self.matrix.values
        own, steps = values[:, span, span].copy(), np.arange(span.stop - span.start)
        diagonal = own[:, steps, steps]
        own[:, steps, steps] = np.where(diagonal == 0, 1, diagonal * (1 + _SHIFT))
        return -values[:, late, span] @ np.linalg.solve(own, values[:, span][:, :, late])

    def _add(
        self,
        unknowns: np.ndarray,
        nodes: slice | np.ndarray,
        values: np.ndarray,
        ordering: Ordering,
    ) -> None:
        numbers = np.full(self.matrix.shape[0], -1)
        numbers[unknowns] = np.arange(len(unknowns))
        block = CellJacobian(
            numbers[self.matrix.dofs[:, nodes]], values, self.matrix.rest[unknowns][:, unknowns]
        )
        is_own = numbers[ordering.order] >= 0
        lu = FrontalLU(block, Ordering(numbers[ordering.order][is_own], ordering.fronts[is_own]))
        self._budget.factored_in_fronts(values.size / 4, lu.nnz, lu.products, 0.5)
        self._blocks.append((unknowns, lu))

    def _preconditioned(self, b: np.ndarray) -> np.ndarray:
        """The multipliers first; and then the other fields, with the force that those exert."""
        x, (*others, (last, lu)) = np.zeros(len(b)), self._blocks
        x[last] = lu.solve(b[last])
        left = b - self.matrix @ x
        for unknowns, lu in others:
            x[unknowns] = lu.solve(left[unknowns])
        self._budget.spend(2e-9 * self.matrix.values.size)
        return x

    def solve(self, b: np.ndarray) -> np.ndarray:
        if b.ndim > 1:
            return np.stack([self.solve(column) for column in b.T], 1)
        if not np.isfinite(b).all():
            return b
        operator = LinearOperator(
            self.matrix.shape, lambda y: self.matrix @ self._preconditioned(y), dtype=float
        )
        y, failed = gmres(
            operator, self._rows * b, rtol=_REDUCTION, restart=_RESTART, maxiter=_MOST_RESTARTS
        )
        if failed:
            raise NoConvergence(
                "the system is too large to factorise, and GMRES did not converge on it"
            )
        return self._columns * self._preconditioned(y)

    def sizes_of_terms(self, u: np.ndarray) -> np.ndarray:
        return term_sizes(self.matrix, self._rows, self._columns, u)

    def is_singular(self) -> bool:
        return False

    def imbalance(self, b: np.ndarray) -> float:
        return 0.0
