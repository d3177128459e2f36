"""The grids and tiles on which a projection is summed in linear time, and what they cost.

A cost counts the cycles of one core with 512-bit vectors, forward and backward. Costs choose between
methods that all reach the tolerance, so they need only be right within a factor of two or so.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from .gaussians import Accuracy

ROW_PADDING = 16  # a grid's last axis is a multiple of this, as in csrc/kernels.h
_PER_PRODUCT = 2.6  # for one vector of a window and one point, over all the passes
_PER_RADIAL = 100.0  # likewise, for a Matern kernel's near part
_PER_POINT = 350.0  # to sort it, fetch it and find its weights, in each axis
_PER_COPY = 16.0  # for one vector of a window, between the grid and the buffer
_PER_NODE = 14.0  # to clear, merge and copy one number of a grid
_PER_BLUR = 1.6  # for one vector and one node of its band
PER_CALL = 1.5e5  # from Python, while the other cores wait
_TILE_CELLS = 1, 2, 3, 4, 6, 9, 16  # along the leading axes


class Axis(NamedTuple):
    """Along one axis: the lattice's nodes, and where the points lie."""

    nodes: int
    first: float
    last: float
    low: float
    high: float

    @property
    def spacing(self) -> float:
        """The mean one, or infinity."""
        return (self.last - self.first) / (self.nodes - 1) if self.last > self.first else math.inf

    @property
    def furthest(self) -> float:
        """From a point to a node."""
        return max(self.high - self.first, self.last - self.low)

    def within(self, reach: float) -> tuple[float, float]:
        """The stretch of the points that are within reach of the lattice."""
        low = max(self.low, self.first - reach)
        return low, max(low, min(self.high, self.last + reach))


class Task(NamedTuple):
    """All that a plan depends on, but for the lengthscales."""

    kernel: str
    batch: int
    points: int
    channels: int
    axes: tuple[Axis, ...]
    accuracy: Accuracy
    lanes: int  # numbers in 512 bits


class Tiles(NamedTuple):
    """Equal tiles along one axis. Points outside them are dropped."""

    origin: float
    side: float
    number: int


class Line(NamedTuple):
    """Evenly spaced nodes, and the stretch of the points that reach them."""

    nodes: int
    spacing: float
    low: float
    high: float


class Tiling(NamedTuple):
    tiles: tuple[Tiles, ...]
    cost: float


class Auxiliary(NamedTuple):
    """An even grid, onto which a narrow Gaussian of this `width` spreads the points."""

    width: float
    reach: float
    lines: tuple[Line, ...]

    @property
    def nodes(self) -> int:
        return math.prod(line.nodes for line in self.lines)


def padded(nodes: int, multiple: int = ROW_PADDING) -> int:
    return -(-nodes // multiple) * multiple


def _tiles_along(line: Line, reach: float, window: int) -> Tiles:
    """The longest tiles from which no more than `window` nodes are within reach."""
    extent = (line.high - line.low) * (1 + 1e-6) + 1e-6 * reach
    side = extent if window >= line.nodes else (window - 1e-3) * line.spacing - 2 * reach
    number = max(1, math.ceil(extent / side))
    return Tiles(line.low, extent / number, number)


@lru_cache(4096)
def best_tiling(
    task: Task, lines: tuple[Line, ...], reach: float, columns: int, is_radial: bool = False
) -> Tiling:
    """Small tiles have small windows; large ones share the copying of a window among more points."""
    *leading, last = lines
    across = [2 * reach / line.spacing for line in lines]
    tried = []
    for cells in _TILE_CELLS if leading else (1,):
        windows = [
            min(line.nodes, math.ceil(nodes + cells - 0.5))
            for line, nodes in zip(leading, across, strict=False)
        ]
        shortest = padded(min(last.nodes, math.ceil(across[-1] + 0.5)), task.lanes)
        for length in {shortest, min(shortest + task.lanes, padded(last.nodes, task.lanes))}:
            tiles = tuple(
                _tiles_along(line, reach, window)
                for line, window in zip(lines, (*windows, length), strict=True)
            )
            count = math.prod(along.number for along in tiles)
            occupied = -count * math.expm1(-task.points / count)
            vectors = math.prod(windows) * length / task.lanes
            if is_radial:  # only the rows within a ball are visited
                ball = math.prod(map(min, across, windows)) * (1, 1, 0.79, 0.52)[len(leading)]
                reached = min(length, across[-1] + (length > task.lanes) * task.lanes) / task.lanes
                per_point = _PER_RADIAL * (2 + ball) * max(1, reached) + 4 * vectors
            else:
                per_point = _PER_PRODUCT * vectors * (columns + 0.3)
            per_case = task.points * (per_point + _PER_POINT * len(lines)) + 10 * count
            per_case += occupied * _PER_COPY * (vectors * columns + 40) + PER_CALL / 3
            tried.append(Tiling(tiles, task.batch * per_case))
    best = min(tried, key=lambda tiling: tiling.cost)
    numbers = task.batch * columns * math.prod(line.nodes for line in lines)
    return Tiling(best.tiles, best.cost + _PER_NODE * numbers + 3 * PER_CALL)


def lattice_lines(task: Task, reach: float) -> tuple[Line, ...]:
    return tuple(Line(axis.nodes, axis.spacing, *axis.within(reach)) for axis in task.axes)


@lru_cache(4096)
def auxiliary(task: Task, narrowest: float, widest: float, share: float) -> Auxiliary:
    """The coarsest grid that serves Gaussians of these widths. The narrow one has `share` of the least.

    A Gaussian is the convolution of the narrow one with a wide one, and the grid is the trapezoid rule
    for that integral. The integrand is a bell between the point and the node, close to the point.
    """
    accuracy, width = task.accuracy, share * narrowest
    bell = width * math.sqrt(1 - share**2)
    furthest = max(axis.furthest for axis in task.axes)
    extent = max(axis.last - axis.first for axis in task.axes)
    # An error that ripples with the grid is larger in the slope than in the value. It is larger still
    # in the derivative by the width, if the Gaussian is nearly flat across the lattice.
    ripple = (
        accuracy.tolerance * width / (6 * widest) * min(1.0, max(extent / widest / 5, 1e-4)) ** 2
    )
    spacing = bell * math.pi * math.sqrt(2 / math.log(2 / ripple))
    felt = min(accuracy.felt, furthest / narrowest)
    reach = max(
        distance * share * width + bell * math.sqrt(2 * math.log(0.5 / error))
        for distance, error in ((felt, accuracy.tolerance), (min(felt, 2), ripple))
    )
    lines = []
    for axis in task.axes:
        low, high = axis.within(accuracy.reach * widest)
        lines.append(Line(math.ceil((high - low + 2 * reach) / spacing), spacing, low, high))
    lines[-1] = lines[-1]._replace(nodes=padded(lines[-1].nodes))
    return Auxiliary(width, reach, tuple(lines))


def blur_cost(task: Task, grid: Auxiliary, width: float) -> float:
    """Of carrying one Gaussian's two sums from the grid to the lattice, and their gradients back."""
    band = 2 * task.accuracy.reach * width / grid.lines[0].spacing + 10
    size, cost = 2.0 * task.batch * grid.nodes, 0.0
    passes = 1.9 if task.kernel == "rbf" else 1.0  # whose width has a gradient
    for line, axis in zip(grid.lines, task.axes, strict=True):
        cost += size
        size *= axis.nodes / line.nodes
        nodes = min(band, line.nodes)
        cost += size * (1 + _PER_BLUR * nodes / task.lanes) + 6 * axis.nodes * nodes + 2 * PER_CALL
    return passes * cost


def direct_cost(kernel: str, points: int, channels: int, nodes: Sequence[int], lanes: int) -> float:
    """Of the sum over every pair of a point and a node. The `channels` are those of all the cases."""
    pairs = points * math.prod(nodes)
    if kernel == "rbf" and len(nodes) > 1:
        return (4.5 * pairs + 30.0 * points * sum(nodes)) * padded(channels, lanes) / lanes
    return (22.0 if kernel == "rbf" else 32.0) * pairs * (channels + 1) / lanes


def least_cost(kernel: str, batch: int, points: int, channels: int, nodes: Sequence[int]) -> float:
    """Below what any plan in linear time costs, its making included."""
    per_channel = points * _PER_POINT * len(nodes) / 2 + 2 * _PER_NODE * math.prod(nodes)
    cost = channels * (batch * per_channel + 10 * PER_CALL) + 60 * PER_CALL
    return cost if kernel == "rbf" else 4 * cost
