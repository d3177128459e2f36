"""Where an integrand is rough: narrow in its coordinates, or jumping with a field. Its rule must follow that."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry.domain import Domain
from ..geometry.lines import resolved
from ..geometry.partition import Triangulation, own_cells
from ..symbolic.bisection import TooNarrow
from ..symbolic.graph import Expr, apply, ordered, symbols
from ..symbolic.intervals import Interval, bounds
from ..symbolic.switches import JUMPS, KINKS, level_of, visible
from ..symbolic.variables import FIELD, PARAMETER, axes_of, depends_on
from .narrow_data import BROAD, features_of, suspect_data
from .terms import INTEGRAL

_NARROW = 0.08  # of the box: a function that can cross its range in less needs panels of its own
_PANEL, _GRADING = 0.7, 1.2  # a panel's length over such a distance; and see `resolved`
_MOST_LINES = 160  # along one axis; a feature that needs more is found line by line
_CANNOT_PEAK = "sqrt", "pow", "log", *KINKS  # between two points, unless its argument does
_HIDDEN, _LEAP = 0.05, 0.5  # of a function's size: its bounds beyond its samples; and their range
_PADDING = 0.1  # of a symbol's range over some points, by which it may go beyond that between them


class Surroundings:
    """What the outputs of one problem share.

    Args:
        interfaces: level functions at which the fields are not smooth.
        stated: the problem's equations and conditions.
        cases: [K, P], from all over the prior.
    """

    def __init__(
        self, domain: Domain, interfaces: list[Expr], stated: list[Expr], cases: Tensor
    ) -> None:
        self.domain, self.interfaces, self.cases = domain, interfaces, cases.numpy()
        self._stated = stated

    @cached_property
    def own_cells(self) -> Triangulation | None:
        with torch.inference_mode(False):
            return own_cells(self.domain, torch.from_numpy(self.cases[:1]))

    @cached_property
    def lines_of_data(self) -> dict[int, np.ndarray]:
        """Around the narrow data that no parameter moves, where fields that have no mesh may be narrow too."""
        fixed = [
            node for node in suspect_data(self._stated, None) if not depends_on(PARAMETER, node)
        ]
        return joined_lines(
            [lines_around(node, self.cases[0], self.domain.dims) or {} for node in fixed]
        )


def lines_around(node: Expr, params: np.ndarray, dims: int) -> dict[int, np.ndarray] | None:
    """Lines that resolve a function of the coordinates, along each axis where it is narrow. None if too many would."""
    try:
        points, lengths = features_of(node, params, dims)
    except TooNarrow:
        return None
    lines = {
        axis: resolved(np.array([0.0, 1.0]), points[:, axis], _PANEL * lengths[:, axis], _GRADING)
        for axis in range(dims)
        if (lengths[:, axis] < _NARROW).any()
    }
    return lines if all(len(line) <= _MOST_LINES for line in lines.values()) else None


def _halved(lines: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """With more between them. A moving feature needs those, since a few cases cannot show its rule's error."""
    return {axis: np.union1d(line, (line[1:] + line[:-1]) / 2) for axis, line in lines.items()}


def joined_lines(every: Sequence[Mapping[int, np.ndarray]]) -> dict[int, np.ndarray]:
    axes = {axis for lines in every for axis in lines}
    return {a: np.unique(np.concatenate([lines[a] for lines in every if a in lines])) for a in axes}


class _NarrowData(NamedTuple):
    """An integrand's narrow functions of the coordinates."""

    lines: dict[int, np.ndarray]  # around those that stay in one place
    fixed: list[Expr]
    moving: list[Expr]  # with the parameters
    oblique: list[Expr]  # those that lines cannot follow


def _steps_of(node: Expr) -> Expr:
    """What leaps where this function is rough."""
    if node.op in KINKS:
        return apply("step", level_of(node))
    return 1 / node.args[1] if node.op == "div" else node


class Roughness:
    """That of one integrand."""

    def __init__(self, expression: Expr, around: Surroundings) -> None:
        self.expression, self.around, self.dims = expression, around, around.domain.dims
        every = [n for n in visible([expression]) if n.op not in BROAD and n.op != "delta"]
        self._of_fields = [n for n in every if _reads_fields(_steps_of(n))]
        self._jumps = [
            _steps_of(node)
            for node in every
            if node.op in JUMPS + KINKS and axes_of(node) and not _reads_fields(node)
            if not any(part.op == "cellwise" for part in ordered([node]))
        ]

    @cached_property
    def _data(self) -> _NarrowData:
        lines, narrow = [], _NarrowData({}, [], [], [])
        for node in suspect_data([self.expression], None):
            used = [s.value[1] for s in symbols([node]) if s.value[0] == PARAMETER]
            cases = self.around.cases
            distinct = cases[
                np.unique(cases[:, used], axis=0, return_index=True)[1] if used else [0]
            ]
            each = (lines_around(node, params, self.dims) for params in distinct)
            if (usable := next((lines for lines in each if lines != {}), {})) is None:
                narrow.oblique.append(node)
            elif usable:
                (narrow.moving if used else narrow.fixed).append(node)
                lines += [usable] * (not used)
        return narrow._replace(lines=joined_lines(lines))

    @property
    def moves(self) -> bool:
        """Whether a narrow function moves with the parameters."""
        return bool(self._data.moving)

    def lines(self, params: Tensor, with_moving: bool, with_data: bool) -> dict[int, Tensor]:
        """[B or 1, K] for each axis: around its narrow functions, and perhaps the problem's."""
        fixed = [self._data.lines, self.around.lines_of_data if with_data else {}]
        if not (with_moving and self.moves):
            return {
                axis: params.new_tensor(line)[None] for axis, line in joined_lines(fixed).items()
            }
        cases = [
            joined_lines(
                fixed + [_halved(lines_around(n, case, self.dims) or {}) for n in self._data.moving]
            )
            for case in params.detach().cpu().numpy()
        ]
        by_axis = {}
        for axis in joined_lines(cases):
            rows = [params.new_tensor(lines.get(axis, [0.0])) for lines in cases]
            by_axis[axis] = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
        return by_axis

    def suspects(self, is_search: bool, axes: int, in_cells: bool) -> list[Expr]:
        """The functions that a rule over so many axes must look at, since no line follows them."""
        data = self._data
        suspects = [
            _steps_of(n) for n in self._of_fields if not (is_search and n.op in _CANNOT_PEAK)
        ]
        suspects += data.oblique + self._jumps * in_cells
        return list(dict.fromkeys(suspects + (data.fixed + data.moving) * (in_cells or axes == 1)))

    @property
    def is_rough(self) -> bool:
        """Whether two rules might differ by more than the solution's own error."""
        return bool(self.suspects(False, 1, self.around.own_cells is not None))

    @property
    def needs_refining(self) -> bool:
        """Whether a rule that is fixed beforehand is known not to serve."""
        jumps = any(node.op in JUMPS for node in self._of_fields)
        return jumps or bool(self._data.moving or self._data.oblique)


def _reads_fields(node: Expr) -> bool:
    return depends_on(FIELD, node) or depends_on(INTEGRAL, node)


def _span(samples: np.ndarray, padding: float = 0.0) -> Interval:
    low, high = np.fmin.reduce(samples, -1), np.fmax.reduce(samples, -1)
    return Interval(low - padding * (high - low), high + padding * (high - low))


class Watch:
    """Finds the pieces of the domain on which some function leaps, or could peak unseen between the points."""

    def __init__(self, suspects: list[Expr]) -> None:
        self.suspects, self.symbols = suspects, symbols(suspects)
        self._sizes: np.ndarray | float = 0.0  # the largest that each has been, in each case

    @np.errstate(all="ignore")
    def is_rough(self, seen: np.ndarray) -> np.ndarray:
        """[B, pieces], from the suspects and then their symbols at the points, [rows, B, pieces, Q]."""
        values, given = np.split(seen, [len(self.suspects)])
        values = np.where(np.isfinite(values), values, np.nan)
        self._sizes = np.fmax(self._sizes, np.fmax.reduce(np.abs(values), (2, 3))[..., None])
        ranges = {s: _span(values, _PADDING) for s, values in zip(self.symbols, given, strict=True)}
        whole, (low, high) = bounds(self.suspects, ranges.__getitem__), _span(values)
        spans = zip(whole, low, high, strict=True)
        beyond = np.array([np.fmax(bound.high - b, a - bound.low) for bound, a, b in spans])
        is_hidden = np.isfinite(beyond) & (beyond > _HIDDEN * self._sizes + 1e-200)
        return np.asarray((is_hidden | (high - low > _LEAP * self._sizes)).any(0))
