"""Finds where an expression is narrow, by bisecting the unit box until its bounds hide nothing."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .calculus import partial
from .formula import Formula
from .graph import Expr, ordered, substitute
from .intervals import Interval, bounds
from .switches import JUMPS


@dataclass(frozen=True)
class BisectionLimits:
    """How finely, and for how long, boxes are split. Changes of value are shares of the whole range."""

    first_boxes: tuple[int, ...] = 16, 8, 4, 4  # along each axis, by the number of axes
    most_boxes: int = 200_000
    finest: float = 2e-10  # side of a box
    hidden: float = 0.05  # a box is split if its bounds pass its samples by this much
    steep: float = 0.5  # a box is split if its samples differ by this much
    # Samples stand this far inside the corners, so that they do not share a round number with the data.
    insets: tuple[float, ...] = 0.0173, 0.0229, 0.0131, 0.0263
    growing: float = 1.02  # a range that still grows by this factor at the end has no bound
    few: int = 16  # surprises in the last rounds, which a plain jump can give


LIMITS = BisectionLimits()


class TooNarrow(ValueError):
    """A feature is too thin, or too long for its width, to be followed."""


class Features(NamedTuple):
    """Points at which an expression changes quickly."""

    points: np.ndarray  # [N, D]
    lengths: np.ndarray  # [N, D]: along each axis, the distance in which it could cross its range


class Samples(NamedTuple):
    """An expression's values at some points."""

    points: np.ndarray  # [N, D]
    values: np.ndarray  # [N]


class _Boxes(NamedTuple):
    """Boxes inside the unit box."""

    low: np.ndarray  # [N, D]
    sides: np.ndarray  # [N, D]

    @classmethod
    def covering(cls, dims: int) -> "_Boxes":
        count = LIMITS.first_boxes[dims - 1]
        low = np.indices([count] * dims).reshape(dims, -1).T / count
        return cls(low, np.full_like(low, 1 / count))

    @property
    def centres(self) -> np.ndarray:
        return self.low + self.sides / 2

    def select(self, which: np.ndarray) -> "_Boxes":
        return _Boxes(self.low[which], self.sides[which])

    def halved(self, axes: np.ndarray) -> "_Boxes":
        """Each split along one axis [N]: all the lower halves, and then the upper."""
        step = self.sides / 2 * np.eye(self.low.shape[1])[axes]
        return _Boxes(np.r_[self.low, self.low + step], np.tile(self.sides - step, (2, 1)))


class Bisection:
    """An expression in `variables`, which each run from 0 to 1. `fixed` gives its other symbols."""

    def __init__(self, root: Expr, variables: Sequence[Expr], fixed: Callable[[Expr], Any]) -> None:
        self.root, self.variables, self.fixed = root, list(variables), fixed
        self.dims = len(variables)
        self._formula = Formula([root], lambda s: None if s in self.variables else fixed(s))
        self._may_jump = any(node.op in (*JUMPS, "atan2") for node in ordered([root]))
        self._corners = np.array(list(itertools.product((0, 1), repeat=self.dims)))
        inset = np.abs(self._corners - LIMITS.insets[: self.dims])
        self._stencil = np.r_[inset, [0.5 - np.array(LIMITS.insets[: self.dims])]]
        self.samples = Samples(np.zeros((0, self.dims)), np.zeros(0))  # all that `features` saw

    def _bounds(self, roots: Sequence[Expr], boxes: _Boxes) -> list[Interval]:
        low, high = boxes.low.T, (boxes.low + boxes.sides).T
        given = dict(zip(self.variables, map(Interval, low, high), strict=True))
        return bounds(roots, lambda s: given.get(s) or Interval(self.fixed(s), self.fixed(s)))

    def _sample(self, boxes: _Boxes) -> np.ndarray:
        """Values [N, corners + 1]; NaN where not finite."""
        x = boxes.low[:, None] + boxes.sides[:, None] * self._stencil
        (values,) = self._formula(dict(zip(self.variables, np.moveaxis(x, 2, 0), strict=True)))
        values = np.where(np.isfinite(values), values, np.nan) + 0 * x[..., 0]
        new = x.reshape(-1, self.dims), values.ravel()
        self.samples = Samples(*map(np.concatenate, zip(self.samples, new, strict=True)))
        return values

    def _axes_to_split(self, boxes: _Boxes, whole: Interval) -> np.ndarray:
        """The axis without which each box's bounds are narrowest; of equals, the longest."""
        scores = -0.01 * boxes.sides / boxes.sides.max(1, keepdims=True)
        for axis in range(self.dims if self.dims > 1 else 0):
            lost = boxes.sides * np.eye(self.dims)[axis]
            (flat,) = self._bounds([self.root], _Boxes(boxes.low + lost / 2, boxes.sides - lost))
            scores[:, axis] += np.nan_to_num(
                (flat.high - flat.low) / (whole.high - whole.low), nan=1
            )
        return np.where(boxes.sides > LIMITS.finest, scores, np.inf).argmin(1)

    def _slopes(self, boxes: _Boxes, values: np.ndarray) -> np.ndarray:
        """The steepest along each axis, [N, D]."""
        rises = [values[:, :-1][:, at == 1] - values[:, :-1][:, at == 0] for at in self._corners.T]
        return np.nan_to_num(np.abs(rises)).max(2).T / boxes.sides

    def _widths(self, boxes: _Boxes, whole: Interval) -> np.ndarray:
        """Of the bounds. Across a jump they count both branches of a `where` at once, so each is taken alone."""
        widths = whole.high - whole.low
        for jump in (node for node in ordered([self.root]) if node.op == "step" and len(widths)):
            off, on = self._bounds([substitute([self.root], {jump: v})[0] for v in (0, 1)], boxes)
            widths = np.fmin(widths, np.fmax(off.high, on.high) - np.fmin(off.low, on.low))
        return widths

    @np.errstate(all="ignore")
    def features(self) -> Features | None:
        """Where the expression changes quickly; None if it has no bound, as 1/r. Raises `TooNarrow`."""
        boxes, expected = _Boxes.covering(self.dims), Interval(-np.inf, np.inf)
        settled, surprises, ranges = list[Features](), list[Features](), list[float]()
        while True:
            values, (whole,) = self._sample(boxes), self._bounds([self.root], boxes)
            seen = Interval(np.fmin.reduce(values, 1), np.fmax.reduce(values, 1))
            every = self.samples.values
            ranges.append(extent := np.nan_to_num(np.fmax.reduce(every) - np.fmin.reduce(every)))
            margin = LIMITS.hidden * extent + 1e-12 * np.abs(seen.high)
            is_new = (seen.high > expected.high + margin) | (seen.low < expected.low - margin)
            surprises.append(Features(boxes.centres[is_new], boxes.sides[is_new]))
            changes_much = seen.high - seen.low > LIMITS.steep * extent + margin
            is_steep = changes_much & (not self._may_jump)
            is_open = is_steep | (whole.high > seen.high + margin) | (whole.low < seen.low - margin)
            slopes = self._slopes(boxes.select(~is_open), values[~is_open]) * (not self._may_jump)
            settled.append(Features(boxes.centres[~is_open], slopes))
            whole, seen = (
                Interval(*((end + 0 * margin)[is_open] for end in ends)) for ends in (whole, seen)
            )
            boxes = boxes.select(is_open)
            is_crowded = len(every) > LIMITS.most_boxes * len(self._stencil)
            if not is_open.any() or is_crowded or len(ranges) > self.dims * 40:
                break
            axes = self._axes_to_split(boxes, whole)
            if (boxes.sides[np.arange(len(axes)), axes] < 2 * LIMITS.finest).all():
                break
            boxes, expected = boxes.halved(axes), Interval(*(np.tile(end, 2) for end in seen))
        widths = self._widths(boxes, whole)
        if not np.isfinite(widths).all():
            if not extent < LIMITS.growing * ranges[max(-len(ranges), -4 * self.dims)]:
                return None
        elif (
            is_crowded
            and is_steep.sum() + sum(len(s.points) for s in surprises[-4:]) > LIMITS.few
            or not is_crowded
            and (widths > (1 + self._may_jump) * 0.9 * extent).any()
        ):
            raise TooNarrow
        features = [Features(points, extent / slopes) for points, slopes in settled] + surprises
        points, lengths = map(np.concatenate, zip(*features, strict=True))
        lengths = np.nan_to_num(lengths, nan=1).clip(max=1)
        return Features(*(part[lengths.min(1) < 1] for part in (points, lengths)))

    @np.errstate(all="ignore")
    def small_zeros(self) -> Features:
        """The parts of the zero set that are too small for the first boxes, with their sizes.

        A box is split until the gradient turns by less than a right angle in it (Plantinga and Vegter,
        2004). Raises `TooNarrow`.
        """
        slopes = [partial([self.root], variable)[0] for variable in self.variables]
        boxes, zeros = _Boxes.covering(self.dims), list[_Boxes]()
        first_side, count = boxes.sides[0, 0], 0
        while len(boxes.low) and boxes.sides.max() > LIMITS.finest:
            value, *gradient = self._bounds([self.root, *slopes], boxes)
            agreement = sum(np.minimum(a * b, np.minimum(a * a, b * b)) for a, b in gradient)
            is_crossed = value.holds_zero & np.ones(len(boxes.low), bool)
            zeros.append(
                boxes.select(is_crossed & (agreement > 0) & (boxes.sides[:, 0] < first_side))
            )
            boxes = boxes.select(is_crossed & ~np.asarray(agreement > 0))
            if (count := count + len(boxes.low)) > LIMITS.most_boxes / 2**self.dims:
                values = self._sample(boxes)
                if (values < 0).any() and (values > 0).any():
                    raise TooNarrow
                break
            for axis in range(self.dims):
                boxes = boxes.halved(np.full(len(boxes.low), axis))
        low, sides = map(np.concatenate, zip(*zeros, strict=True))
        # Around a point where the zero set crosses or touches itself, there is no smallest part.
        for left in boxes.centres[:: 1 + len(boxes.low) // 64]:
            is_clear = (np.abs(low - left) > 8 * sides).any(1)
            low, sides = low[is_clear], sides[is_clear]
        return Features(low + sides / 2, sides)
