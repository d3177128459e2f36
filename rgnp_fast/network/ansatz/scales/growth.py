"""How fast a nonlinear initial-value problem amplifies an early error."""

from collections.abc import Sequence

import numpy as np

from ....geometry.boundary import Face
from ....problem.pde import PDE
from ....problem.probe import Probe
from ....problem.terms import FieldTerm, field_terms
from ....symbolic.graph import Expr
from ....symbolic.variables import FIELD, depends_on
from .linearised import Linearised, slope_of

_FASTEST = 0.98  # the quantile, over the first state and the prior, that counts


def evolving(pde: PDE) -> dict[int, int]:
    """For each field with one time derivative, the equation that has it. Empty unless that pairs
    them off one to one."""
    if not pde.is_initial_value:
        return {}
    terms = [(term, e) for e, row in enumerate(pde.equations) for term in field_terms(row)]
    pairs = [(term, e) for term, e in terms if pde.time in term.axes]
    equation_of = {term.field: e for term, e in pairs if term.axes == (pde.time,)}
    return equation_of if len(set(equation_of.values())) == len(pairs) else {}


def error_growth(pde: PDE, b: Sequence[Expr], probe: Probe) -> float:
    """The e-folds by which an early error grows over the whole time.

    They come from the equations linearised about the first state, without their transport. Turning
    counts as growth, since a nonlinear swing's phase drifts with its size.

    It is 0 for a linear problem.
    """
    equation_of = evolving(pde)
    if not equation_of or pde.time is None:
        return 0.0
    rows = [Linearised(pde.equations[e], b, probe, Face(pde.time, 0)) for e in equation_of.values()]
    values = [FieldTerm(f) for f in equation_of]
    if not depends_on(FIELD, *(slope_of(row.residual, term) for row in rows for term in values)):
        return 0.0
    inertia = [
        row.slope(FieldTerm(f, (pde.time,))) for row, f in zip(rows, equation_of, strict=True)
    ]
    with np.errstate(all="ignore"):
        rates = -np.array([[row.slope(term) for row in rows] for term in values]) / inertia
    rates = rates.reshape(len(equation_of), len(equation_of), -1).T
    modes = np.linalg.eigvals(rates[np.isfinite(rates).all((1, 2))])
    fastest = np.maximum(modes.real, np.abs(modes.imag)).max(1)
    return max(0.0, float(np.quantile(fastest, _FASTEST))) if len(fastest) else 0.0
