"""The axis of a cylinder or the centre of a sphere, where the equations imply their own condition.

A solution that is bounded there must make the equation's most singular terms cancel. For the Laplacian
of a scalar that gives a zero slope; with a term u / r^2, as for a radial displacement, a zero value.
"""

from collections.abc import Sequence

import numpy as np

from ..geometry.boundary import Face
from ..geometry.domain import Domain
from ..symbolic.calculus import partial
from ..symbolic.formula import evaluate
from ..symbolic.graph import ONE, Expr, substitute, total
from ..symbolic.variables import COORDINATE, FIELD, axes_of, coordinate, depends_on
from .conditions import Condition, classify
from .terms import FieldTerm, field_terms

_NEAR = np.array([2.0**-23, 2.0**-30])  # distances from the face, in unit coordinates
_AT_FACE = 2.0**-46  # where a limit is taken
_ANY = 0.37  # the value of every other symbol


def _pole(factor: Expr, face: Face) -> tuple[int, float]:
    """k and c, where it goes as c / r^k at a distance r from the face; k is 0 unless it is 1 or 2."""

    def value(symbol: Expr) -> np.ndarray | float:
        if symbol.value[:2] == (COORDINATE, face.axis):
            return 1 - _NEAR if face.side else _NEAR
        return _ANY

    (values,) = evaluate([factor], value)
    for power in (1, 2) if face.axis in axes_of(factor) else ():
        with np.errstate(all="ignore"):
            first, second = values * _NEAR**power
        if abs(first - second) < 1e-2 * abs(second):
            return power, float(second)
    return 0, 0.0


def _at_centre(equation: Expr, field: int, face: Face) -> Expr | None:
    """The residual of the condition that an equation implies for a field on a face, if it implies one."""
    of_field = [term for term in field_terms(equation) if term.field == field]
    value, slope, bend = (FieldTerm(field, (face.axis,) * n) for n in range(3))
    (leading,) = partial([equation], bend.symbol)
    factors = {
        term: partial([equation], term.symbol)[0] / leading for term in [*of_field, value, slope]
    }
    poles = {term: _pole(factor, face) for term, factor in factors.items()}
    spreading = poles[slope][1] * (1 - 2 * face.side) * (poles[slope][0] == 1)
    if spreading < 0.99 and not (poles[value][0] == 2 and poles[value][1] < 0):
        return None
    linear = {t: factor for t, factor in factors.items() if not depends_on(FIELD, factor)}
    power = max([1, *(poles[term][0] for term in linear)])
    kept = [term for term in linear if poles[term][0] == power]
    (source,) = substitute([equation / leading], {t.symbol: 0.0 for t in field_terms(equation)})
    has_source = _pole(source, face)[0] == power
    if len(kept) + has_source < 2:
        return (kept or [slope])[0]._replace(place=face).symbol
    terms = [linear[term] * term._replace(place=face).symbol for term in kept]
    limit = _AT_FACE**power * (total(terms) + source * (ONE if has_source else 0))
    return substitute([limit], {coordinate(face.axis): abs(face.side - _AT_FACE)})[0]


def _text(c: Condition, name: str, r: str, place: str) -> str:
    terms = field_terms(c.residual)
    if c.residual.op != "symbol" or set(terms[0].axes) - {c.face.axis}:
        return f"the equation's singular terms in {name} cancel at {place}"
    if terms[0].axes:
        return f"d{r}({name})({place}) = 0, by symmetry"
    return f"{name}({place}) = 0, since it is bounded"


def conditions_on_axes(
    equations: Sequence[Expr],
    conditions: Sequence[Condition],
    fields: Sequence[str],
    domain: Domain,
    name: str,
) -> list[Condition]:
    """The conditions that the equations imply on faces where the user has given a field none."""
    implied = {}
    for equation in equations:
        for field, axes, _ in field_terms(equation):
            for face in (Face(axes[0], 0), Face(axes[0], 1)) if axes == axes[:1] * 2 != () else ():
                here = [c for c in conditions if any(p.whole == face for p in c.places)]
                given = any(t.field == field for c in here for t in field_terms(c.residual))
                if not given and (residual := _at_centre(equation, field, face)) is not None:
                    c = implied[field, face] = Condition("", name, residual, [face])
                    place = domain.place_of(face.axis, face.side)
                    c.text = _text(c, fields[field], domain.names[face.axis], place)
                    classify(c)
    return list(implied.values())
