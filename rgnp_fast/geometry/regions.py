"""Regions described by tests: inequalities, polygons, and what `and`, `or` and `not` make of them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..symbolic.calculus import partial
from ..symbolic.graph import Expr, apply, substitute, symbol, total
from ..symbolic.switches import KINKS, choices, switches
from ..symbolic.variables import axes_of, coordinate

MOST_VERTICES = 100  # of one polygon
_MOST_SPLITS = 5  # of an inequality, at its kinks
_MOST_LINES = 16  # between which vertices are looked for
_ON_OUTLINE = 1e-100  # keeps the squared distance from a polygon's side above zero


class Vertex(NamedTuple):
    """Where a region's outline may turn. It extends along any other axes."""

    axes: tuple[int, int]
    position: tuple[Expr, Expr]  # in unit coordinates; it may move with the parameters
    of_polygon: bool


@dataclass(frozen=True)
class Region:
    """A set of points that a test describes."""

    level: Expr  # negative inside and zero on the edge; smooth, but for the vertices
    indicator: Expr  # 1 inside, and 0 outside
    vertices: tuple[Vertex, ...] = ()
    lines: tuple[Expr, ...] = ()  # the level functions of its inequalities that are linear

    def __invert__(self) -> "Region":
        return replace(self, level=-self.level, indicator=1 - self.indicator)

    def __and__(self, other: "Region") -> "Region":
        a, b = self.level, other.level
        crossings = (_crossing(*pair) for pair in itertools.product(self.lines, other.lines))
        return Region(
            a + b + apply("sqrt", a * a + b * b + 1e-60),  # Rvachev's conjunction
            self.indicator * other.indicator,
            (*self.vertices, *other.vertices, *filter(None, crossings)),
            (self.lines + other.lines)[:_MOST_LINES],
        )

    def __or__(self, other: "Region") -> "Region":
        return ~(~self & ~other)


def is_linear(level: Expr) -> bool:
    """Whether a level function is linear in the coordinates."""
    slopes = [partial([level], coordinate(axis))[0] for axis in axes_of(level)]
    return bool(slopes) and not axes_of(*slopes) and not any(map(axes_of, switches(level)))


def _crossing(a: Expr, b: Expr) -> Vertex | None:
    """Where two lines in one plane cross. Parallel ones give a point that is not finite."""
    if len(axes := axes_of(a, b)) != 2:
        return None
    x, y = map(coordinate, axes)
    (ax, bx), (ay, by) = partial([a, b], x), partial([a, b], y)
    a0, b0 = substitute([a, b], {x: 0, y: 0})
    determinant = ax * by - ay * bx
    if determinant.op == "number" and not determinant.value:
        return None
    position = (ay * b0 - by * a0) / determinant, (bx * a0 - ax * b0) / determinant
    return Vertex((axes[0], axes[1]), position, False)


def _without_kinks(level: Expr, splits: int = _MOST_SPLITS) -> Region:
    """abs(x) < 1 is x < 1 and -x < 1. That form is smooth inside, so a network can be built on it."""
    for kink in switches(level) if splits else ():
        if kink.op not in KINKS or not axes_of(kink):
            continue
        marked = substitute([level], {kink: symbol("kink")})
        (slope,) = partial(marked, symbol("kink"))
        if slope.op == "number" and slope.value:
            first, second = (
                _without_kinks(substitute([level], {kink: choice})[0], splits - 1)
                for choice in choices(kink)
            )
            is_maximum = (slope.value > 0) == (kink.op != "min")
            return first & second if is_maximum else first | second
    return Region(level, apply("step", -level), lines=(level,) * is_linear(level))


def below_zero(level: Expr, strictly: bool = True) -> Region:
    indicator = apply("step", -level) if strictly else 1 - apply("step", level)
    return replace(_without_kinks(level), indicator=indicator)


def polygon(x: Expr, y: Expr, corners: Sequence[tuple[Expr, Expr]]) -> Region:
    """The inside of a polygon, with a smooth level function close to the signed distance.

    Each side has a smooth distance from it, which is the true one near the side, and they are joined
    as 1 / level^2 = sum(1 / distance^2) (Biswas and Shapiro, 2004).
    """
    inverse_squares, winding = [], []
    for (x0, y0), (x1, y1) in zip(corners, [*corners[1:], corners[0]], strict=True):
        square = (x1 - x0) ** 2 + (y1 - y0) ** 2
        # Both are in lengths of the side. `within` is positive in the disc that it is a diameter of.
        across = ((x1 - x0) * (y - y0) - (y1 - y0) * (x - x0)) / square
        within = 0.25 - ((x - (x0 + x1) / 2) ** 2 + (y - (y0 + y1) / 2) ** 2) / square
        beyond = (apply("sqrt", within**2 + across**4 + _ON_OUTLINE) - within) / 2
        inverse_squares.append(1 / (square * (across**2 + beyond**2 + _ON_OUTLINE)))
        # The sides level with a point have it on one hand if it is inside, and cancel otherwise.
        is_level = (apply("step", y - y0) - apply("step", y - y1)) ** 2
        winding.append(is_level * apply("sign", across))
    inside = apply("step", apply("abs", total(winding)) - 0.5)
    level = apply("outline", (1 - 2 * inside) / apply("sqrt", total(inverse_squares)))
    return Region(level, apply("step", -level), _vertices(x, y, corners))


def _vertices(x: Expr, y: Expr, corners: Sequence[tuple[Expr, Expr]]) -> tuple[Vertex, ...]:
    if not is_linear(x) or not is_linear(y):
        return ()
    crossings = (_crossing(x - a, y - b) for a, b in corners)
    return tuple(vertex._replace(of_polygon=True) for vertex in crossings if vertex)


def crossing_sides(points: np.ndarray) -> tuple[int, int] | None:
    """Two sides of a polygon [V, 2] that are not neighbours, but cross or touch."""
    start, along = points, np.roll(points, -1, 0) - points

    def turn(to: np.ndarray) -> np.ndarray:
        """[i, j]: on which side of side i the point to[j] lies."""
        gap = to[None] - start[:, None]
        return np.sign(along[:, None, 0] * gap[..., 1] - along[:, None, 1] * gap[..., 0])

    straddles = turn(start) * turn(start + along) <= 0
    low, high = np.minimum(start, start + along), np.maximum(start, start + along)
    near = ((low[:, None] <= high) & (low <= high[:, None])).all(-1)
    apart = np.triu(np.ones_like(near), 2)
    apart[0, -1] = False
    pairs = np.argwhere(straddles & straddles.T & near & apart)
    return (int(pairs[0, 0]), int(pairs[0, 1])) if len(pairs) else None
