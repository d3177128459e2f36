"""The places where a condition can hold."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ..symbolic.calculus import gradient, length
from ..symbolic.graph import Expr, number, symbol
from ..symbolic.variables import axes_of, coordinate
from .domain import Domain, Points
from .levels import newton_step
from .regions import Region, is_linear

_NEWTON_STEPS = 14  # to move a point onto a curved level set
# Distances in unit coordinates. A point is put just beside a level set, never on it, so that every
# expression that jumps there takes the same side.
FACET_NORMAL = "facet normal"  # a kind of symbol
BESIDE = 1e-8
_IN_BOX = 1e-12
_TRIES = 6  # to find a point on a part of a boundary
_SHIFT = 0.618034, 0.754878, 0.569840, 0.819173  # between them, by irrational steps


@lru_cache(256)
def _newton_steps(level: Expr) -> int:
    return 1 if is_linear(level) and len(axes_of(level)) == 1 else _NEWTON_STEPS


def onto_level(
    domain: Domain,
    level: Expr,
    x: Tensor,
    params: Tensor,
    offset: float = BESIDE,
    axes: tuple[int, ...] = (),
) -> Points:
    """Moves points to a small signed distance from a level set: along `axes`, or along all."""
    axes = axes or tuple(range(domain.dims))
    moved = dict(zip(axes, newton_step(level, axes, offset), strict=True))
    step = [moved.get(axis, unmoved) for axis, unmoved in enumerate(domain.coordinates)]
    for _ in range(_newton_steps(level)):
        x = domain.evaluate(step, x, params).permute(1, 2, 0)
        x = x.nan_to_num(0.5).clamp(_IN_BOX, 1 - _IN_BOX)
    return Points(x, (domain.distance(level, x, params) - offset).abs() < abs(offset) / 2)


def _unit_normal(level: Expr, lengths: Sequence[float]) -> list[Expr]:
    """Towards where the level function is negative."""
    slopes = [s / n for s, n in zip(gradient(level, len(lengths)), lengths, strict=True)]
    return [-slope / length(slopes) for slope in slopes]


def facet_normal(axis: int) -> Expr:
    """A component of a mesh's outward normal, in unit coordinates."""
    return symbol(FACET_NORMAL, axis)


class Boundary(ABC):
    """A set of points of lower dimension than the domain. Equal boundaries compare equal."""

    @property
    def pins(self) -> tuple[tuple[int, float], ...]:
        """The axes that are fixed on it, each with its unit position."""
        return ()

    @property
    def whole(self) -> "Boundary":
        """What it is a part of, or itself."""
        return self

    def covers(self, other: "Boundary") -> bool:
        """Whether all of the other lies in it."""
        return self == other

    @abstractmethod
    def project(self, domain: Domain, x: Tensor, params: Tensor) -> Points:
        """Moves points onto it. Those that do not then border the domain do not count."""

    @abstractmethod
    def normal(self, lengths: Sequence[float]) -> list[Expr]:
        """The unit normal that points out of the domain, in a box with sides of these lengths."""


@dataclass(frozen=True)
class Plane(Boundary):
    """Where some coordinates have fixed values: a point, a line or a plane. See `plane`."""

    fixed: tuple[tuple[int, float], ...]

    @property
    def pins(self) -> tuple[tuple[int, float], ...]:
        return self.fixed

    def move(self, x: Tensor) -> Tensor:
        x = x.clone()
        for axis, position in self.fixed:
            x[..., axis] = position
        return x

    def project(self, domain: Domain, x: Tensor, params: Tensor) -> Points:
        x = self.move(x)
        return Points(x, domain.borders(x, params))

    def normal(self, lengths: Sequence[float]) -> list[Expr]:
        raise ValueError("only a face of the box has an outward normal")


class Face(Plane):
    """A whole side of the box. `side` is 0 at the low end of `axis`, and 1 at the high end."""

    def __init__(self, axis: int, side: int) -> None:
        super().__init__(((axis, float(side)),))

    @property
    def axis(self) -> int:
        return self.fixed[0][0]

    @property
    def side(self) -> int:
        return int(self.fixed[0][1])

    @property
    def opposite(self) -> "Face":
        return Face(self.axis, 1 - self.side)

    @property
    def distance(self) -> Expr:
        """The distance from this face, in unit coordinates."""
        return 1 - coordinate(self.axis) if self.side else coordinate(self.axis)

    def normal(self, lengths: Sequence[float]) -> list[Expr]:
        return [number((2 * self.side - 1) * (axis == self.axis)) for axis in range(len(lengths))]


def plane(pins: Mapping[int, float]) -> Plane:
    """A plane, from a unit position for each fixed axis. It is a `Face` if it is one."""
    (axis, position), *others = sorted(pins.items())
    if not others and position in (0, 1):
        return Face(axis, int(position))
    return Plane(((axis, position), *others))


@dataclass(frozen=True)
class Edge(Boundary):
    """The edge of a cut, whose level function is negative inside the cut."""

    name: str
    level: Expr

    def project(self, domain: Domain, x: Tensor, params: Tensor) -> Points:
        x, arrived = onto_level(domain, self.level, x, params)
        return Points(x, arrived & domain.contains(x, params))

    def normal(self, lengths: Sequence[float]) -> list[Expr]:
        return _unit_normal(self.level, lengths)


@dataclass(frozen=True)
class Part(Boundary):
    """The part of a face or an edge that lies in a region."""

    of: Boundary
    region: Region

    @property
    def whole(self) -> Boundary:
        return self.of

    @property
    def pins(self) -> tuple[tuple[int, float], ...]:
        return self.of.pins

    def project(self, domain: Domain, x: Tensor, params: Tensor) -> Points:
        # All tries are moved at once, as further points.
        shifts = torch.tensor(_SHIFT[: domain.dims], dtype=x.dtype, device=x.device)
        tries = torch.cat([(x + k * shifts) % 1 for k in range(_TRIES)], 1)
        tries, inside = self.of.project(domain, tries, params)
        inside = inside & (domain.evaluate([self.region.indicator], tries, params)[0] > 0)
        x, *others = tries.chunk(_TRIES, 1)
        is_inside, *also = inside.chunk(_TRIES, 1)
        for other, counts in zip(others, also, strict=True):
            x, is_inside = torch.where(is_inside[..., None], x, other), is_inside | counts
        return Points(x, is_inside)

    def normal(self, lengths: Sequence[float]) -> list[Expr]:
        return self.of.normal(lengths)


@dataclass(frozen=True)
class Side(Boundary):
    """One side of an interface inside the domain: just beside where `level` is zero."""

    level: Expr
    offset: float  # its sign is that of the level function on this side

    def project(self, domain: Domain, x: Tensor, params: Tensor) -> Points:
        x, arrived = onto_level(domain, self.level, x, params, self.offset)
        return Points(x, arrived & domain.contains(x, params))

    def normal(self, lengths: Sequence[float]) -> list[Expr]:
        return _unit_normal(self.level if self.offset > 0 else -self.level, lengths)
