"""GMRES with a block preconditioner, for a steady system whose LU factors would not fit in memory.

Each field's own block is factorised, which takes about 1 / F of the memory for F fields. The fields are
then solved for in turn. A multiplier has no block of its own, so it takes the sum of the cells' Schur
complements (Neytcheva, 2011), which is as sparse as a mass matrix.
"""

import numpy as np

from ..assembly.cell_jacobian import CellJacobian
from ..budget import Budget, NoConvergence, work_of_fronts
from .dissection import Ordering
from .factors import Factors, by_gmres
from .frontal import FrontalLU

# One solve reduces the residual by this much, and Newton's method does the rest.
_REDUCTION = 1e-3
_RESTART, _MOST_RESTARTS = 150, 4
# A cell's block is singular on its own, so this share of its diagonal is added to it.
_SHIFT = 0.02


class BlockKrylov(Factors):
    """Stands for the factors of a `CellJacobian`, which it overwrites. It has no transposed solve."""

    def __init__(self, matrix: CellJacobian, ordering: Ordering, budget: Budget) -> None:
        super().__init__(matrix)
        self._budget, self._blocks = budget, list[tuple[np.ndarray, FrontalLU]]()
        has_block = [bool(matrix.values[:, span, span].any()) for span in matrix.spans]
        plain = [span for span, has in zip(matrix.spans, has_block, strict=True) if has]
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
        blocks, steps = values[:, span, span].copy(), np.arange(span.stop - span.start)
        diagonal = blocks[:, steps, steps]
        blocks[:, steps, steps] = np.where(diagonal == 0, 1, diagonal * (1 + _SHIFT))
        return -values[:, late, span] @ np.linalg.solve(blocks, values[:, span][:, :, late])

    def _add(
        self,
        unknowns: np.ndarray,
        nodes: slice | np.ndarray,
        values: np.ndarray,
        ordering: Ordering,
    ) -> None:
        is_own = np.zeros(self.matrix.shape[0], bool)
        is_own[unknowns] = True
        block = CellJacobian(
            self.matrix.dofs[:, nodes], np.ascontiguousarray(values), self.matrix.rest
        )
        lu = FrontalLU(block, ordering.only(is_own))
        self._budget.spend(work_of_fronts(values.size / 4, lu.nnz, lu.products, 0.5))
        self._blocks.append((lu.unknowns, lu))

    def _preconditioned(self, b: np.ndarray) -> np.ndarray:
        """The multipliers first; and then the other fields, with the force that those exert."""
        x, (*others, (last, lu)) = np.zeros(len(b)), self._blocks
        x[last] = lu.solve(b[last, None])[:, 0]
        left = b - self.matrix @ x
        for unknowns, lu in others:
            x[unknowns] = lu.solve(left[unknowns, None])[:, 0]
        self._budget.spend(2e-9 * self.matrix.values.size)
        return x

    def _by_gmres(self, b: np.ndarray) -> np.ndarray:
        y, has_converged = by_gmres(
            lambda y: self.matrix @ self._preconditioned(y), b, _REDUCTION, _RESTART, _MOST_RESTARTS
        )
        if not has_converged:
            raise NoConvergence(
                "the system is too large to factorise, and GMRES did not converge on it"
            )
        return self._preconditioned(y)

    def is_singular(self) -> bool:
        """An iteration cannot tell: it fails on a singular matrix, as on a hard one."""
        return False

    def _solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        assert trans == "N"
        return np.apply_along_axis(self._by_gmres, 0, b)
