"""Each kernel as a positive sum of Gaussians, and how far those must be followed.

A Matern kernel of order nu is the integral of t^(nu - 1) exp(-t - a^2 / 4t) / Gamma(nu) over t, where
a is the distance in units of `decay_length`. The trapezoid rule makes that a short sum. The terms that
are too narrow for a grid are not summed, but taken together as the kernel's near part.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from .config import KERNELS

# The polynomial that multiplies exp(-a) in each Matern kernel, and in minus its slope.
_VALUE = {1: [1.0], 2: [1.0, 1.0], 3: [1 / 3, 1.0, 1.0]}
_DESCENT = {1: [1.0], 2: [1.0, 0.0], 3: [1 / 3, 1 / 3, 0.0]}
_TOLERANCE = {torch.float32: 2e-5, torch.float64: 2e-11}
_PEAK_WIDTH = 8**-0.5  # of the integrand, as a function of sqrt(t), at any large distance
_SERIES_NODES = 96
_TRIED_DISTANCES = np.geomspace(0.1, 1, 48)  # as shares of the furthest that a near part can reach


class Accuracy(NamedTuple):
    """What may be left out of a sum of weights.

    Attributes:
        tolerance: the relative error that each approximation may add.
        faintest: the least weight that can matter. All the points together at that weight make eps.
    """

    tolerance: float
    faintest: float

    @staticmethod
    def of(dtype: torch.dtype, points: int, eps: float) -> "Accuracy":
        return Accuracy(_TOLERANCE[dtype], min(eps, 1e-2) / points)

    @property
    def felt(self) -> float:
        """In a Gaussian's widths: out to here it must be right to the tolerance."""
        return math.sqrt(-2 * math.log(self.faintest))

    @property
    def reach(self) -> float:
        """In a Gaussian's widths: beyond here it is dropped."""
        return math.sqrt(-2 * math.log(self.faintest * self.tolerance))


class Term(NamedTuple):
    """weight * exp(-r^2 / 2 width^2).

    Attributes:
        growth: the weight's derivative by the lengthscale's logarithm. None if it is the width that grows.
    """

    width: float
    weight: float = 1.0
    growth: float | None = None


def decay_length(kernel: str, lengthscale: float) -> float:
    """The distance over which a Matern kernel's exponential falls by e."""
    return lengthscale / math.sqrt(2 * KERNELS.index(kernel) - 1)


def _where_it_falls_to(order: int, weight: float) -> float:
    a = -math.log(weight)
    for _ in range(3):
        a = math.log(np.polyval(_VALUE[order], a) / weight)
    return a


def reach_of(kernel: str, lengthscale: float, accuracy: Accuracy) -> float:
    """The distance beyond which a whole kernel is dropped."""
    if kernel == "rbf":
        return accuracy.reach * lengthscale
    a = _where_it_falls_to(KERNELS.index(kernel), accuracy.faintest * accuracy.tolerance)
    return a * decay_length(kernel, lengthscale)


def terms_of(
    kernel: str, lengthscale: float, narrowest: float, furthest: float, accuracy: Accuracy
) -> list[Term]:
    """A kernel's Gaussians from the width `narrowest` up, for distances up to `furthest`."""
    if kernel == "rbf":
        return [Term(lengthscale)] if lengthscale >= narrowest else []
    order, length = KERNELS.index(kernel), decay_length(kernel, lengthscale)
    nu, digits = order - 0.5, -math.log(accuracy.tolerance)
    # Where the kernel is nearly flat, its small slope must still be right.
    digits += 2 * math.log(max(1.0, length / furthest))
    # The nodes u = sqrt(t) are evenly spaced in their logarithm where small, and evenly where large.
    step = math.pi**2 / (2 * (digits + nu + 5))
    bend = 2 * math.pi * _PEAK_WIDTH / math.sqrt(2 * (digits + 6)) / step
    a = min(furthest / length, _where_it_falls_to(order, accuracy.faintest))
    tail = digits + 2 * nu
    least, most = narrowest / length / math.sqrt(2), (math.sqrt(tail) + math.sqrt(tail + 2 * a)) / 2
    if least > most:
        return []
    first, last = (math.ceil(math.log(math.sinh(u / bend)) / step) for u in (least, most))
    u = bend * np.arcsinh(np.exp(step * np.arange(first, last + 1)))
    weight = (
        2 * u ** (2 * nu - 1) * np.exp(-u * u) * step * bend * np.tanh(u / bend) / math.gamma(nu)
    )
    columns = math.sqrt(2) * length * u, weight, 2 * weight * (u * u - nu)
    return [Term(*term) for term in zip(*(column.tolist() for column in columns), strict=True)]


def _near_functions(order: int, length: float, far: list[Term], a: np.ndarray) -> np.ndarray:
    """[distances, 3]: the functions of `near_series`."""
    width, weight, growth = np.array(far, float).reshape(-1, 3).T
    rate = (length / width) ** 2
    bells = np.exp(a[:, None] * (1 - 0.5 * a[:, None] * rate))
    value, descent = np.polyval(_VALUE[order], a), np.polyval(_DESCENT[order], a)
    of_slope = descent - a * (bells @ (weight * rate))
    parts = value - bells @ weight, of_slope, a * descent - bells @ growth
    return np.stack(parts, 1)


def near_reach(
    kernel: str, lengthscale: float, narrowest: float, far: list[Term], accuracy: Accuracy
) -> float:
    """The distance beyond which the terms `far` are all of a kernel; 0 if they are so everywhere."""
    if kernel == "rbf" or not far:
        return 0.0 if far else reach_of(kernel, lengthscale, accuracy)
    order, length = KERNELS.index(kernel), decay_length(kernel, lengthscale)
    a = _TRIED_DISTANCES * accuracy.reach * narrowest / length
    allowed = np.polyval(_DESCENT[order], a) + accuracy.faintest * np.exp(a)
    # The narrow terms have the steepest slopes, so the slope is the last to be right.
    is_off = np.abs(_near_functions(order, length, far, a)[:, 1]) > accuracy.tolerance / 4 * allowed
    is_off[-1] = False
    return float(a[is_off.argmin()] * length)


@cache
def _chebyshev() -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's nodes in [0, 1], and the matrix from values there to coefficients."""
    angles = np.pi * (np.arange(_SERIES_NODES) + 0.5) / _SERIES_NODES
    matrix = 2 / _SERIES_NODES * np.cos(np.arange(_SERIES_NODES)[:, None] * angles)
    matrix[0] /= 2
    return (1 + np.cos(angles)) / 2, matrix


def near_series(
    kernel: str, lengthscale: float, far: list[Term], reach: float, accuracy: Accuracy
) -> np.ndarray:
    """[an even count, 3]: a Matern kernel less its terms `far`, as exp(-a) times Chebyshev series.

    They hold from distance 0 to `reach`. The columns are for the value, for minus its slope in a, and
    for its derivative by the lengthscale's logarithm.
    """
    order, length = KERNELS.index(kernel), decay_length(kernel, lengthscale)
    nodes, matrix = _chebyshev()
    series = matrix @ _near_functions(order, length, far, nodes * reach / length)
    least_slope = min(1.0, float(np.polyval(_DESCENT[order], reach / length)))
    matters = (np.abs(series) > accuracy.tolerance / 4 * least_slope).any(1)
    count = 1 + int(np.flatnonzero(matters).max(initial=0))
    return series[: count + count % 2]
