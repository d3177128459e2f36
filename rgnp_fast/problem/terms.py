"""The symbols that stand for a field's derivative at a place, an integral, or a normal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..geometry.boundary import Boundary, Edge, Plane, plane
from ..geometry.regions import Region
from ..symbolic.graph import Expr, substitute, symbol, symbols
from ..symbolic.jets import Axes
from ..symbolic.variables import FIELD, axes_of, coordinate

INTEGRAL, NORMAL, AT = "integral", "normal", "at"  # further kinds of symbol
SUM, EXTREMES, AT_POINT = "integral", ("maximum", "minimum"), "value"


class FieldTerm(NamedTuple):
    """A field, or one of its derivatives, as a symbol."""

    field: int
    axes: Axes = ()  # of the derivative, along unit coordinates
    place: Boundary | None = None  # None is wherever the expression is evaluated

    @property
    def symbol(self) -> Expr:
        return symbol(FIELD, *self)


def field_terms(*roots: Expr) -> list[FieldTerm]:
    return [FieldTerm(*s.value[1:]) for s in symbols(roots) if s.value[0] == FIELD]


@dataclass(frozen=True)
class Integral:
    """An integral or an extreme: over `axes` within the domain, or along an edge within those axes.

    Or else the integrand's value at a place that moves with the parameters.
    """

    integrand: Expr
    axes: Axes
    edge: Edge | None = None
    kind: str = SUM  # or one of the `EXTREMES`, or `AT_POINT`
    positions: tuple[Expr, ...] = ()  # of that point along `axes`, in unit coordinates
    within: Region | None = None  # the only part of the domain that counts


class IntegralTerm(NamedTuple):
    """An integral or an extreme, as a symbol."""

    integral: Integral
    place: Plane | None = None  # fixes some of the axes that are not integrated

    @property
    def symbol(self) -> Expr:
        return symbol(INTEGRAL, *self)


def integral_terms(*roots: Expr) -> list[IntegralTerm]:
    return [IntegralTerm(*s.value[1:]) for s in symbols(roots) if s.value[0] == INTEGRAL]


def with_integrands(*roots: Expr) -> list[Expr]:
    """The roots, and every integrand in them."""
    inner = [term.integral.integrand for term in integral_terms(*roots)]
    return [*roots, *(with_integrands(*inner) if inner else ())]


def normal(axis: int) -> Expr:
    """A component of the outward unit normal, until a place says of what."""
    return symbol(NORMAL, axis)


def coordinate_at(place: Boundary, axis: int) -> Expr:
    """A coordinate at one place, for an expression that is evaluated at several places at once."""
    return symbol(AT, axis, place)


def with_normal(expression: Expr, place: Boundary, lengths: Sequence[float]) -> Expr:
    """An expression with its normal made that of this place."""
    used = [s for s in symbols([expression]) if s.value[0] == NORMAL]
    if not used or type(place) is Plane:
        return expression
    components = place.normal(lengths)
    return substitute([expression], {s: components[s.value[1]] for s in used})[0]


def placed(expression: Expr, place: Boundary) -> Expr:
    """Evaluates an expression at a place. What has a place already keeps the axes that it fixes."""

    def narrowed(inner_place: Boundary | None) -> Boundary:
        if isinstance(inner_place, Plane) and isinstance(place, Plane):
            return plane(dict(place.pins + inner_place.pins))
        return inner_place or place

    values: dict[Expr, Expr | float] = {coordinate(a): position for a, position in place.pins}
    for term in field_terms(expression):
        values[term.symbol] = term._replace(place=narrowed(term.place)).symbol
    for integral, inner in integral_terms(expression):
        pins = {a: at for a, at in narrowed(inner).pins if a not in integral.axes}
        values[IntegralTerm(integral, inner).symbol] = IntegralTerm(
            integral, plane(pins) if pins else None
        ).symbol
    return substitute([expression], values)[0]


def varying_axes(expression: Expr, dims: int) -> list[int]:
    """The axes along which its value can change."""

    def free(place: Boundary | None) -> set[int]:
        return set(range(dims)) - set(dict(place.pins if place else ()))

    axes = set(axes_of(expression)).union(*(free(term.place) for term in field_terms(expression)))
    for integral, place in integral_terms(expression):
        axes |= set(varying_axes(integral.integrand, dims)) & free(place) - set(integral.axes)
    return sorted(axes)
