"""Reads the conditions, and finds what kind each one is."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from ..geometry.boundary import Boundary, Edge, Face, Plane
from ..symbolic.calculus import partial
from ..symbolic.graph import ONE, ZERO, Expr, substitute
from ..symbolic.variables import COORDINATE, FIELD, depends_on
from .parser import Parser, Scope, point_at
from .terms import field_terms, placed


class Kind(StrEnum):
    FACE = "face"  # linear in one field and its normal derivatives, on a face
    PERIODIC = "periodic"
    CUT = "cut"  # a value on a cut's edge
    GAUGE = "gauge"  # a value that picks one of many solutions
    GENERAL = "general"  # anything else


@dataclass(eq=False)
class Condition:
    """`residual` = 0 on `places`, of which only a periodic pair or its like has two.

    Unless it is general, it also reads: sum(coefficients[k] * k-th normal derivative of `field`)
    = `target`, with the last coefficient 1.
    """

    text: str
    where: str  # for messages
    residual: Expr
    places: list[Boundary]
    kind: Kind = Kind.GENERAL
    field: int = -1
    coefficients: Sequence[Expr] = ()
    target: Expr = ZERO
    leading: Expr = ZERO  # what the line was divided by

    @property
    def place(self) -> Boundary:
        return self.places[0]

    @property
    def face(self) -> Face:
        assert isinstance(self.place, Face)
        return self.place

    @property
    def axis(self) -> int:
        return self.face.axis

    @property
    def order(self) -> int:
        return len(self.coefficients) - 1


def _classify(c: Condition) -> None:
    terms = sorted(field_terms(c.residual), key=lambda term: len(term.axes))
    weights = [partial([c.residual], term.symbol)[0] for term in terms]
    if len({term.field for term in terms}) > 1 or depends_on(FIELD, *weights):
        return
    c.field, c.leading = terms[0].field, weights[-1]
    c.target = -substitute([c.residual], {term.symbol: 0 for term in terms})[0] / c.leading
    if not isinstance(c.place, Face):
        if len(terms) == 1 and not terms[0].axes:
            c.kind, c.coefficients = Kind.CUT if isinstance(c.place, Edge) else Kind.GAUGE, [ONE]
        return
    if any(axis != c.axis for term in terms for axis in term.axes):
        return
    if len(c.places) == 2:
        paired = len(terms) == 2 and terms[0].axes == terms[1].axes
        if paired and weights[0] is -weights[1] and c.target is ZERO:
            c.kind, c.coefficients = Kind.PERIODIC, [ZERO] * len(terms[0].axes) + [ONE]
        return
    ratios = {len(t.axes): w / c.leading for t, w in zip(terms[:-1], weights, strict=False)}
    if not depends_on(COORDINATE, *ratios.values()):
        c.kind = Kind.FACE
        c.coefficients = [ratios.get(k, ZERO) for k in range(len(terms[-1].axes))] + [ONE]


def _read(text: str, where: str, scope: Scope) -> Condition:
    residual = Parser(text, where, scope, sites=True).equation()
    places = list(dict.fromkeys(term.place for term in field_terms(residual) if term.place))
    if not places:
        raise point_at(where, text, "say where this holds, as in u(x=0) = 0")
    if len(places) == 1:
        residual = placed(residual, places[0])
    elif not isinstance(places[0], Face) or places[1:] != [places[0].opposite]:
        raise point_at(where, text, "two places in one condition must be opposite faces")
    elif not all(term.place for term in field_terms(residual)):
        raise point_at(where, text, "with two places, every field needs one of them")
    if not field_terms(residual):
        raise point_at(where, text, "no field is left in this condition")
    condition = Condition(text, where, residual, places)
    _classify(condition)
    return condition


def _check_gauges(conditions: Sequence[Condition], equations: Sequence[Expr]) -> None:
    """A gauge picks one of many solutions: those that differ by a shift along its axes."""
    for c in conditions:
        if type(c.place) is not Plane:
            continue
        pinned = {axis for axis, _ in c.place.pins}
        others = [o.residual for o in conditions if o is not c and o.kind != Kind.PERIODIC]
        terms = [term for term in field_terms(*equations, *others) if term.field == c.field]
        if c.kind != Kind.GAUGE or not all(pinned & set(term.axes) for term in terms):
            raise point_at(
                c.where,
                c.text,
                "this place is not a face of the domain. Only a gauge may be elsewhere: the value "
                "of a field that the equations and the other conditions only differentiate",
            )


def _check_repeats(conditions: Sequence[Condition]) -> None:
    seen: dict[tuple[int, Boundary], Condition] = {}
    for c in conditions:
        if c.kind in (Kind.FACE, Kind.CUT) and c.order == 0:
            first = seen.setdefault((c.field, c.place), c)
            if first is not c:
                raise point_at(c.where, c.text, f"this value is already given, by '{first.text}'")


def read_conditions(
    texts: Sequence[str], name: str, scope: Scope, equations: Sequence[Expr]
) -> list[Condition]:
    conditions = [_read(text, f"{name}, condition {i}", scope) for i, text in enumerate(texts, 1)]
    _check_gauges(conditions, equations)
    _check_repeats(conditions)
    return conditions
