"""The place `rest`: every part of the boundary in space where no other condition stands for a field."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import or_

import numpy as np

from ..geometry.boundary import Boundary, Edge, Face, Part
from ..geometry.places import outer_places
from ..geometry.regions import Region
from ..symbolic.calculus import partial
from ..symbolic.graph import ZERO, Expr, symbols
from ..symbolic.variables import COORDINATE, PARAMETER
from .conditions import Condition, Kind, on_part, read_line
from .probe import Probe
from .scope import Scope
from .terms import field_terms
from .tokens import point_at

_ANY = 0.37  # the value of a field, where a coefficient depends on one
_PARALLEL = 0.999  # the cosine from which a condition's slopes are those of an equation's flux


def _places(stated: Sequence[Condition], scope: Scope, probe: Probe) -> list[Boundary]:
    """What bounds the domain in space. An axis of symmetry does not."""
    wholes, axis = [place.whole for c in stated for place in c.places], None
    if scope.symmetry and abs(probe.domain.bounds[probe.domain.names[scope.space[0]]][0]) < 1e-12:
        axis = scope.in_plane(scope.space[0], 0.0) if scope.in_plane else Face(scope.space[0], 0)
    every = outer_places(probe.domain, wholes + [axis] if axis else wholes, scope.space)
    return [p for p in every if not (axis and axis.covers(p)) and probe.points(p).inside.any()]


def _by_normal_slope(
    expression: Expr, order: int, across: Sequence[Expr], fields: int
) -> list[Expr]:
    """For each field: the factor on its derivative of this order along the normal."""
    factors = [ZERO] * fields
    for term in field_terms(expression):
        if len(term.axes) == order:
            factor = partial([expression], term.symbol)[0]
            factors[term.field] += reduce(lambda a, axis: a * across[axis], term.axes, factor)
    return factors


def _of_flux(c: Condition, equations: Sequence[Expr], scope: Scope, probe: Probe) -> int | None:
    """The field of the equation whose flux a condition gives, if it gives one's."""
    place, count = c.place.whole, len(equations)
    across = [
        n * length for n, length in zip(place.normal(scope.lengths), scope.lengths, strict=True)
    ]
    roots = _by_normal_slope(c.residual, 1, across, count)
    roots += [f for equation in equations for f in _by_normal_slope(equation, 2, across, count)]
    others = {s: _ANY for s in symbols(roots) if s.value[0] not in (COORDINATE, PARAMETER)}
    values = np.nan_to_num(probe(roots, place, others)).reshape(1 + count, count, -1)
    values /= np.linalg.norm(values, axis=1, keepdims=True) + 1e-300
    cosines = np.abs((values[1:] * values[0]).sum(1)).sum(1) / max(values[0].any(0).sum(), 1)
    if cosines.max() < _PARALLEL:
        return None
    weights = np.abs(values[1 + (e := int(cosines.argmax()))]).sum(1)
    return e if weights[e] else int(weights.argmax())


def _fields_of(
    conditions: Sequence[Condition], equations: Sequence[Expr], scope: Scope, probe: Probe
) -> list[int]:
    """The field that each of the conditions on one place stands for.

    One that mixes several, and is no flux, takes the first of those that no other has.
    """
    choices = []
    for c in conditions:
        terms = field_terms(c.residual)
        highest = max(len(term.axes) for term in terms)
        leading = sorted({term.field for term in terms if len(term.axes) == highest})
        flux = _of_flux(c, equations, scope, probe) if len(leading) > 1 and highest == 1 else None
        choices.append(leading if flux is None else [flux])
    taken = {choice[0] for choice in choices if len(choice) == 1}
    for leading in (choice for choice in choices if len(choice) > 1):
        leading.sort(key=taken.__contains__)
        taken.add(leading[0])
    return [choice[0] for choice in choices]


def _covered(field: int, here: Sequence[Condition], fields: Sequence[int]) -> list[Boundary]:
    return [c.place for c, its_field in zip(here, fields, strict=True) if its_field == field]


def conditions_on_rest(
    lines: Sequence[tuple[str, str]],
    stated: Sequence[Condition],
    equations: Sequence[Expr],
    scope: Scope,
    make_probe: Callable[[], Probe],
) -> Iterator[Condition]:
    """What these lines, each a text and where it stands, say on each place that is left to them."""
    if not lines:
        return
    probe, used = make_probe(), set[str]()
    for place in _places(stated, scope, probe):
        local = [c for c in stated if c.kind != Kind.INTEGRAL]
        here = [c for c in local if any(p.whole.covers(place) for p in c.places)]
        stand_for, scope.rest = _fields_of(here, equations, scope, probe), place
        name = place.name if isinstance(place, Edge) else probe.domain.place_of(*place.pins[0])
        offered = [(where, c) for text, where in lines for c in read_line(text, where, scope, name)]
        for c in (c for _, c in offered if c.kind == Kind.INTEGRAL or len(c.places) > 1):
            raise point_at(c.where, c.text, "'rest' cannot go with an integral or another place")
        for (where, c), field in zip(
            offered, _fields_of([c for _, c in offered], equations, scope, probe), strict=True
        ):
            parts = _covered(field, here, stand_for)
            if not all(isinstance(part, Part) for part in parts):
                continue
            if parts:
                taken: Region = reduce(
                    or_, (part.region for part in parts if isinstance(part, Part))
                )
                left = ~taken & c.place.region if isinstance(c.place, Part) else ~taken
                c = on_part(c, left)
            if probe.points(c.place).inside.any():
                used.add(where)
                yield c
    scope.rest = None
    for text, where in lines:
        if where not in used:
            raise point_at(where, text, "other conditions leave no part of the boundary to 'rest'")
