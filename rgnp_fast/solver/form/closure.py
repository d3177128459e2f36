"""How the conditions on one patch of the boundary close the weak form.

A condition on values replaces the rows of the nodes that it holds. A condition on derivatives is
natural: it is used to cancel the normal derivative in the flux through the boundary. Where a flux
has no condition to cancel it, nothing is assumed.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from ...geometry.boundary import Boundary, Face, facet_normal
from ...problem.conditions import Condition, Kind
from ...problem.terms import FieldTerm, field_terms
from ...symbolic.calculus import along
from ...symbolic.graph import (
    ZERO,
    Expr,
    function_of,
    number,
    ordered,
    product,
    substitute,
    total,
)
from .slopes import slopes_of
from .weak_form import WeakForm

Slopes = dict[int, Expr]  # by field
_TRIALS = 4  # sets of random numbers
_CANCELLED = 1e-13  # the share of a flux that is rounding


def unplaced(expression: Expr) -> Expr:
    bare = {term.symbol: term._replace(place=None).symbol for term in field_terms(expression)}
    return substitute([expression], bare)[0]


def _without_cancelled(difference: Expr, flux: Expr) -> Expr:
    """What is left of a flux, without the derivatives that cancel in it for any values of all else.

    That is told from random numbers, in place of the symbols and of every function.
    """
    derivatives = {term.symbol for term in field_terms(difference) if term.axes}
    left = {s: slope for s, slope in slopes_of(difference).items() if s in derivatives}
    whole, random, values = slopes_of(flux).values(), np.random.default_rng(0), dict[Expr, Any]()
    for node in ordered([*left.values(), *whole]):
        if node.op in ("add", "sub", "mul", "div"):
            with np.errstate(all="ignore"):
                values[node] = function_of(node)(*(values[arg] for arg in node.args))
        else:
            values[node] = node.value if node.op == "number" else random.uniform(0.5, 1.5, _TRIALS)
    rounding = _CANCELLED * sum(np.abs(values[slope]) for slope in whole)
    gone = {s: ZERO for s, slope in left.items() if np.all(np.abs(values[slope]) <= rounding)}
    return substitute([difference], gone)[0]


@dataclass
class Closure:
    """What the conditions on one patch do to the weak form."""

    values: list[tuple[int, Expr]] = field(default_factory=list)  # each takes a field's rows
    mixed: list[Expr] = field(default_factory=list)  # on the values of several fields, as for slip
    paired: list[tuple[int, Expr]] = field(default_factory=list)  # between opposite faces
    naturals: list[Expr] = field(default_factory=list)
    fluxes: dict[int, Expr] = field(default_factory=dict)  # through the boundary, with those used
    # For each flux that needs a condition, the factors of its normal derivatives.
    demands: list[list[Expr]] = field(default_factory=list)
    held: set[int] = field(default_factory=set)  # the fields that a condition mentions
    obstacle: str | None = None  # a condition that fits none of this


class _Closing:
    """Builds a `Closure`, a condition at a time."""

    def __init__(self, form: WeakForm, whole: Boundary) -> None:
        self.form, self.closure = form, Closure()
        self.pressures: list[tuple[int, Expr]] = []  # conditions on the values of multipliers
        self.joined: set[int] = set()  # the fields that are periodic here
        self.normal = {axis: facet_normal(axis) for axis in form.space}
        if isinstance(whole, Face):
            self.normal = {a: number((2 * whole.side - 1) * (a == whole.axis)) for a in form.space}

    def across(self, expression: Expr, order: int) -> Slopes:
        """The factor of each field's normal derivative of this order."""
        factors: Slopes = {}
        for term in field_terms(expression):
            if len(term.axes) == order and self.form.time not in term.axes:
                slope = slopes_of(expression).get(term.symbol, ZERO)
                share = slope * product(self.normal[axis] for axis in term.axes)
                factors[term.field] = factors.get(term.field, ZERO) + share
        return {f: slope for f, slope in factors.items() if slope is not ZERO}

    def _lowered(self, residual: Expr) -> tuple[Expr, int] | None:
        """A condition with its highest normal derivative as a further field, or its slope; and that field."""
        order = self.form.order_of(residual)
        highest = self.across(residual, order)
        for further, definition in self.form.definitions.items():
            identity = definition - FieldTerm(further).symbol
            for _ in range(order - 2):
                identity = total(n * along([identity], a)[0] for a, n in self.normal.items())
            lower = self.across(identity, order)
            if len(highest) == 1 and lower.keys() == highest.keys():
                (f,) = lower
                lowered = residual - highest[f] / lower[f] * identity
                normal_only = [a for a, n in self.normal.items() if n is not ZERO]
                if len(normal_only) == 1:  # what has cancelled need not be evaluated
                    gone = FieldTerm(f, (normal_only[0],) * order).symbol
                    (lowered,) = substitute([lowered], {gone: ZERO})
                return lowered, further
        return None

    def _equation_less(self, residual: Expr) -> tuple[int, Expr] | None:
        """The field whose second normal derivative a condition gives, and its equation with that put in."""
        highest = self.across(residual, 2)
        axes = [a for a, n in self.normal.items() if n is not ZERO]
        if len(highest) != 1 or len(axes) != 1 or self.form.order_of(residual) != 2:
            return None
        ((f, factor),) = highest.items()
        gone, equation = FieldTerm(f, (axes[0],) * 2).symbol, self.form.balances[f].pointwise
        given = -substitute([residual], {gone: ZERO})[0] / factor
        (left,) = substitute([equation], {gone: given})
        is_closed = left is not equation and f in {term.field for term in field_terms(left)}
        has_other_axes = len(self.form.space) + (self.form.time is not None) > 1
        return (f, left) if is_closed and has_other_axes else None

    def _add_pair(self, c: Condition) -> None:
        terms = field_terms(c.residual)
        if c.kind == Kind.PERIODIC and c.order:
            return  # the flux is periodic with the value
        weights = [slopes_of(c.residual)[term.symbol] for term in terms]
        is_shift = len(terms) == 2 and terms[0][:2] == terms[1][:2] == (terms[0].field, ())
        if is_shift and weights[0] is -weights[1]:
            self.closure.paired.append((terms[0].field, c.residual))
            self.joined.add(terms[0].field)
        else:
            self.closure.obstacle = c.text

    def add(self, c: Condition) -> None:
        form, closure = self.form, self.closure
        if len(c.places) > 1:
            return self._add_pair(c)
        residual = form.with_rates(form.eliminated(unplaced(c.residual)))
        order, fields = form.order_of(residual), {term.field for term in field_terms(residual)}
        closure.held |= fields
        if order > 1:
            lowered = self._lowered(residual)
            if lowered is None and (in_its_place := self._equation_less(residual)):
                closure.values.append(in_its_place)
            elif lowered is None or form.order_of(lowered[0]) > 2:
                closure.obstacle = c.text
            elif order == 2:
                closure.values.append((lowered[1], lowered[0]))
            else:
                closure.naturals.append(lowered[0])
        elif order:
            closure.naturals.append(residual)
            closure.obstacle = closure.obstacle if self.across(residual, 1) else c.text
        elif pressures := fields & set(form.multipliers):
            self.pressures.append((min(pressures), residual))
        elif len(sources := {form.source_of(f) for f in fields}) == 1:
            closure.values.append((min(sources), residual))
        else:
            closure.mixed.append(residual)

    def _join_further_fields(self, face: Face) -> None:
        for further, definition in self.form.definitions.items():
            if {term.field for term in field_terms(definition)} <= self.joined:
                low, high = (FieldTerm(further, (), f).symbol for f in (face, face.opposite))
                self.closure.paired.append((further, low - high))
                self.joined.add(further)

    def _swap_rows(self, slopes: dict[int, Slopes]) -> None:
        """Moves a value's condition to another field's rows where that is needed.

        With a field's value and its slope both given, as for a stream function, the slope is
        natural in that field's own balance. The value then takes the rows of another field.
        """
        closure = self.closure
        for i, (f, residual) in enumerate(closure.values):
            free = [g for g in slopes if g not in dict(closure.values)]
            has_slope = any(self.across(n, 1).keys() == {f} for n in closure.naturals)
            spare = [g for g in free if not any(g in self.across(n, 1) for n in closure.naturals)]
            if has_slope and spare and not any(f in slopes[g] for g in free):
                closure.values[i] = spare[0], residual

    def _cancel(self, fluxes: dict[int, Expr]) -> None:
        """Cancels the fluxes' normal derivatives with the natural conditions, by Gram and Schmidt's method."""
        closure, taken = self.closure, set(dict(self.closure.values))
        columns = set(range(len(self.form.balances))) - taken
        for slopes in [self.across(natural, 1) for natural in closure.naturals]:
            columns |= slopes.keys() if slopes.keys() <= taken else set()

        def dot(a: Slopes, b: Slopes) -> Expr:
            return total(a[f] * b[f] for f in sorted(columns & a.keys() & b.keys()))

        done: list[tuple[Expr, Slopes]] = []
        for residual in closure.naturals:
            slopes = self.across(residual, 1)
            for earlier, theirs in done:
                share = dot(slopes, theirs) / (dot(theirs, theirs) + 1e-300)
                residual = residual - share * earlier
                every = slopes.keys() | theirs.keys()
                slopes = {f: slopes.get(f, ZERO) - share * theirs.get(f, ZERO) for f in every}
            done.append((residual, slopes))
        for f, flux in fluxes.items():
            in_flux = self.across(flux, 1)
            used = (dot(in_flux, s) / (dot(s, s) + 1e-300) * residual for residual, s in done)
            closure.fluxes[f] = _without_cancelled(flux - total(used), flux)

    def finish(self, whole: Boundary) -> Closure:
        form, closure = self.form, self.closure
        if self.joined:
            assert isinstance(whole, Face)
            self._join_further_fields(whole)
        closure.held |= self.joined
        fluxes = {
            f: total(self.normal[axis] * flux for axis, flux in balance.flux.items())
            for f, balance in enumerate(form.balances)
            if f not in self.joined
        }
        slopes = {f: across for f, flux in fluxes.items() if (across := self.across(flux, 1))}
        self._swap_rows(slopes)
        fluxes = {f: flux for f, flux in fluxes.items() if f not in dict(closure.values)}
        closure.demands = [list(slopes[f].values()) for f in fluxes if f in slopes]
        for p, _ in self.pressures:  # beside a given pressure, continuity gives the normal strain
            if len(closure.naturals) + len(closure.mixed) < len(closure.demands):
                closure.naturals.append(form.balances[p].pointwise)
        self._cancel(fluxes)
        for p, residual in self.pressures:
            gap = residual / slopes_of(residual)[FieldTerm(p).symbol]
            for f in fluxes:
                closure.fluxes[f] -= self.across(form.balances[f].rest, 1).get(p, ZERO) * gap
        return closure


@lru_cache(256)
def close(form: WeakForm, whole: Boundary, conditions: tuple[Condition, ...]) -> Closure:
    """The closure of one patch, from its conditions."""
    closing = _Closing(form, whole)
    for condition in conditions:
        closing.add(condition)
    return closing.finish(whole)
