"""Reads the conditions, and finds what kind each one is."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from ..geometry.boundary import Boundary, Edge, Face, Part, Plane
from ..geometry.regions import Region
from ..symbolic.calculus import partial
from ..symbolic.graph import ONE, ZERO, Expr, substitute
from ..symbolic.variables import COORDINATE, FIELD, coordinate, depends_on
from .parser import Parser
from .scope import Scope
from .spikes import Spike, deltas, spike_of, widened
from .terms import NORMAL, field_terms, integral_terms, placed, with_integrands, with_normal
from .tokens import point_at
from .vectors import entries, label


class Kind(StrEnum):
    """What a condition says, which decides how it is met."""

    FACE = "face"  # linear in one field and its normal derivatives, on a face
    PERIODIC = "periodic"
    CUT = "cut"  # a value on a cut's edge, or on a part of an edge or a face
    GAUGE = "gauge"  # a value that picks one of many solutions
    INTEGRAL = "integral"  # has an integral in it, and perhaps no place
    INTERFACE = "interface"  # derived from the equations
    GENERAL = "general"  # anything else


@dataclass(eq=False)
class Condition:
    """One condition: `residual` = 0 on `places`, of which only a periodic pair or its like has two.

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
    spikes: Sequence[Spike] = ()  # what its deltas became

    @property
    def place(self) -> Boundary:
        return self.places[0] if self.places else Plane(())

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


def classify(c: Condition) -> None:
    """Sets a condition's kind, and for a linear one its field, coefficients and target."""
    terms = sorted(field_terms(c.residual), key=lambda term: len(term.axes))
    weights = [partial([c.residual], term.symbol)[0] for term in terms]
    if len({term.field for term in terms}) > 1 or depends_on(FIELD, *weights):
        return
    c.field, c.leading = terms[0].field, weights[-1]
    c.target = -substitute([c.residual], {term.symbol: 0 for term in terms})[0] / c.leading
    if not isinstance(c.place, Face):
        if len(terms) == 1 and not terms[0].axes:
            c.kind = Kind.CUT if isinstance(c.place, Edge | Part) else Kind.GAUGE
            c.coefficients = [ONE]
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


def check_resolved(expression: Expr, where: str, text: str) -> None:
    if depends_on(NORMAL, *with_integrands(expression)):
        message = "a normal needs a face or a cut's edge, as in dn(u)(hole) or integral(..., hole)"
        raise point_at(where, text, message)


def check_planes_only(expression: Expr, where: str, text: str) -> None:
    if any(isinstance(term.place, Edge) for term in field_terms(*with_integrands(expression))):
        message = "a boundary is no one point: integrate along it, as in integral(u, hole)"
        raise point_at(where, text, message)


def _on_part(
    residual: Expr, whole: Boundary, region: Region, where: str, text: str
) -> tuple[Expr, Part]:
    if not isinstance(whole, Face | Edge):
        raise point_at(where, text, "'if' picks a part of one face, or of a cut's edge")
    if depends_on(FIELD, region.level):
        raise point_at(
            where, text, "the test after 'if' uses coordinates and parameters, no fields"
        )
    pins: dict[Expr, Expr | float] = {coordinate(axis): at for axis, at in whole.pins}
    level, indicator = substitute([region.level, region.indicator], pins)
    part = Part(whole, Region(level, indicator))
    moved = {term.symbol: term._replace(place=part).symbol for term in field_terms(residual)}
    return substitute([residual], moved)[0], part


def on_part(c: Condition, region: Region) -> Condition:
    """The same condition, only where a test holds."""
    residual, part = _on_part(c.residual, c.place.whole, region, c.where, c.text)
    restricted = Condition(c.text, c.where, residual, [part], spikes=c.spikes)
    classify(restricted)
    return restricted


def _scalar(
    residual: Expr, region: Region | None, text: str, where: str, scope: Scope
) -> Condition | None:
    """One entry of a line. None if the normal, or a 0 in a vector, leaves it nothing to say."""
    places = list(dict.fromkeys(term.place for term in field_terms(residual) if term.place))
    has_integral = bool(integral_terms(residual))
    if len(places) == 1:
        residual = placed(with_normal(residual, places[0], scope.lengths), places[0])
    check_resolved(residual, where, text)
    if residual is ZERO:
        return None
    if not field_terms(*with_integrands(residual)):
        raise point_at(where, text, "no field is left in this condition")
    if has_integral:
        check_planes_only(residual, where, text)
        if region or deltas(residual):
            raise point_at(where, text, "a condition with an integral cannot have 'if' or a delta")
        return Condition(text, where, residual, places[:1], Kind.INTEGRAL)
    if not places:
        raise point_at(where, text, "say where this holds, as in u(x=0) = 0")
    if len(places) > 1:
        if not isinstance(places[0], Face) or places[1:] != [places[0].opposite]:
            raise point_at(where, text, "two places in one condition must be opposite faces")
        if not all(term.place for term in field_terms(residual)):
            raise point_at(where, text, "with two places, every field needs one of them")
    if region:
        whole = places[0] if len(places) == 1 else Plane(())
        residual, places[0] = _on_part(residual, whole, region, where, text)
    if not all(depends_on(COORDINATE, delta) for delta in deltas(residual)):
        raise point_at(where, text, "a delta here must be of a coordinate along this boundary")
    dims = len(scope.domain)
    spikes = [spike_of(delta, dims) for delta in deltas(residual)]
    condition = Condition(
        text, where, widened(residual, deltas(residual), dims), places, spikes=spikes
    )
    classify(condition)
    return condition


def read_line(text: str, where: str, scope: Scope, rest: str = "") -> list[Condition]:
    """A condition for each entry. `rest` is the name of the place that this word stands for."""
    residuals, region = Parser(text, where, scope, places=True).condition()
    conditions = []
    for index, residual in entries(residuals).items():
        if c := _scalar(residual, region, text, where + label(index), scope):
            c.text += f", entry {label(index)}" * bool(index) + f", on {rest}" * bool(rest)
            conditions.append(c)
    if not conditions and not rest:
        raise point_at(where, text, "no field is left in this condition")
    return conditions


def check_gauges(conditions: Sequence[Condition], equations: Sequence[Expr]) -> None:
    """A gauge picks one of many solutions: those that differ by a shift along its axes."""
    for c in conditions:
        if type(c.place) is not Plane or c.kind == Kind.INTEGRAL:
            continue
        pinned = {axis for axis, _ in c.place.pins}
        others = [o.residual for o in conditions if o is not c and o.kind != Kind.PERIODIC]
        every = field_terms(*equations, *with_integrands(*others))
        terms = [term for term in every if term.field == c.field]
        if c.kind != Kind.GAUGE or not all(pinned & set(term.axes) for term in terms):
            raise point_at(
                c.where,
                c.text,
                "this place is not a face of the domain. Only a gauge may be elsewhere: the value "
                "of a field that the equations and the other conditions only differentiate",
            )


def check_repeats(conditions: Sequence[Condition]) -> None:
    seen: dict[tuple[int, Boundary], Condition] = {}
    for c in conditions:
        if c.kind in (Kind.FACE, Kind.CUT) and c.order == 0:
            first = seen.setdefault((c.field, c.place), c)
            if first is not c:
                raise point_at(c.where, c.text, f"this value is already given, by '{first.text}'")
