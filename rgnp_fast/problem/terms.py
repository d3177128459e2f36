"""How a field appears in an expression: which derivative of it, and at which place."""

from typing import NamedTuple

from ..geometry.boundary import Boundary
from ..symbolic.graph import Expr, substitute, symbol, symbols
from ..symbolic.jets import Axes
from ..symbolic.variables import FIELD, coordinate


class FieldTerm(NamedTuple):
    field: int
    axes: Axes = ()  # of the derivative, along unit coordinates
    place: Boundary | None = None  # None is wherever the expression is evaluated

    @property
    def symbol(self) -> Expr:
        return symbol(FIELD, *self)


def field_terms(*roots: Expr) -> list[FieldTerm]:
    return [FieldTerm(*s.value[1:]) for s in symbols(roots) if s.value[0] == FIELD]


def placed(expression: Expr, place: Boundary) -> Expr:
    """Evaluates at `place` whatever has no place yet."""
    values: dict[Expr, Expr | float] = {
        term.symbol: term._replace(place=place).symbol
        for term in field_terms(expression)
        if term.place is None
    }
    values |= {coordinate(axis): position for axis, position in place.pins}
    return substitute([expression], values)[0]
