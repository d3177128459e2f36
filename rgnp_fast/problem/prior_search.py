"""Searches a prior for what draws from it would miss: a switch, a kink or a narrow peak in the parameters.

The problem's expressions are bounded over the parameters, as `narrow_data` bounds them over space.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry.boundary import Part
from ..symbolic.bisection import Bisection, TooNarrow
from ..symbolic.branch_and_bound import Extreme, greatest
from ..symbolic.calculus import expand
from ..symbolic.formula import evaluate
from ..symbolic.graph import Expr, apply, ordered, substitute, symbol, symbols
from ..symbolic.intervals import Interval, bounds
from ..symbolic.switches import JUMPS, KINKS, level_of, visible
from ..symbolic.variables import COORDINATE, PARAMETER, axes_of, parameter
from .conditions import Kind
from .narrow_data import BROAD
from .pde import PDE
from .priors import Priors, trial_cases
from .terms import with_integrands

_ALONG = symbol("along a line through the prior")
# As shares of the prior, in which a smooth function could cross its range: it is narrow below the first;
# and below the second, unless it is only steep towards an end, as an exponential is.
_NARROW, _NARROW_INSIDE = 0.003, 0.3
_TURNING = 1.02  # times its range: how far a function travels that both rises and falls
_AT_END = 0.8  # of its steepest slope: what such a function has at an end
# A function of space is narrow if it comes near its peak in less than this share of the cases.
_RARELY = 0.25
_MOST_NODES = 48  # of those that hold a switch, whose own extremes are looked for
_FOR_EACH_ANCHOR, _MOST_DRAWN = 256, 16_384  # cases
_NEAREST = 1e-7  # of the prior: the shortest step from an anchor
_CROSSING = 0.3  # the chance that a case is also put at each other anchor, in that one's parameters


class Anchor(NamedTuple):
    """A place at a switch or a peak, in some of the parameters."""

    columns: list[int]
    at: np.ndarray  # from 0 to 1 across the part of each prior that is searched


def _columns(node: Expr) -> list[int]:
    return sorted(s.value[1] for s in symbols([node]) if s.value[0] == PARAMETER)


def _is_of_parameters(node: Expr) -> bool:
    kinds = {s.value[0] for s in symbols([node])}
    return kinds == {PARAMETER}


def stated_by(pde: PDE) -> list[Expr]:
    """Every expression that the solution depends on."""
    conditions = [c for c in pde.conditions if c.kind != Kind.INTERFACE]
    roots = [*pde.written, *with_integrands(*(c.residual for c in conditions))]
    roots += [c.place.region.indicator for c in conditions if isinstance(c.place, Part)]
    roots += [*pde.domain.boundaries.values(), *(c.resistance for c in pde.contacts)]
    return roots + [n for n in ordered(pde.domain.moves) if _is_of_parameters(n)]


class PriorSearch:
    """The rough places of some expressions, as far out as a model is expected to hold.

    Attributes:
        rough: the functions of the parameters alone that switch or are narrow. For one of space too, it is
            that function at the point where it peaks.
        anchors: where they do.
    """

    def __init__(self, pde: PDE, roots: Sequence[Expr]) -> None:
        self.priors, self._pde = Priors(pde.priors), pde
        self._low, self._high = self.priors.searched
        self.rough, self.anchors = list[Expr](), list[Anchor]()
        nodes = [n for n in visible(roots, ()) if n.op not in (*BROAD, "along", "delta")]
        for node in filter(self._can_be_searched, nodes):
            node = 1 / node.args[1] if node.op == "div" else node
            level = node if _is_of_parameters(node) else self._at_its_peak(expand(node))
            if level is not None:
                self._look_at(level)
        rough = set(self.rough)
        every = ordered(roots) if rough else []
        above = [n for n in every if _is_of_parameters(n) and rough & set(ordered(n.args))]
        for node in list(filter(self._can_be_searched, above))[-_MOST_NODES:]:
            self._add(node, *(extreme.point for extreme in self._extremes(node)))

    def _can_be_searched(self, node: Expr) -> bool:
        node = node.args[1] if node.op == "div" and not _is_of_parameters(node) else node
        kinds, columns = {s.value[0] for s in symbols([node])}, _columns(node)
        is_plain = not any(
            part.op in ("series", "cellwise", "outline", "delta") for part in ordered([node])
        )
        is_plain &= bool(columns) and kinds <= {PARAMETER, COORDINATE}
        return is_plain and not self.priors.is_term[columns].any()

    def _in_box(self, node: Expr) -> Expr:
        """The same, with each parameter's symbol running from 0 to 1 across its prior."""
        values: dict[Expr, Expr | float] = {}
        for i in _columns(node):
            (centre, radius), low = self._pde.priors[i].centre_and_radius, self._low[i].item()
            value = centre + radius * (low + (self._high[i].item() - low) * parameter(i))
            values[parameter(i)] = apply("exp", value) if self._pde.priors[i].logarithmic else value
        return substitute([node], values)[0]

    def _extremes(self, node: Expr, sign_matters: bool = False) -> tuple[Extreme, Extreme]:
        """Its least and its greatest. A point has the parameters, and then any coordinates."""
        boxed = self._in_box(node)
        variables = [
            *map(parameter, _columns(node)),
            *(self._pde.domain.coordinates[a] for a in axes_of(node)),
        ]
        least = greatest(-boxed, variables, sign_matters)
        return least._replace(value=-least.value), greatest(boxed, variables, sign_matters)

    def _add(self, node: Expr, *points: np.ndarray) -> None:
        self.anchors += [Anchor(_columns(node), point) for point in points]

    def _at_its_peak(self, node: Expr) -> Expr | None:
        """A function of space at the point of an extreme, if most cases come nowhere near that extreme."""
        if not axes_of(node) or not _columns(node):
            return None
        node = apply("step", level_of(node)) if node.op in KINKS else node
        cases = trial_cases(self._pde.priors)[1::2].numpy().T

        def whole(s: Expr) -> Interval:
            if s.value[0] == PARAMETER:
                return Interval(cases[s.value[1]], cases[s.value[1]])
            return Interval(0.0, 1.0)

        (low, high), (least, most) = bounds([node], whole)[0], self._extremes(node)
        middle = (least.value + most.value) / 2
        for extreme, comes_near in (
            (most, ~np.less(high, middle)),
            (least, ~np.greater(low, middle)),
        ):
            if np.mean(comes_near) < _RARELY:
                axes = (self._pde.domain.coordinates[axis] for axis in axes_of(node))
                place = dict(zip(axes, extreme.point[len(_columns(node)) :].tolist(), strict=True))
                at_peak = substitute([node], place)[0]
                return at_peak if _columns(at_peak) else None
        return None

    def _on_line(self, node: Expr, start: np.ndarray, end: np.ndarray) -> Expr:
        pairs = zip(_columns(node), start.tolist(), end.tolist(), strict=True)
        return substitute(
            [self._in_box(node)], {parameter(i): a + (b - a) * _ALONG for i, a, b in pairs}
        )[0]

    def _look_at(self, node: Expr) -> None:
        is_switch = node.op in JUMPS + KINKS
        least, most = self._extremes(level := level_of(node) if is_switch else node, is_switch)
        if not least.value < most.value or _columns(level) != _columns(node):
            return
        if is_switch and least.value < 0 < most.value:
            line, low, high = self._on_line(level, least.point, most.point), 0.0, 1.0
            for _ in range(50):
                middle = (low + high) / 2
                is_past = evaluate([line], {_ALONG: middle}.__getitem__)[0] > 0
                low, high = (low, middle) if is_past else (middle, high)
            self._add(
                node, least.point + high * (most.point - least.point), least.point, most.point
            )
            self.rough.append(node)
        elif not is_switch and len(steep := self._steep(node, least.point, most.point)):
            self._add(node, *steep, least.point, most.point)
            self.rough.append(node)

    def _steep(self, node: Expr, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """A point where a smooth function is narrow, on the line through its extremes; or none."""
        way = most - least
        with np.errstate(all="ignore"):
            walls = np.sort([-least / way, (1 - least) / way], 0)[:, way != 0]
        start, end = least + walls[0].max() * way, least + walls[1].min() * way
        bisection = Bisection(self._on_line(node, start, end), [_ALONG], lambda _: None)
        nothing = np.zeros((0, len(most)))
        try:
            if bisection.features() is None:  # a pole, where there is no solution to follow
                return nothing
        except TooNarrow:
            return most[None]
        at, rows = np.unique(bisection.samples.points[:, 0], return_index=True)
        values = np.nan_to_num(bisection.samples.values[rows])
        slopes = np.abs(np.diff(values) / np.diff(at))
        length = np.ptp(values) / (slopes.max() + 1e-300) * np.abs(end - start).max()
        turns = np.abs(np.diff(values)).sum() > _TURNING * np.ptp(values)
        is_inside = turns or max(slopes[0], slopes[-1]) < _AT_END * slopes.max()
        if not 0 < length < (_NARROW_INSIDE if is_inside else _NARROW):
            return nothing
        return (start + at[slopes.argmax()] * (end - start))[None]

    def _physical(self, unit: Tensor) -> Tensor:
        return self.priors.physical(torch.lerp(self._low, self._high, unit))

    def cases_near(self, seed: int) -> Tensor:
        """[K, P]: cases at every distance from each anchor, so on both sides of a switch and up a peak's flanks."""
        count = min(_FOR_EACH_ANCHOR * len(self.anchors), _MOST_DRAWN)
        generator = torch.Generator().manual_seed(seed)

        def uniform(*shape: int) -> Tensor:
            return torch.rand(count, *shape, generator=generator, dtype=torch.float64)

        drawn = self.priors.from_uniform(uniform(len(self.priors)))
        unit = (drawn - self._low) / (self._high - self._low)
        owners = torch.arange(count) % max(len(self.anchors), 1)
        for is_own in (False, True):  # its own anchor has the last word
            for k, (columns, at) in enumerate(self.anchors):
                rows = owners == k if is_own else uniform() < _CROSSING
                steps = _NEAREST ** uniform(len(columns)) * (2 * uniform(len(columns)) - 1).sign()
                moved = (torch.from_numpy(at) + steps).clamp(0, 1)
                unit[:, columns] = torch.where(rows[:, None], moved, unit[:, columns])
        return self._physical(unit)


class Searches:
    """A problem's searches, each made when it is first needed."""

    def __init__(self, pde: PDE) -> None:
        self._pde = pde

    @cached_property
    def of_solution(self) -> PriorSearch:
        return PriorSearch(self._pde, stated_by(self._pde))

    @cached_property
    def of_outputs(self) -> PriorSearch:
        return PriorSearch(self._pde, with_integrands(*self._pde.outputs.values()))
