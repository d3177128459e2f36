"""What kind of condition each line is."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..ops.pointwise.graph import ONE, ZERO, Expr, partial, substitute
from .calculus import Site, depends_on, field_terms, on_cut
from .parser import Parser, Scope, at_site, point_at


@dataclass(eq=False)
class Condition:
    """`kind` is "face", "periodic", "cut", "gauge", or "general" for what can only be a residual.

    On a face, the condition is sum(coefficients[k] * k-th normal derivative) = target, with the
    last coefficient 1. A cut or a gauge has a target alone.
    """

    text: str
    where: str
    residual: Expr
    sites: list[Site]
    kind: str = "general"
    field: int = -1
    coefficients: Sequence[Expr] = ()
    target: Expr = ZERO
    leading: Expr = ZERO  # what the line was divided by

    @property
    def axis(self) -> int:
        return self.sites[0][0][0]

    @property
    def side(self) -> int:
        return int(self.sites[0][0][1])

    @property
    def order(self) -> int:
        return len(self.coefficients) - 1


def _is_face(site: Site) -> bool:
    return not on_cut(site) and len(site) == 1 and site[0][1] in (0, 1)


def _classify(c: Condition) -> None:
    terms = sorted(field_terms(c.residual), key=lambda term: len(term.axes))
    weights = [partial([c.residual], term.symbol)[0] for term in terms]
    if len({term.field for term in terms}) > 1 or depends_on("u", *weights):
        return
    c.field, c.leading = terms[0].field, weights[-1]
    c.target = -substitute([c.residual], {term.symbol: 0 for term in terms})[0] / c.leading
    if not all(map(_is_face, c.sites)):
        if len(terms) == 1 and not terms[0].axes:
            c.kind, c.coefficients = "cut" if on_cut(c.sites[0]) else "gauge", [ONE]
        return
    if any(axis != c.axis for term in terms for axis in term.axes):
        return
    if len(c.sites) == 2:
        paired = len(terms) == 2 and terms[0].axes == terms[1].axes
        if paired and weights[0] is -weights[1] and c.target is ZERO:
            c.kind, c.coefficients = "periodic", [ZERO] * len(terms[0].axes) + [ONE]
        return
    ratios = {len(t.axes): w / c.leading for t, w in zip(terms[:-1], weights, strict=False)}
    if not depends_on("x", *ratios.values()):
        c.kind = "face"
        c.coefficients = [ratios.get(k, ZERO) for k in range(len(terms[-1].axes))] + [ONE]


def read_conditions(
    texts: Sequence[str], name: str, scope: Scope, equations: Sequence[Expr]
) -> list[Condition]:
    conditions = []
    for i, text in enumerate(texts, 1):
        where = f"{name}, condition {i}"
        residual = Parser(text, where, scope, sites=True).equation()
        sites = list(dict.fromkeys(term.site for term in field_terms(residual) if term.site))
        if not sites:
            raise point_at(where, text, "say where this holds, as in u(x=0) = 0")
        if len(sites) == 1:
            residual = at_site(residual, sites[0])
        elif not all(_is_face(s) and s[0][0] == sites[0][0][0] for s in sites):
            raise point_at(where, text, "two places in one condition must be opposite faces")
        elif not all(term.site for term in field_terms(residual)):
            raise point_at(where, text, "with two places, every field needs one of them")
        if not field_terms(residual):
            raise point_at(where, text, "no field is left in this condition")
        conditions.append(Condition(text, where, residual, sites))
        _classify(conditions[-1])

    for c in conditions:
        if on_cut(c.sites[0]) or _is_face(c.sites[0]):
            continue
        # A gauge picks one of many solutions: those that differ by a shift along its axes.
        pinned = {axis for axis, _ in c.sites[0]}
        others = [o.residual for o in conditions if o is not c and o.kind != "periodic"]
        terms = [term for term in field_terms(*equations, *others) if term.field == c.field]
        if c.kind != "gauge" or not all(pinned & set(term.axes) for term in terms):
            raise point_at(
                c.where,
                c.text,
                "this place is not a face of the domain. Only a gauge may be elsewhere: the value "
                "of a field that the equations and the other conditions only differentiate",
            )
    seen: dict[object, Condition] = {}
    for c in conditions:
        if c.kind in ("face", "cut") and c.order == 0:
            first = seen.setdefault((c.field, c.sites[0]), c)
            if first is not c:
                raise point_at(c.where, c.text, f"this value is already given, by '{first.text}'")
    return conditions
