"""The unsteady cavity by Taylor-Hood elements on a graded mesh.

Time stepping is BDF2 with extrapolated convection, so one factorisation serves every step.
"""

from functools import lru_cache

import numpy as np
import scipy.sparse as sparse
import skfem
from scipy.sparse.linalg import splu

CASES, READINGS = 50, 512
PAPER = {"u": 2.37e-2, "v": 3.59e-2, "z, one pass": 4.07e-3}
NOTE = "The paper's reference is first order in time, so some of its error may be that solver's."


class _Operators:
    """Values and gradients at the quadrature points as sparse matrices, and the forms they give."""

    def __init__(self, cells: int) -> None:
        edges = (1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2
        mesh = skfem.MeshQuad.init_tensor(edges, edges)
        self.velocity = skfem.Basis(mesh, skfem.ElementQuad2(), intorder=5)
        self.pressure = self.velocity.with_element(skfem.ElementQuad1())
        self.value, self.dx, self.dy = (self._sampled(self.velocity, d) for d in (None, 0, 1))
        weight = sparse.diags(self.velocity.dx.ravel())
        self.integrate = (self.value.T @ weight).tocsr()
        self.mass = self.integrate @ self.value
        self.stiffness = self.dx.T @ weight @ self.dx + self.dy.T @ weight @ self.dy
        tested = self._sampled(self.pressure, None).T @ weight
        self.divergence = [-tested @ self.dx, -tested @ self.dy]

    @staticmethod
    def _sampled(basis: skfem.CellBasis, axis: int | None) -> sparse.csr_matrix:
        data = np.stack([np.array(f) if axis is None else f.grad[axis] for (f,) in basis.basis])
        rows = np.broadcast_to(np.arange(data[0].size).reshape(data[0].shape), data.shape)
        columns = np.broadcast_to(basis.element_dofs[:, :, None], data.shape)
        return sparse.csr_matrix((data.ravel(), (rows.ravel(), columns.ravel())))


_operators = lru_cache(maxsize=2)(_Operators)


def solve(
    x: np.ndarray, unknown: np.ndarray, known: np.ndarray, cells: int = 28, steps: int = 100
) -> np.ndarray:
    """The fields [N, F] at points [N, D]."""
    rho, mu = unknown
    op, dt = _operators(cells), 1 / steps
    n = op.velocity.N
    block = 1.5 * rho / dt * op.mass + mu * op.stiffness
    bx, by = op.divergence
    system = sparse.bmat([[block, None, bx.T], [None, block, by.T], [bx, by, None]], format="csr")

    walls = op.velocity.get_dofs().all()
    corner = 2 * n + np.argmin(op.pressure.doflocs.sum(0))
    free = np.setdiff1d(np.arange(system.shape[0]), np.r_[walls, n + walls, corner])
    factor = splu(system[free][:, free].tocsc())
    px, py = op.velocity.doflocs
    lid = np.zeros(system.shape[0])
    lid[:n] = np.where(py > 1 - 1e-12, 1 - (2 * px - 1) ** 6, 0)
    pushed = system @ lid

    history = np.zeros((steps + 1, system.shape[0]))
    for step in range(1, steps + 1):
        last = history[step - 1, : 2 * n].reshape(2, n).T
        before = history[max(step - 2, 0), : 2 * n].reshape(2, n).T
        guess = 2 * last - before
        flow = op.value @ guess
        convection = flow[:, :1] * (op.dx @ guess) + flow[:, 1:] * (op.dy @ guess)
        force = rho * (op.mass @ (2 * last - before / 2) / dt - op.integrate @ convection)
        right = -step * dt * pushed
        right[: 2 * n] += force.T.ravel()
        history[step] = step * dt * lid
        history[step, free] = factor.solve(right[free])

    index = np.clip((x[:, 2] / dt).astype(int), 0, steps - 1)
    fraction = x[:, 2] / dt - index
    at = np.clip(x[:, :2], 1e-12, 1 - 1e-12).T
    velocity, pressure = op.velocity.probes(at).tocoo(), op.pressure.probes(at).tocoo()
    columns = []
    for probes, offset in ((velocity, 0), (velocity, n), (pressure, 2 * n)):
        i, f, dof = index[probes.row], fraction[probes.row], probes.col + offset
        nodal = (1 - f) * history[i, dof] + f * history[i + 1, dof]
        columns.append(np.bincount(probes.row, probes.data * nodal, len(x)))
    return np.stack(columns, 1)
