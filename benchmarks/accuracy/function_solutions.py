"""Solutions of the gallery's problems that have a function as a parameter, by spectral methods.

They take the function's modes from the library, since those define the prior, and nothing else.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import solve

from rgnp_fast.problem.functions import Function
from rgnp_fast.problem.problem import pde_of

EXAMPLES = Path(__file__).parents[2] / "examples"
MIDPOINTS = (np.arange(512) + 0.5) / 512


@cache
def function_in(name: str) -> Function:
    (function,) = pde_of(EXAMPLES / f"{name}.toml").functions.values()
    return function


def modes_on(name: str, line: np.ndarray) -> np.ndarray:
    """[1 + terms, points]: the mean, and then what each coefficient adds, on a product grid."""
    function = function_in(name)
    modes = function.sd * function.modes.on_grid([line] * len(function.axes))
    return np.vstack([np.full(modes.shape[1], function.mean), modes])


@cache
def _sine_weights(waves: int = 64) -> tuple[np.ndarray, np.ndarray]:
    k, sources = np.pi * np.arange(1, waves + 1), modes_on("source_map", MIDPOINTS)
    sines = 2 * np.sin(k[:, None] * MIDPOINTS) / len(MIDPOINTS)
    return k, sines @ sources.reshape(-1, *[len(MIDPOINTS)] * 2) @ sines.T / (
        k**2 + k[:, None] ** 2
    )


def source_responses(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """[1 + terms, N]: the temperature for each of `modes_on`."""
    k, weights = _sine_weights()
    return (np.sin(x[:, None] * k) @ weights * np.sin(y[:, None] * k)).sum(2)


def source_map(x, y, *terms):
    k, weights = _sine_weights()
    own = np.tensordot([1, *terms], weights, 1)
    return {"T": (np.sin(x[:, None] * k) @ own * np.sin(y[:, None] * k)).sum(1)}


class Darcy:
    """Collocation on Chebyshev's points."""

    def __init__(self, nodes: int) -> None:
        s = -np.cos(np.pi * np.arange(nodes) / (nodes - 1))
        self.to_series = np.linalg.inv(chebyshev.chebvander(s, nodes - 1))
        d = chebyshev.chebvander(s, nodes - 2) @ chebyshev.chebder(self.to_series, scl=2)
        self.dx, self.dy = np.kron(d, np.eye(nodes)), np.kron(np.eye(nodes), d)
        self.laplacian = self.dx @ self.dx + self.dy @ self.dy
        self.modes, self.nodes = modes_on("darcy", (s + 1) / 2), nodes
        self.x, self.y = (a.ravel() for a in np.meshgrid(s, s, indexing="ij"))
        self.rivers = np.abs(self.x) == 1
        self.walls = (np.abs(self.y) == 1) & ~self.rivers
        self.integral = chebyshev.chebval(1, chebyshev.chebint(self.to_series, lbnd=-1, scl=0.5))

    def head(self, terms: np.ndarray) -> np.ndarray:
        logk = np.r_[1, terms] @ self.modes
        matrix = (
            self.laplacian
            + (self.dx @ logk)[:, None] * self.dx
            + (self.dy @ logk)[:, None] * self.dy
        )
        matrix[self.walls], matrix[self.rivers] = self.dy[self.walls], 0
        matrix[self.rivers, self.rivers] = 1
        return solve(matrix, (self.x == -1) * 1.0, check_finite=False, overwrite_a=True)

    def reader(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """[N, nodes^2]"""
        a, b = (chebyshev.chebvander(2 * at - 1, self.nodes - 1) @ self.to_series for at in (x, y))
        return (a[:, :, None] * b[:, None]).reshape(len(x), -1)


_darcy = cache(Darcy)


def darcy(x, y, *terms):
    grid = _darcy(24)
    head = grid.head(np.array(terms))
    flux = -np.exp(np.r_[1, terms] @ grid.modes) * (grid.dx @ head)
    return {"h": grid.reader(x, y) @ head, "flow": grid.integral @ flux[grid.x == 1]}


def cooled(x, t, kappa, start):
    """From the first state at `MIDPOINTS`."""
    k = np.pi * np.arange(256)
    weights = np.cos(k[:, None] * MIDPOINTS) @ start / len(MIDPOINTS) * np.where(k > 0, 2, 1)
    return (np.cos(x[:, None] * k) * np.exp(-kappa * t[:, None] * k**2)) @ weights


def cooling(x, t, kappa, *terms):
    return {"u": cooled(x, t, kappa, [1, *terms] @ modes_on("cooling", MIDPOINTS))}
