"""Finds where an expression is greatest in the unit box, however narrow that place is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .formula import Formula
from .graph import Expr
from .intervals import Interval, bounds

_FIRST_POINTS = 64
_MOST_BOXES = 192  # that are kept from one round to the next: those with the highest bounds
_HALVINGS = 30  # of each side, at most
_CLOSE = 0.02  # of the range of values: a box whose bound is no farther above the best is dropped
_OFF_CENTRE = 0.0137  # of a box's side, so that its sample shares no round number with the data


class Extreme(NamedTuple):
    """A value, and the point at which it is taken."""

    value: float
    point: np.ndarray  # [D]


@np.errstate(all="ignore")
def greatest(root: Expr, variables: Sequence[Expr], sign_matters: bool = False) -> Extreme:
    """The variables, which are all of its symbols, each run from 0 to 1. The value is NaN if it has none.

    With `sign_matters`, it goes on until it is close beside the value itself, and not only beside the range.
    """
    formula, dims = Formula([root], lambda _: None), len(variables)

    def values(x: np.ndarray) -> np.ndarray:
        computed = formula(dict(zip(variables, x.T, strict=True)))[0] + 0 * x[:, 0]
        return np.where(np.isfinite(computed), computed, np.nan)

    def upper(low: np.ndarray, sides: np.ndarray) -> np.ndarray:
        given = dict(zip(variables, map(Interval, low.T, (low + sides).T), strict=True))
        return np.nan_to_num(bounds([root], given.__getitem__)[0].high + 0 * low[:, 0], nan=np.inf)

    x = np.random.default_rng(0).random((_FIRST_POINTS, dims))
    x = np.r_[x, x.round()]
    seen = values(x)
    low, sides, least = np.zeros((1, dims)), np.ones((1, dims)), np.fmin.reduce(seen)
    best = Extreme(-np.inf, x[0])
    for _ in range(_HALVINGS * dims):
        if (finite := np.nan_to_num(seen, nan=-np.inf)).max() > best.value:
            best = Extreme(float(finite.max()), x[finite.argmax()])
        tops = upper(low, sides)
        scale = min(best.value - least, abs(best.value) if sign_matters else np.inf)
        is_open = tops > best.value + _CLOSE * scale
        if not is_open.any():
            break
        # Of boxes with one bound, as along a jump, the largest are the likeliest to hold something.
        order = np.lexsort((-sides.prod(1), -tops))
        low, sides = (part[order[is_open[order]][:_MOST_BOXES]] for part in (low, sides))
        step = sides / 2 * np.eye(dims)[sides.argmax(1)]
        low, sides = np.r_[low, low + step], np.tile(sides - step, (2, 1))
        seen = values(x := low + (0.5 + _OFF_CENTRE) * sides)
    return best if np.isfinite(best.value) else best._replace(value=np.nan)
