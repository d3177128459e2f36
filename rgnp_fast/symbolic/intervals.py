"""Interval arithmetic: bounds on an expression, given bounds on its symbols.

The bounds may be wider than the true range, but no narrower, so they show what sampling can miss.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .curve import Curve
from .formula import nodes_under
from .graph import Expr, function_of

# Where these functions are defined. Each is monotonic there.
_DEFINED_ON = {"log": (0, np.inf), "sqrt": (0, np.inf), "asin": (-1, 1), "acos": (-1, 1)}


class Interval(NamedTuple):
    """Numbers or arrays that broadcast together."""

    low: Any
    high: Any

    @property
    def middle(self) -> Any:
        return (self.low + self.high) / 2

    @property
    def holds_zero(self) -> Any:
        return (self.low <= 0) & (self.high >= 0)


def _hull(*values: Any) -> Interval:
    """The least interval around some values, leaving out NaN, such as zero times infinity."""
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _unless(is_unknown: Any, interval: Interval, reach: float = np.inf) -> Interval:
    return Interval(
        np.where(is_unknown, -reach, interval.low), np.where(is_unknown, reach, interval.high)
    )


def _absolute(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0), np.maximum(-x.low, x.high))


def _at_corners(function: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    return _hull(*(function(p, q) for p in a for q in b))


def _passes(x: Interval, phase: float, period: float) -> Any:
    """Whether the interval holds `phase` plus a whole number of periods."""
    return np.floor((x.high - phase) / period) >= np.ceil((x.low - phase) / period)


def _wave(function: Callable[..., Any], x: Interval, crest: float) -> Interval:
    ends = _hull(function(x.low), function(x.high))
    return Interval(
        np.where(_passes(x, crest + np.pi, 2 * np.pi), -1, ends.low),
        np.where(_passes(x, crest, 2 * np.pi), 1, ends.high),
    )


def _least_between(values: np.ndarray, first: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The least of each values[first:end], by climbing a segment tree."""
    least = np.full(np.shape(first), np.inf)
    while (is_open := first < end).any():
        values = np.r_[values, [np.inf] * (2 - len(values) % 2)]
        for index, counts in ((first, first % 2 == 1), (end - 1, end % 2 == 1)):
            inner = values[np.clip(index, 0, len(values) - 1)]
            least = np.where(is_open & counts, np.minimum(least, inner), least)
        values, first, end = values.reshape(-1, 2).min(1), (first + 1) // 2, end // 2
    return least


def _table(curve: Curve, x: Interval) -> Interval:
    marks = np.sort(np.r_[curve.x, (curve.x[1:] + curve.x[:-1]) / 2]) if curve.order else curve.x
    first, end = np.broadcast_arrays(*(np.searchsorted(marks, at) for at in x))
    values, ends = curve(marks), _hull(curve(x.low), curve(x.high))
    return Interval(
        np.fmin(ends.low, _least_between(values, first, end)),
        np.fmax(ends.high, -_least_between(-values, first, end)),
    )


def _of_two(node: Expr, a: Interval, b: Interval) -> Interval:
    function = function_of(node)
    if node.op == "mul" and node.args[0] is node.args[1]:
        return Interval(*map(np.square, _absolute(a)))
    if node.op in ("add", "min", "max"):
        return Interval(function(a.low, b.low), function(a.high, b.high))
    if node.op == "sub":
        return Interval(a.low - b.high, a.high - b.low)
    if node.op == "div":
        return _unless(b.holds_zero, _at_corners(function, a, b))
    if node.op == "atan2":
        is_across_cut = (a.low < 0) & (a.high >= 0) & (b.low <= 0)
        return _unless(
            is_across_cut, _at_corners(function, Interval(a.low + 0.0, a.high), b), np.pi
        )
    if node.op == "pow":
        is_even = node.args[1].op == "number" and node.args[1].value % 2 == 0
        a = _absolute(a) if is_even else Interval(np.maximum(a.low, 0), a.high)
    return _at_corners(function, a, b)


def _of_one(node: Expr, x: Interval) -> Interval:
    function = function_of(node)
    if node.op == "lookup":
        return _table(node.value, x)
    if node.op in ("sin", "cos"):
        return _wave(function, x, np.pi / 2 * (node.op == "sin"))
    if node.op in ("abs", "cosh"):
        x = _absolute(x)
    elif node.op in _DEFINED_ON:
        x = Interval(*(np.clip(end, *_DEFINED_ON[node.op]) for end in x))
    ends = _hull(function(x.low), function(x.high))
    return _unless(_passes(x, np.pi / 2, np.pi), ends) if node.op == "tan" else ends


def bounds(roots: Sequence[Expr], of_symbol: Callable[[Expr], Interval]) -> list[Interval]:
    """An interval that holds each root.

    A function parameter's series is smooth by construction, and is taken at the middle of the box.
    """
    intervals: dict[Expr, Interval] = {}
    with np.errstate(all="ignore"):
        for node in nodes_under(tuple(roots)):
            args = [intervals[arg] for arg in node.args]
            if not args:
                is_number = node.op == "number"
                intervals[node] = Interval(node.value, node.value) if is_number else of_symbol(node)
            elif node.op == "cellwise":
                intervals[node] = Interval(0.0, 1.0)
            elif node.op == "series":
                intervals[node] = _hull(node.value(*(arg.middle for arg in args)))
            else:
                intervals[node] = _of_one(node, *args) if len(args) == 1 else _of_two(node, *args)
    return [intervals[root] for root in roots]
