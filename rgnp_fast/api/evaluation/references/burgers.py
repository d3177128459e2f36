"""Burgers by the Cole-Hopf transform: a ratio of heat-kernel integrals, by the trapezoid rule."""

import numpy as np
from scipy.special import softmax

CASES, READINGS = 1000, 225
PAPER = {"u": 9.51e-5, "z, one pass": 8.04e-3}
NOTE = ""


def solve(x: np.ndarray, unknown: np.ndarray, known: np.ndarray, nodes: int = 257) -> np.ndarray:
    """The field [N, 1] at points [N, D]."""
    (nu, a), (w,) = unknown, known
    eta = np.linspace(-8, 8, nodes)
    y = x[:, :1] + 2 * np.sqrt(nu * x[:, 1:]) * eta
    # The walls are met by extending the initial value oddly, with period 2.
    y = (y + 1) % 2 - 1
    s = np.abs(y)
    initial = np.sign(y) * np.sin(2 * np.pi * w * s) * np.sin(np.pi * s)
    integral = s / 2 * (np.sinc((2 * w - 1) * s) - np.sinc((2 * w + 1) * s))
    weight = softmax(-(eta**2) - a / (2 * nu) * integral, axis=1)
    return (weight * initial).sum(1, keepdims=True)
