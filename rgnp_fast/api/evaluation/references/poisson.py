"""Nonlinear Poisson by conservative finite differences and damped Newton steps (second order)."""

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.special import expit

CASES, READINGS = 1000, 30
PAPER = {"u": 9.21e-5, "z, one pass": 1.48e-2}
NOTE = ""


def solve(x: np.ndarray, unknown: np.ndarray, known: np.ndarray, cells: int = 2048) -> np.ndarray:
    """The field [N, 1] at points [N, 1]."""
    nodes = np.linspace(-1, 1, cells + 1)
    h = 2 / cells
    series = chebval(nodes[:-1] + h / 2, unknown)

    def linearise(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        argument, slope = (u[1:] + u[:-1]) / 2 * series, np.diff(u) / h
        k = np.logaddexp(0, argument) + 0.1
        through_k = expit(argument) * series * slope / 2
        left, right = through_k - k / h, through_k + k / h
        bands = np.stack([right[:-1], left[1:] - right[:-1], -left[1:]])
        return np.diff(k * slope) - h * known[0], bands

    u = np.zeros(cells + 1)
    for _ in range(500):
        residual, bands = linearise(u)
        step = solve_banded((1, 1), bands, -residual)
        size = np.abs(step).max()
        u[1:-1] += step * min(1.0, 0.5 / max(size, 1e-300))
        if size < 1e-10:
            return CubicSpline(nodes, u)(x[:, :1])
    raise RuntimeError(f"the Poisson solver did not converge for z = {unknown}, w = {known}")
