"""A mesh of boxes between lines along each axis. It serves when every cut and jump follows an axis."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ...errors import SolverError
from ...geometry.elements import Shape
from ...geometry.lines import BESIDE_CUT, SHORTEST, interval_of, resolved, subdivided
from ...symbolic.bisection import Features
from ..budget import MOST_UNKNOWNS, TOO_NARROW
from .mesh import GAIN_OF_A_DEGREE, Mesh, Sites, worst

_DOMINANT = 0.2  # an interval with this share of the whole error is cut in four, not two
_MOSTLY_SMOOTH = 0.45  # the share of the error at singular points, below which a higher degree pays
_WORTH_GRADING = 0.03  # an interval with a smaller share of the error is not graded
_LOPSIDED = 0.15  # an error sits at one end if the neighbour at the other has less than this share
_LAYER_RATIO, _MOST_LAYERS = 0.25, 3  # of successive graded layers, and the most added at once
_LEANING = (
    0.3  # in a solid, where a line adds many cells, only this share of an interval is cut off
)
_ORDER = 3.5  # the order of convergence that refining a line counts on


def _is_singular(shares: np.ndarray) -> np.ndarray:
    """Which intervals of a line have their error at one end, by their shares of the whole error.

    That is so if it is far smaller in the neighbour on one side, and not in that on the other.
    """
    neighbours = np.sort([np.r_[np.inf, shares[:-1]], np.r_[shares[1:], np.inf]], 0)
    is_small = neighbours < _LOPSIDED * shares
    return (shares > _WORTH_GRADING) & is_small[0] & ~is_small[1]


def _graded(line: np.ndarray, shares: np.ndarray, pieces: np.ndarray, excess: float) -> np.ndarray:
    """As `subdivided`, but an interval whose error sits at one end is cut geometrically towards it."""
    before, after = np.r_[np.inf, shares[:-1]], np.r_[shares[1:], np.inf]
    is_singular = _is_singular(shares) & (pieces > 1) & (np.diff(line) > 1e3 * SHORTEST)
    layers = int(np.clip(np.ceil(np.log(max(excess, 1)) / -np.log(_LAYER_RATIO)), 1, _MOST_LAYERS))
    near = np.r_[0.5, _LAYER_RATIO ** np.arange(1, layers + 1) / 2]
    cuts = np.where((before > after)[is_singular, None], near, 1 - near)
    further = line[:-1][is_singular, None] + np.diff(line)[is_singular, None] * cuts
    return np.union1d(subdivided(line, np.where(is_singular, 1, pieces)), further)


def leaning(line: np.ndarray, shares: np.ndarray, is_marked: np.ndarray) -> np.ndarray:
    """A line with one cut in each marked interval: near an end, if its error sits there."""
    before, after = np.r_[np.inf, shares[:-1]], np.r_[shares[1:], np.inf]
    near = np.where(_is_singular(shares), _LEANING, 0.5)
    cuts = line[:-1] + np.diff(line) * np.where(before > after, near, 1 - near)
    return np.union1d(line, cuts[is_marked & (np.diff(line) > 4 * SHORTEST)])


def _pieces_to_meet(shares: np.ndarray, excess: float) -> np.ndarray:
    """The number of pieces of each interval, so that all carry the same error and the total is half
    the tolerance.
    """
    weights = shares ** (1 / (2 * _ORDER + 1))
    scale = (4 * excess**2 * weights.sum()) ** (1 / (2 * _ORDER))
    return np.ceil(scale * weights - 0.2)


class Boxes(Mesh):
    """A mesh between lines along each axis.

    `contains` says which points [N, dims] are in the domain.
    """

    def __init__(
        self, lines: Sequence[np.ndarray], contains: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.lines, self.contains, dims = lines, contains, len(lines)
        self.shape, counts = Shape(dims, False), [len(line) - 1 for line in lines]
        index = np.indices(counts).reshape(dims, int(np.prod(counts))).T
        corners = index[:, None] + self.shape.indices(1)
        geometry = np.empty(corners.shape)
        for axis, line in enumerate(lines):
            geometry[..., axis] = line[corners[..., axis]]
        kept = contains(geometry.mean(1))
        self.index, self.geometry = index[kept], geometry[kept]
        self.numbers = np.where(kept, kept.cumsum() - 1, -1).reshape(counts)  # -1 in a cut
        self._kept = {}
        self.cells = self.numbering(1)

    def _node_names(self, degree: int) -> np.ndarray:
        return degree * self.index[:, None] + self.shape.indices(degree)

    def _cells_at(self, x: np.ndarray) -> np.ndarray:
        at = tuple(interval_of(line, column) for line, column in zip(self.lines, x.T, strict=True))
        return np.array(np.broadcast_to(self.numbers[at], len(x)))

    def locate(self, x: np.ndarray) -> Sites:
        cells = self._cells_at(x)
        for gap, corner in itertools.product(BESIDE_CUT, 2 * self.shape.vertices - 1):
            if not (lost := cells < 0).any():
                break
            cells[lost] = self._cells_at(x[lost] + gap * corner)
        reference = (x - self.geometry[cells, 0]) / self.sides[cells]
        return Sites(self, cells, np.where(cells[:, None] < 0, np.nan, reference)[:, None])

    def roughness(self, degree: int, nodal: np.ndarray) -> np.ndarray:
        """The squared highest term along each axis."""
        points = self.shape.quadrature(4)[0][None]
        roughness = np.zeros((len(self), self.shape.dims))
        for axis in range(self.shape.dims):
            highest = self.shape.values(degree, points, (axis,) * degree) @ nodal
            highest = highest / 4**degree / math.factorial(degree)
            roughness[:, axis] = np.square(highest).mean((1, 2))
        return roughness

    def _shares(self, need: np.ndarray) -> list[np.ndarray]:
        """For each axis, each interval's share of the error."""
        return [
            np.bincount(self.index[:, a], need[:, a], len(line) - 1) / need.sum()
            for a, line in enumerate(self.lines)
        ]

    def is_smooth(self, need: np.ndarray, excess: float, is_singular: bool) -> bool:
        if is_singular:
            return False
        if self.shape.dims == 3 and excess < GAIN_OF_A_DEGREE:
            return True
        shares = self._shares(need)
        is_spread = max(line.max() for line in shares) < 2 * _DOMINANT
        return is_spread and sum(line[_is_singular(line)].sum() for line in shares) < _MOSTLY_SMOOTH

    def refined(self, need: np.ndarray, excess: float) -> "Boxes":
        sums = self._shares(need)
        every = np.concatenate(sums)
        pieces = 1 + worst(every) + 2 * (every > _DOMINANT * every.sum())
        if self.shape.dims == 1:  # cells are cheap there, and rounds are not
            pieces = np.maximum(pieces, _pieces_to_meet(every / every.sum(), excess))
            return Boxes([subdivided(self.lines[0], pieces)], self.contains)
        each = np.split(pieces, np.cumsum([len(s) for s in sums])[:-1])
        lines = [
            _graded(line, shares, cuts, excess)
            if len(sums) < 3
            else leaning(line, shares, cuts > 1)
            for line, shares, cuts in zip(self.lines, sums, each, strict=True)
        ]
        return Boxes(lines, self.contains)

    def halved(self) -> "Boxes":
        return Boxes([subdivided(line, np.array(2)) for line in self.lines], self.contains)

    @property
    def positions(self) -> np.ndarray:
        return self.index

    def resolving(self, features: Features) -> "Boxes":
        x, sizes = features
        lines = [resolved(line, x[:, a], sizes[:, a]) for a, line in enumerate(self.lines)]
        if math.prod(map(len, lines)) > MOST_UNKNOWNS[len(lines)]:
            raise SolverError(TOO_NARROW)
        is_same = all(len(a) == len(b) for a, b in zip(lines, self.lines, strict=True))
        return self if is_same else Boxes(lines, self.contains)
