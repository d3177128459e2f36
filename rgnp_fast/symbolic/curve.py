"""A function given by a table."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class Curve:
    """A function that is linear between its rows, or a monotone cubic if `smooth`, and flat beyond them.

    Curves with the same rows are equal, so that their nodes in a graph are one.

    Args:
        x: increasing.
        order: of the derivative that this curve is.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike, smooth: bool = False, order: int = 0) -> None:
        self.x, self.y = np.asarray(x, float), np.asarray(y, float)
        self.smooth, self.order = bool(smooth), int(order)
        if self.x.ndim != 1 or self.x.shape != self.y.shape or not (np.diff(self.x) > 0).all():
            raise ValueError("a curve needs as many values as increasing knots")
        self._key = self.x.tobytes(), self.y.tobytes(), self.smooth, self.order

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and self._key == other._key

    @cached_property
    def slope(self) -> "Curve | None":
        """Its derivative; None if that is zero."""
        if self.order == (3 if self.smooth else 1):
            return None
        return Curve(self.x, self.y, self.smooth, self.order + 1)

    @cached_property
    def pieces(self) -> np.ndarray:
        """[knots + 1, 4]: each piece's coefficients about its left knot, lowest first."""
        pieces = np.zeros((len(self.x) + 1, 4))
        pieces[:, 0] = np.r_[self.y[0], self.y]
        if self.smooth:
            from scipy.interpolate import PchipInterpolator

            pieces[1:-1] = PchipInterpolator(self.x, self.y).c[::-1].T
        else:
            pieces[1:-1, 1] = np.diff(self.y) / np.diff(self.x)
        for _ in range(self.order):
            pieces = np.c_[pieces[:, 1:] * [1, 2, 3], np.zeros(len(pieces))]
        return pieces

    def __call__(self, x: ArrayLike) -> np.ndarray:
        piece = np.searchsorted(self.x, x, "right")
        s = np.clip(x, self.x[0], self.x[-1]) - self.x[np.maximum(piece - 1, 0)]
        c = np.moveaxis(self.pieces[piece], -1, 0)
        return c[0] + s * (c[1] + s * (c[2] + s * c[3]))

    def dump(self) -> dict[str, Any]:
        return {
            "x": self.x.tolist(),
            "y": self.y.tolist(),
            "smooth": self.smooth,
            "order": self.order,
        }
