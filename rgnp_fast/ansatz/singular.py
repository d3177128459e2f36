"""Places where the solution is not smooth, and what training does about each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..problem.conditions import Condition
from ..symbolic.graph import ONE, Expr, apply, symbol
from ..symbolic.variables import coordinate

# Distances in unit coordinates:
CORE = 0.02  # within which features level off, and errors are not counted
REACH = 0.1  # over which the residual is tapered
RANDOM = symbol("random", 0)  # uniform from 0 to 1, for a `focus`


@dataclass
class Singularity:
    title: str  # for `rgnp check`
    distance: Expr  # from it
    taper: (
        Expr  # multiplies the residual, whose unbounded derivatives would swamp every other point
    )
    features: list[Expr] = field(default_factory=list)
    focus: list[Expr] | None = None  # moves a point at random to near it
    steepens: int = 0  # the field parts from B faster there than D does, by this power
    fields: frozenset[int] | None = None  # that get the features; None is all

    def acts_on(self, field: int) -> bool:
        return self.fields is None or field in self.fields


class Lift(NamedTuple):
    """A singular part of B, which the polynomials that follow need not carry."""

    expression: Expr
    # Its share of these conditions' targets, which cannot be evaluated on the singularity itself.
    traces: Mapping[Condition, Expr]
    is_unbounded: bool = False


def taper(distance: Expr, power: float, reach: float = REACH) -> Expr:
    return (distance / (distance + reach)) ** power if power else ONE


def mild_taper(distance: Expr) -> Expr:
    """For a point where the field is bounded. Any stronger, and a false source could hide there."""
    return taper(distance, 1) * taper(distance, 1, CORE / 2)


def log_distance(distance: Expr) -> Expr:
    return 1 + apply("log", distance + CORE) / 2


def towards(centre: Sequence[Expr]) -> list[Expr]:
    """A focus whose points crowd towards the centre."""
    return [c + 0.6 * RANDOM * (coordinate(axis) - c) for axis, c in enumerate(centre)]
