"""A sum of fixed modes over a box, whose coefficients are parameters."""

import base64
import hashlib
import zlib
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

_PIECE = 1 << 14  # points that are evaluated at once
_MOST_BYTES = 1 << 28  # of one stored array


def _packed(array: np.ndarray) -> dict[str, Any]:
    data = base64.b64encode(zlib.compress(array.astype("<f8").tobytes()))
    return {"shape": array.shape, "data": data.decode()}


def _unpacked(stored: Mapping[str, Any]) -> np.ndarray:
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(stored["data"]), _MOST_BYTES)
    except zlib.error as error:
        raise ValueError(error) from None
    return np.frombuffer(data, "<f8").reshape(stored["shape"]).copy()


class Modes:
    """Mode j is the sum of core[j, a, b, ...] * f_a(x) * g_b(y) * ..., in unit coordinates.

    Modes with the same numbers are equal, so that their nodes in a graph are one.

    Args:
        factors: for each axis, the Chebyshev coefficients [degree + 1, rank] of f, g, ...
    """

    def __init__(self, core: np.ndarray, factors: Sequence[np.ndarray]) -> None:
        self.core = np.ascontiguousarray(core)
        self.factors = [np.ascontiguousarray(f) for f in factors]
        if core.shape[1:] != tuple(factor.shape[1] for factor in factors):
            raise ValueError("the modes' core does not fit their factors")
        self._key = hashlib.sha256(
            b"".join(a.tobytes() for a in (self.core, *self.factors))
        ).digest()
        self._slopes: dict[tuple[int, int], np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.core)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Modes) and self._key == other._key

    def factor(self, axis: int, order: int) -> np.ndarray:
        """The coefficients of the factors' derivatives, in the same shape."""
        if (axis, order) not in self._slopes:
            factor = self.factors[axis]
            slopes = chebyshev.chebder(factor, order, scl=2)
            self._slopes[axis, order] = np.pad(slopes, [(0, len(factor) - len(slopes)), (0, 0)])
        return self._slopes[axis, order]

    def along(self, axis: int, x: np.ndarray, order: int = 0) -> np.ndarray:
        """The factors at points, [..., rank]. Beyond the box they keep their last values."""
        factor = self.factor(axis, order)
        return (
            chebyshev.chebvander(2 * np.clip(x, 0, 1).ravel() - 1, len(factor) - 1) @ factor
        ).reshape(*np.shape(x), -1)

    def on_grid(self, lines: Sequence[np.ndarray], orders: Sequence[int] = ()) -> np.ndarray:
        """Every mode, [terms, points], on the product of these lines."""
        values = self.core
        for axis, line in enumerate(lines):
            values = np.tensordot(
                values, self.along(axis, line, orders[axis] if orders else 0), (1, 1)
            )
        return values.reshape(len(self), -1)

    @cached_property
    def quadrature(self) -> tuple[list[np.ndarray], np.ndarray]:
        """A line for each axis, and the weights of their product."""
        lines, weights = zip(*(gauss(len(factor) + 8) for factor in self.factors), strict=True)
        return list(lines), np.prod(np.meshgrid(*weights, indexing="ij"), 0).ravel()

    def squares(self, orders: Sequence[int] = ()) -> np.ndarray:
        """The mean square of each mode, or of a derivative of it."""
        lines, weights = self.quadrature
        return self.on_grid(lines, orders) ** 2 @ weights

    def dump(self) -> dict[str, Any]:
        return {"core": _packed(self.core), "factors": [_packed(f) for f in self.factors]}

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> "Modes":
        return cls(_unpacked(stored["core"]), [_unpacked(factor) for factor in stored["factors"]])


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights from 0 to 1."""
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


class Series(NamedTuple):
    """What a node of the graph holds. Its operands are the coordinates, and then the coefficients."""

    modes: Modes
    orders: tuple[int, ...]  # of the derivative along each of its axes
    gains: tuple[float, ...] = ()  # that multiply the coefficients, if any do

    def slope(self, axis: int) -> "Series":
        return self._replace(orders=tuple(n + (a == axis) for a, n in enumerate(self.orders)))

    def __call__(self, *operands: Any) -> np.ndarray:
        dims, modes = len(self.orders), self.modes
        coefficients = np.stack(np.broadcast_arrays(*operands[dims:]), -1) * (self.gains or 1)
        shape = np.broadcast_shapes(coefficients.shape[:-1], *map(np.shape, operands[:dims]))
        if coefficients.ndim == 2 and len(shape) > 1:  # they vary along the last axis
            x = [np.moveaxis(np.broadcast_to(at, shape), -1, 0) for at in operands[:dims]]
            first = (np.reshape(c, (-1,) + (1,) * (len(shape) - 1)) for c in operands[dims:])
            return np.moveaxis(self(*x, *first), 0, -1)
        cores = coefficients.reshape(-1, len(modes)) @ modes.core.reshape(len(modes), -1)
        if len(cores) > 1 and coefficients.shape[0] != len(cores):
            raise ValueError(
                "the coefficients of a series may vary only along the first axis, or the last"
            )
        x = [np.broadcast_to(at, shape).reshape(len(cores), -1) for at in operands[:dims]]
        sums: np.ndarray = np.empty(x[0].shape)
        for start in range(0, x[0].shape[-1], size := max(1, _PIECE // len(cores))):
            rows = slice(start, start + size)
            factors = [modes.along(a, x[a][:, rows], n) for a, n in enumerate(self.orders)]
            values = factors[0] @ cores.reshape(len(cores), factors[0].shape[2], -1)
            for factor in factors[1:]:
                values = (factor[:, :, None] @ values.reshape(*factor.shape, -1))[:, :, 0]
            sums[:, rows] = values[..., 0]
        return sums.reshape(shape)
