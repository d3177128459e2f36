"""The axis of a cylinder or the centre of a sphere, where the equations imply their own condition."""

from collections.abc import Sequence

import numpy as np

from ..geometry.boundary import Face
from ..geometry.domain import Domain
from ..symbolic.calculus import partial
from ..symbolic.formula import evaluate
from ..symbolic.graph import Expr
from ..symbolic.variables import COORDINATE, axes_of
from .conditions import Condition, classify
from .terms import FieldTerm, field_terms

_NEAR = np.array([1e-7, 1e-9])  # distances from the face, in unit coordinates


def radial_power(equation: Expr, field: int, face: Face) -> float:
    """m, where the equation goes as u'' + (m / r) u' at a distance r from the face; otherwise 0."""
    first, second = (FieldTerm(field, (face.axis,) * n).symbol for n in (1, 2))
    ratio = partial([equation], first)[0] / partial([equation], second)[0]
    if face.axis not in axes_of(ratio):
        return 0.0

    def value(symbol: Expr) -> np.ndarray | float:
        if symbol.value[:2] == (COORDINATE, face.axis):
            return 1 - _NEAR if face.side else _NEAR
        return 0.37  # any will do

    powers = evaluate([ratio], value)[0] * _NEAR * (-1 if face.side else 1)
    return float(powers[1]) if abs(powers[0] - powers[1]) < 1e-2 * powers[1] else 0.0


def conditions_on_axes(
    equations: Sequence[Expr],
    conditions: Sequence[Condition],
    fields: Sequence[str],
    domain: Domain,
    name: str,
) -> list[Condition]:
    """A field that is bounded at r = 0 has no slope there."""
    implied = {}
    for equation in equations:
        for field, axes, _ in field_terms(equation):
            for face in (Face(axes[0], 0), Face(axes[0], 1)) if axes == axes[:1] * 2 != () else ():
                here = [c for c in conditions if any(p.whole == face for p in c.places)]
                given = any(t.field == field for c in here for t in field_terms(c.residual))
                if not given and radial_power(equation, field, face) > 0.99:
                    r = domain.names[face.axis]
                    text = f"d{r}({fields[field]})({r}={domain.bounds[r][face.side]:g}) = 0, by symmetry"
                    slope = FieldTerm(field, (face.axis,), face).symbol
                    implied[field, face] = Condition(text, name, slope, [face])
                    classify(implied[field, face])
    return list(implied.values())
