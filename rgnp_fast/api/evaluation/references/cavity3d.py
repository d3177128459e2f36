"""The cavity in a cube by a staggered-grid projection method, with Richardson extrapolation.

Each grid takes BDF2 steps with a rotational pressure correction. The implicit solves are diagonal
in the eigenvectors of the one-dimensional difference operators.
"""

import numpy as np
from scipy.interpolate import CubicSpline

CASES, READINGS = 10, 200
PAPER: dict[str, float] = {}
NOTE = ""


def _cut(a: np.ndarray, axis: int, start: int | None, stop: int | None) -> np.ndarray:
    return a[(slice(None),) * axis + (slice(start, stop),)]


def _midpoints(a: np.ndarray, axis: int) -> np.ndarray:
    return (_cut(a, axis, 1, None) + _cut(a, axis, None, -1)) / 2


def _with_walls(a: np.ndarray, axis: int) -> np.ndarray:
    return np.pad(a, [(1, 1) if d == axis else (0, 0) for d in range(3)])


class _Helmholtz:
    """Solves (shift - nu * Laplacian) u = f, given each axis's size and its end diagonal entry."""

    def __init__(self, axes: list[tuple[int, int]], h: float, shift: float, nu: float) -> None:
        self.vectors, spectrum = [], np.full((1, 1, 1), shift)
        for axis, (size, end) in enumerate(axes):
            matrix = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
            matrix[0, 0] = matrix[-1, -1] = end
            values, vectors = np.linalg.eigh(matrix)
            self.vectors.append(vectors)
            spectrum = spectrum + nu / h**2 * values.reshape((-1,) + (1,) * (2 - axis))
        self.inverse = 1 / np.where(np.abs(spectrum) < 1e-8, np.inf, spectrum)

    def __call__(self, f: np.ndarray) -> np.ndarray:
        for vectors in self.vectors:
            f = np.tensordot(f, vectors, (0, 0))
        f = f * self.inverse
        for vectors in self.vectors:
            f = np.tensordot(f, vectors, (0, 1))
        return f


def _convection(u: list[np.ndarray], h: float) -> list[np.ndarray]:
    """div(u u) on the inner faces. No momentum is carried through a wall."""
    full = [_with_walls(u[i], i) for i in range(3)]
    terms = [np.diff(_midpoints(full[i], i) ** 2, axis=i) for i in range(3)]
    for i, j in ((0, 1), (0, 2), (1, 2)):
        flux = _midpoints(u[i], j) * _midpoints(u[j], i)
        terms[i] += np.diff(_with_walls(flux, j), axis=j)
        terms[j] += np.diff(_with_walls(flux, i), axis=i)
    return [term / h for term in terms]


def on_grid(x: np.ndarray, unknown: np.ndarray, cells: int) -> np.ndarray:
    """The second-order solution on one grid, whose time step shrinks with its spacing."""
    rho, nu = unknown[0], unknown[1] / unknown[0]
    h, steps = 1 / cells, 3 * cells
    dt = 1 / steps
    faces = np.linspace(0, 1, cells + 1)
    centres = faces[1:] - h / 2
    padded = np.r_[0, centres, 1]
    lid = np.outer(1 - (2 * faces - 1) ** 6, 1 - (2 * padded - 1) ** 6)
    viscous = [
        _Helmholtz([(cells - 1, 2) if d == i else (cells, 3) for d in range(3)], h, 1.5 / dt, nu)
        for i in range(3)
    ]
    poisson = _Helmholtz([(cells, 1)] * 3, h, 0.0, 1.0)
    u = [np.zeros([cells - (d == i) for d in range(3)]) for i in range(3)]
    before, p = u, np.zeros((cells,) * 3)

    on_faces, on_padded, on_centres = (
        CubicSpline(nodes, np.eye(len(nodes))) for nodes in (faces, padded, centres)
    )

    def interpolate(grid: np.ndarray, splines: list[CubicSpline], at: np.ndarray) -> np.ndarray:
        wx, wy, wz = (spline(at[:, d]) for d, spline in enumerate(splines))
        return np.einsum("njk,nj,nk->n", np.tensordot(wx, grid, 1), wy, wz)

    result = np.zeros((len(x), 4))
    for step in range(1, steps + 1):
        t = step * dt
        convection = _convection([2 * a - b for a, b in zip(u, before, strict=True)], h)
        force = [
            (2 * u[i] - before[i] / 2) / dt - convection[i] - np.diff(p, axis=i) / h
            for i in range(3)
        ]
        force[0][:, -1] += 2 * nu * t / h**2 * lid[1:-1, 1:-1]
        trial = [viscous[i](force[i]) for i in range(3)]
        divergence = np.sum([np.diff(_with_walls(trial[i], i), axis=i) for i in range(3)], 0) / h
        potential = poisson(-divergence)
        before, u = u, [trial[i] - np.diff(potential, axis=i) / h for i in range(3)]
        p = p + 1.5 / dt * potential - nu * divergence

        share = 1 - np.abs(x[:, 3] - t) / dt  # linear interpolation in time
        near = share > 0
        if near.any():
            grids = [np.pad(component, 1) for component in u]
            grids[0][:, -1] = t * lid
            values = [
                interpolate(grid, [on_faces if d == i else on_padded for d in range(3)], x[near])
                for i, grid in enumerate(grids)
            ]
            pressure = interpolate(p, [on_centres] * 3, np.vstack([x[near], np.zeros(4)]))
            values.append(rho * (pressure[:-1] - pressure[-1]))
            result[near] += share[near, None] * np.stack(values, 1)
    return result


def solve(x: np.ndarray, unknown: np.ndarray, known: np.ndarray, cells: int = 48) -> np.ndarray:
    return (4 * on_grid(x, unknown, cells) - on_grid(x, unknown, cells // 2)) / 3
