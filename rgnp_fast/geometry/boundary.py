"""The places where a condition can hold."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from ..symbolic.calculus import gradient
from ..symbolic.graph import Expr, apply, number, total
from ..symbolic.variables import coordinate
from .domain import Domain, Points

_NEWTON_STEPS = 14  # to move a point onto a curved edge
_ON_EDGE = 1e-10  # it has arrived when it is this close, in unit coordinates


class Boundary(ABC):
    """A set of points of lower dimension than the domain. Equal boundaries compare equal."""

    @property
    def pins(self) -> tuple[tuple[int, float], ...]:
        """The axes that are fixed on it, each with its unit position."""
        return ()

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
        return Points(x, domain.contains(x, params))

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
        """From this face, in unit coordinates."""
        return 1 - coordinate(self.axis) if self.side else coordinate(self.axis)

    def normal(self, lengths: Sequence[float]) -> list[Expr]:
        return [number((2 * self.side - 1) * (axis == self.axis)) for axis in range(len(lengths))]


def plane(pins: Mapping[int, float]) -> Plane:
    """From a unit position for each fixed axis. It is a `Face` if it is one."""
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
        for _ in range(_NEWTON_STEPS):
            jet = domain.with_gradient(self.level, x, params)
            step = jet[0] * jet[1:] / jet[1:].square().sum(0).clamp(min=1e-300)
            x = (x - step.permute(1, 2, 0)).clamp(0, 1)
        arrived = domain.distance(self.level, x, params).abs() < _ON_EDGE
        return Points(x, arrived & ~domain.in_cuts(x, params, _ON_EDGE).any(0))

    def normal(self, lengths: Sequence[float]) -> list[Expr]:
        slopes = [s / n for s, n in zip(gradient(self.level, len(lengths)), lengths, strict=True)]
        return [-slope / apply("sqrt", total(s * s for s in slopes)) for slope in slopes]
