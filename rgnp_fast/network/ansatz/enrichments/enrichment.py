"""What an enrichment finds: a place where a solution is not smooth, and what training does about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ....forward.ansatz import CORE
from ....forward.system import RANDOM
from ....problem.conditions import Condition, Kind
from ....problem.pde import PDE
from ....problem.probe import Probe
from ....symbolic.graph import ONE, Expr, apply
from ....symbolic.variables import coordinate
from ..conditions.construction import Lift
from ..conditions.frame import Frame
from .local import LocalEquation

# Distances in unit coordinates:
REACH = 0.1  # over which the residual is tapered
_FOCUS_REACH = 0.6  # of the way from a singular point to a uniform one, at most


@dataclass
class Singularity:
    """A point, line or surface at which the solution is not smooth."""

    title: str  # for `rgnp check`
    distance: Expr  # from it
    taper: Expr  # multiplies the residual, which would otherwise swamp every other point
    features: list[Expr] = field(default_factory=list)
    focus: list[Expr] | None = None  # moves a point at random to near it
    steepens: int = 0  # the field parts from B faster there than D does, by this power
    fields: frozenset[int] | None = None  # that get the features; None is all

    def acts_on(self, field: int) -> bool:
        return self.fields is None or field in self.fields


class Finding(NamedTuple):
    """What one such place adds to the ansatz."""

    singularities: Sequence[Singularity]
    lift: Lift | None = None
    field: int = -1  # to whose B the lift is added
    disagreeing: tuple[Condition, Condition] | None = None  # one on a face, and the first state


class Context(NamedTuple):
    """What is known of a problem before its enrichments are looked for."""

    pde: PDE
    probe: Probe
    frame: Frame
    equations: Sequence[LocalEquation]  # one for each field
    # The conditions that B and D are to try, each with those of the problem that it stands for.
    candidates: Mapping[Condition, list[Condition]]

    @property
    def on_faces(self) -> list[Condition]:
        """The candidates that hold on whole faces of the box."""
        return [c for c in self.candidates if c.kind == Kind.FACE]


def taper(distance: Expr, power: float, reach: float = REACH) -> Expr:
    """A weight that goes as this power of the distance within `reach`, and levels off at 1."""
    return (distance / (distance + reach)) ** power if power else ONE


def mild_taper(distance: Expr) -> Expr:
    """The taper for a point where the field is bounded. A stronger one could hide a false source."""
    return taper(distance, 1) * taper(distance, 1, CORE / 2)


def log_distance(distance: Expr) -> Expr:
    """A feature of about unit size."""
    return 1 + apply("log", distance + CORE) / 2


def towards(centre: Sequence[Expr]) -> list[Expr]:
    """A focus whose points crowd towards the centre."""
    return [c + _FOCUS_REACH * RANDOM * (coordinate(axis) - c) for axis, c in enumerate(centre)]
