"""The names that a problem's expressions may use."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..geometry.boundary import Boundary, Edge
from ..geometry.regions import Region
from ..symbolic.calculus import expand
from ..symbolic.curve import Curve
from ..symbolic.graph import ONE, Expr
from ..symbolic.variables import coordinate
from .vectors import AXIAL, Array

Value = Expr | Array | Region  # a test counts as 1 or 0 where a number is needed
REST = "rest"


@dataclass
class Outline:
    """A polygon as it was written, to be checked once the priors are known."""

    where: str
    corners: list[tuple[Expr, Expr]]


@dataclass
class MovingPlace:
    """A coordinate of a place in an output, to be checked once the priors are known."""

    where: str
    name: str
    position: Expr  # from 0 to 1


class Piece(NamedTuple):
    """A face of a box or a cut's edge, and the test for the part of it that is meant, if not all."""

    whole: Boundary
    region: Region | None


@dataclass
class Scope:
    """The names that an expression may use, and what reading a problem has found so far."""

    domain: Mapping[str, tuple[float, float]]
    names: dict[str, Value] = field(default_factory=dict)
    tables: dict[str, Curve] = field(default_factory=dict)
    cuts: dict[str, Region] = field(default_factory=dict)
    regions: dict[str, Region] = field(default_factory=dict)  # they are among the names too
    edges: dict[str, Edge] = field(default_factory=dict)  # the named boundaries
    pieces: dict[str, list[Piece]] = field(default_factory=dict)  # of those that a box is given
    piece: Boundary | None = None  # which of those a name stands for, while a condition is read
    # On a part: from an axis and a unit position, the outer facets in that plane.
    in_plane: Callable[[int, float], Edge | None] | None = None
    # Once the domain is known: puts the values of the integrals that involve no field into an expression.
    with_known_integrals: Callable[[Expr], Expr] = lambda expression: expression
    later: set[str] = field(default_factory=set)  # definitions that have not been read yet
    outlines: list[Outline] = field(default_factory=list)
    moving_places: list[MovingPlace] = field(default_factory=list)
    time: int | None = None  # the axis, once it is known
    symmetry: str | None = None
    rest: Boundary | None = None  # what `rest` stands for, while such a condition is read
    work: int = 0
    _expanded: dict[Expr, Expr] = field(default_factory=dict)

    @property
    def lengths(self) -> list[float]:
        return [high - low for low, high in self.domain.values()]

    @property
    def space(self) -> list[int]:
        return [axis for axis in range(len(self.domain)) if axis != self.time]

    def is_boundary(self, word: str) -> bool:
        return word in self.edges or word in self.pieces

    def position(self, axis: int) -> Expr:
        """A coordinate, in the user's units."""
        low, high = list(self.domain.values())[axis]
        return low + (high - low) * coordinate(axis)

    @property
    def measure(self) -> Expr:
        """What an integral over space gains from the angles that a symmetry leaves out."""
        if not self.symmetry:
            return ONE
        radius = self.position(self.space[0])
        return 2 * math.pi * radius if self.symmetry == AXIAL else 4 * math.pi * radius * radius

    def expanded(self, expression: Expr) -> Expr:
        return expand(expression, self._expanded)
