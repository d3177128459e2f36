"""The one rule for which coordinate is time. Every other is space."""

from collections.abc import Sequence
from typing import NamedTuple

from ..errors import ProblemError, suggest
from ..geometry.boundary import Edge, Face
from ..symbolic.graph import Expr
from ..symbolic.variables import axes_of
from .conditions import Condition
from .terms import field_terms

_USUAL_NAMES, _SPATIAL_NAMES = ("t", "time"), ("x", "y", "z", "r")


class Time(NamedTuple):
    """Which axis is time, and why."""

    axis: int | None
    reason: str = ""
    one_ended: tuple[int, ...] = ()  # unless it was named: those with conditions at the start only
    doubt: str | None = None


def named_time(key: object, names: Sequence[str], where: str) -> Time:
    """The time that the problem's key `time` or a coordinate's name gives, if either does."""
    if key is not None and key not in list(names):
        raise ProblemError(f"{where}, time: {key!r:.40} is no coordinate.{suggest(key, names)}")
    if key is not None:
        return Time(list(names).index(key), "as the key 'time' says")  # type: ignore[arg-type]
    usual = [axis for axis, name in enumerate(names) if name in _USUAL_NAMES]
    return Time(usual[0], "by its name") if usual else Time(None)


def taken_for_space(time: Time, names: Sequence[str], has_rest: bool) -> Time:
    """The choice, in a problem whose vectors or `rest` leave its time out of their space.

    x, y or z could as well be a direction of flow. It is one if `rest` can give its far end a condition.
    """
    if time.axis is None or not (has_rest or names[time.axis] in _SPATIAL_NAMES):
        return time
    if has_rest and names[time.axis] in _SPATIAL_NAMES:
        return Time(None)
    name = names[time.axis]
    doubt = (
        f"{name} has conditions at its start only, so it is taken as time, and left out of grad, div and "
        f'rest. If that is right, write time = "{name}"; if not, give its other end a condition'
    )
    return time._replace(doubt=time.doubt or doubt)


def _is_evolution(axis: int, equations: Sequence[Expr], starts: int) -> bool:
    """Whether the equations are of first order along it, or have all their conditions at its start."""
    orders: dict[int, int] = {}
    for term in field_terms(*equations):
        orders[term.field] = max(orders.get(term.field, 0), term.axes.count(axis))
    return max(orders.values()) == 1 or 0 < sum(orders.values()) <= starts


def implied_time(
    names: Sequence[str], equations: Sequence[Expr], conditions: Sequence[Condition]
) -> Time:
    """The coordinate that is differentiated, and has conditions at its start only."""

    def count(face: Face) -> int:
        return sum(any(place.whole == face for place in c.places) for c in conditions)

    one_ended = tuple(a for a in range(len(names)) if count(Face(a, 0)) and not count(Face(a, 1)))
    edges = [c.place.whole for c in conditions]
    bounded = axes_of(*(edge.level for edge in edges if isinstance(edge, Edge)))
    candidates = [
        a for a in one_ended if a not in bounded and _is_evolution(a, equations, count(Face(a, 0)))
    ]
    if not candidates:
        return Time(None, one_ended=one_ended)
    doubt = None
    if len(candidates) > 1:
        listed, last = " and ".join(names[axis] for axis in candidates), names[candidates[-1]]
        doubt = (
            f"{listed} each have conditions at their start only, so either could be time. {last} is "
            f'taken; to choose, write time = "{last}"'
        )
    return Time(candidates[-1], "since it has conditions at its start only", one_ended, doubt)
