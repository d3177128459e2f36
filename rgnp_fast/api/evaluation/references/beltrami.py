"""The exact flow of Ethier and Steinman (1994), with a = d = 1."""

import numpy as np

CASES, READINGS = 200, 200
PAPER: dict[str, float] = {}
NOTE = ""


def _steady(x: np.ndarray) -> np.ndarray:
    y, z = np.roll(x, -1, axis=1), np.roll(x, -2, axis=1)
    return -(np.exp(x) * np.sin(y + z) + np.exp(z) * np.cos(x + y))


def solve(x: np.ndarray, unknown: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The fields [N, F] at points [N, D], from the closed form."""
    decay = np.exp(-unknown[0] * x[:, 3:])
    velocity, at_gauge = _steady(x[:, :3]) * decay, _steady(np.zeros((1, 3))) * decay
    pressure = (at_gauge**2 - velocity**2).sum(1, keepdims=True) / 2
    return np.hstack([velocity, pressure])
