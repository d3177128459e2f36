"""A field's own equation, linearised and with its coefficients frozen at some place.

Near a corner, a jump or a source, the solution is close to that of this simpler equation.
"""

import warnings

import numpy as np

from ....geometry.boundary import Boundary, Face
from ....norms import finite_rms
from ....problem.conditions import Condition, Kind
from ....problem.pde import PDE
from ....problem.probe import Probe
from ....problem.terms import FieldTerm, field_terms
from ....symbolic.graph import ZERO, Expr, substitute
from ....symbolic.variables import FIELD, axes_of, coordinate, depends_on
from ..scales.balance import fit_over_prior
from ..scales.linearised import slope_of


def typical_values(pde: PDE, probe: Probe) -> list[float]:
    """For each field, the mean size of the values that its conditions give it."""
    sizes: list[list[float]] = [[] for _ in pde.fields]
    for c in pde.conditions:
        if c.kind in (Kind.FACE, Kind.CUT) and not c.order:
            sizes[c.field].append(float(finite_rms(probe([c.target], c.place).ravel())))
    return [float(np.mean(given)) if given else 0.0 for given in sizes]


def frozen(expression: Expr, probe: Probe, place: Boundary | None = None) -> Expr:
    """An expression's value at a place, in the parameters alone: exact if it can be, or else typical."""
    if place is not None:
        (expression,) = substitute([expression], {coordinate(a): at for a, at in place.pins})
    if not axes_of(expression):
        return expression
    values = probe([expression], place)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a case may have no point there
        means = np.nanmean(np.where(np.isfinite(values), values, np.nan), 1)
    if not np.abs(np.nansum(means)) > 0.5 * np.nansum(finite_rms(values)):
        return ZERO  # it has no one sign
    return float(np.sign(np.nansum(means))) * fit_over_prior(np.abs(means), probe)


class LocalEquation:
    """The equation in which a field matters most, and its coefficients in unit coordinates."""

    def __init__(self, pde: PDE, field: int, probe: Probe, typical: list[float]) -> None:
        def rank(equation: Expr) -> tuple[int, int]:
            derivatives = [term.axes for term in field_terms(equation) if term.field == field]
            return max(map(len, derivatives), default=-1), sum(
                pde.time in axes for axes in derivatives
            )

        self.pde, self.field, self.probe, self.time = pde, field, probe, pde.time
        self.equation = max(pde.equations, key=rank)
        self.terms = [term for term in field_terms(self.equation) if term.field == field]
        self._state: dict[Expr, Expr | float] = {
            term.symbol: 0.0 if term.axes else typical[term.field]
            for term in field_terms(self.equation)
        }

    def order(self, axis: int) -> int:
        pure = (len(term.axes) for term in self.terms if set(term.axes) == {axis})
        return max(pure, default=0)

    def coefficient(self, *axes: int) -> Expr:
        """The factor of the field's derivative along these axes, at typical values of the fields."""
        return substitute([slope_of(self.equation, FieldTerm(self.field, axes))], self._state)[0]

    def leading(self, axis: int) -> Expr:
        return self.coefficient(*[axis] * self.order(axis))

    def advection(self, axis: int) -> Expr:
        """The coefficient of the slope; 0 if it depends on the solution, which is not known yet."""
        slope = slope_of(self.equation, FieldTerm(self.field, (axis,)))
        return ZERO if depends_on(FIELD, slope) else slope

    def diffuses_along(self, axis: int) -> bool:
        if self.time is None or self.order(self.time) != 1 or self.order(axis) != 2:
            return False
        rate = self.probe([-self.leading(axis) / self.leading(self.time)])
        return bool(np.nanmin(rate) > 0 and np.nanmax(rate) < np.inf)

    def diffusivity(self, axis: int, place: Boundary | None = None) -> Expr:
        assert self.time is not None
        return frozen(-self.leading(axis) / self.leading(self.time), self.probe, place)

    def velocity(self, axis: int, place: Boundary | None = None) -> Expr:
        """The velocity that carries the field along an axis."""
        if self.time is None or axis == self.time or self.order(self.time) != 1:
            return ZERO
        return frozen(self.advection(axis) / self.leading(self.time), self.probe, place)

    def on_face(self, face: Face, conditions: list[Condition]) -> list[Condition]:
        on_faces = (c for c in conditions if c.kind == Kind.FACE)
        return [c for c in on_faces if c.face == face and c.field == self.field]

    def first_state(self, conditions: list[Condition]) -> Condition | None:
        at_start = [] if self.time is None else self.on_face(Face(self.time, 0), conditions)
        return next((c for c in at_start if not c.order), None)
