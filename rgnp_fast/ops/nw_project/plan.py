"""Chooses how each channel of a projection is summed, by counted cost.

The Gaussians that are narrower than some cut are summed directly, over the nodes within their reach.
The wider ones go by way of auxiliary grids, each of which serves those of about one width.
"""

import math
from bisect import bisect_right
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from . import gaussians, layout
from .gaussians import Term
from .layout import Auxiliary, Task, Tiles

_SHARES = 0.2, 0.3, 0.42, 0.55  # of the narrow Gaussian, in the least width that its grid serves
_RUNG = math.sqrt(2)  # between the widths at which one grid may give way to the next
_MOST_RUNGS = 4  # that one grid serves
_FINEST_CUT = 0.5  # in the lattice's spacings
_STEPS_PER_OCTAVE = 4  # of the lengthscales for which a choice is made
_MOST_NUMBERS = 1 << 25  # in an auxiliary grid, unless the result is larger still


Lengths = tuple[float, ...]


class Stencil(NamedTuple):
    """One windowed sum from the points onto a grid, of some channels and then of ones.

    Attributes:
        width: a Gaussian's; or with a `series`, the decay length of a Matern kernel's near part.
    """

    channels: list[int]
    tiles: tuple[Tiles, ...]
    width: float
    reach: float
    series: np.ndarray | None = None


class Grid(NamedTuple):
    """An auxiliary grid, and the Gaussians that it serves for each of its stencil's channels."""

    stencil: Stencil
    axes: list[np.ndarray]
    spacing: float
    terms: list[list[Term]]


class Plan(NamedTuple):
    near: list[Stencil]
    grids: list[Grid]


class _Choice(NamedTuple):
    """The least width that each grid serves, from the finest grid on, and its narrow Gaussian's share."""

    cost: float
    widths: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()


def _furthest(task: Task) -> float:
    return math.hypot(*(axis.furthest for axis in task.axes))


@lru_cache(1024)
def _terms(task: Task, length: float, cut: float) -> list[Term]:
    return gaussians.terms_of(task.kernel, length, cut, _furthest(task), task.accuracy)


def _grid_for(
    task: Task, served: list[list[Term]], share: float
) -> tuple[Auxiliary, layout.Tiling]:
    widths = [term.width for terms in served for term in terms]
    grid = layout.auxiliary(task, min(widths), max(widths), share)
    return grid, layout.best_tiling(task, grid.lines, grid.reach, len(served) + 1)


def _grid_cost(task: Task, served: list[list[Term]], share: float) -> float:
    grid, tiling = _grid_for(task, served, share)
    result = task.channels * math.prod(axis.nodes for axis in task.axes)
    if task.batch * grid.nodes * (len(served) + 1) > max(_MOST_NUMBERS, task.batch * result):
        return math.inf
    widths = [term.width for terms in served for term in terms]
    return tiling.cost + len(widths) * layout.blur_cost(task, grid, sum(widths) / len(widths))


@lru_cache(4096)
def _near_tiling(task: Task, length: float, cut: float) -> tuple[float, layout.Tiling]:
    """The reach of a channel's near part, and its tiles."""
    far = _terms(task, length, cut)
    reach = gaussians.near_reach(task.kernel, length, cut, far, task.accuracy)
    if not reach:
        return 0.0, layout.Tiling((), 0.0)
    reach = min(reach, 1.001 * _furthest(task))
    lines = layout.lattice_lines(task, reach)
    return reach, layout.best_tiling(task, lines, reach, 2, task.kernel != "rbf")


def _between(terms: list[list[Term]], low: float, high: float) -> list[list[Term]]:
    return [[term for term in channel if low <= term.width < high] for channel in terms]


@lru_cache(256)
def _choose(task: Task, lengths: Lengths) -> _Choice:
    """The cheapest cut, and the cheapest way to share the wider Gaussians among grids."""
    spacings = [axis.spacing for axis in task.axes if axis.spacing < math.inf]
    finest = _FINEST_CUT * (
        math.prod(spacings) ** (1 / len(spacings)) if spacings else _furthest(task)
    )
    terms = [_terms(task, length, finest) for length in lengths]
    used = {int(math.log(term.width / finest, _RUNG)) for channel in terms for term in channel}
    rungs = [finest * _RUNG**rung * (1 - 1e-9) for rung in sorted(used)] + [math.inf]
    from_rung = {len(rungs) - 1: _Choice(0.0)}
    for i in reversed(range(len(rungs) - 1)):
        options = []
        for j in range(i + 1, len(rungs)):
            if rungs[j - 1] > rungs[i] * _RUNG ** (_MOST_RUNGS - 0.5):
                break
            served = [some for some in _between(terms, rungs[i], rungs[j]) if some]
            rest = from_rung[j]
            options += [
                _Choice(
                    _grid_cost(task, served, share) + rest.cost,
                    (rungs[i], *rest.widths),
                    (share, *rest.shares),
                )
                for share in (_SHARES if served else ())
            ]
        from_rung[i] = min(options, default=from_rung[i + 1])
    best = _Choice(math.inf)
    for i, cut in enumerate(rungs):
        near = sum(_near_tiling(task, length, cut)[1].cost for length in lengths)
        if near > best.cost:  # it only grows from here
            break
        best = min(best, from_rung[i]._replace(cost=from_rung[i].cost + near))
    return best


def _choice_near(task: Task, lengths: Lengths) -> _Choice:
    """That of nearly the same task, so that the steps of a training run can share it."""
    axes = []
    for axis in task.axes:
        step = 2.0 ** math.floor(math.log2(max(axis.furthest, 1e-300)) - 3)
        low, high = math.floor(axis.low / step) * step, math.ceil(axis.high / step) * step
        axes.append(axis._replace(low=low, high=high))
    steps = sorted(round(_STEPS_PER_OCTAVE * math.log2(length)) for length in lengths)
    choice = _choose(
        task._replace(axes=tuple(axes)), tuple(2 ** (k / _STEPS_PER_OCTAVE) for k in steps)
    )
    if task.kernel != "rbf" or not choice.widths:
        return choice
    # A lengthscale that was rounded up past the cut must stay above it.
    return choice._replace(
        widths=(choice.widths[0] / 2 ** (0.5 / _STEPS_PER_OCTAVE), *choice.widths[1:])
    )


def cost_of(task: Task, lengths: Lengths) -> float:
    return _choice_near(task, lengths).cost


@lru_cache(4)  # the backward pass asks again
def plan_for(task: Task, lengths: Lengths) -> Plan:
    """The choice comes from a rounded task, but the grids from this one, so the tolerance holds."""
    choice = _choice_near(task, lengths)
    cut = choice.widths[0] if choice.widths else math.inf
    terms, plan = [_terms(task, length, cut) for length in lengths], Plan([], [])
    for c, (length, far) in enumerate(zip(lengths, terms, strict=True)):
        reach, tiling = _near_tiling(task, length, cut)
        if reach and task.kernel == "rbf":
            plan.near.append(Stencil([c], tiling.tiles, length, reach))
        elif reach:
            width = gaussians.decay_length(task.kernel, length)
            series = gaussians.near_series(task.kernel, length, far, reach, task.accuracy)
            plan.near.append(Stencil([c], tiling.tiles, width, reach, series))
    by_grid: list[dict[int, list[Term]]] = [{} for _ in choice.widths]
    for c, channel in enumerate(terms):
        for term in channel:
            level = max(0, bisect_right(choice.widths, term.width) - 1)
            by_grid[level].setdefault(c, []).append(term)
    for served, share in zip(by_grid, choice.shares, strict=True):
        if served:
            grid, tiling = _grid_for(task, list(served.values()), share)
            axes = [
                line.low - grid.reach + line.spacing * (np.arange(line.nodes) + 0.5)
                for line in grid.lines
            ]
            stencil = Stencil(list(served), tiling.tiles, grid.width, grid.reach)
            plan.grids.append(Grid(stencil, axes, grid.lines[0].spacing, list(served.values())))
    return plan
