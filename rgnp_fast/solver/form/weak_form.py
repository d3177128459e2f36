"""Reads each equation, as it was written, as div(flux) + rest = 0.

The flux is what is integrated by parts, so whatever jumps under a derivative is conserved with no
interface condition at all. Higher orders are first reduced to the second in space and the first in
time, with further fields.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...errors import SolverError
from ...problem.interfaces import pointwise
from ...problem.pde import PDE
from ...problem.reactions import reactions_of
from ...problem.spikes import deltas, spike_of, widened
from ...problem.terms import FieldTerm, field_terms, placed
from ...symbolic.calculus import along, expand, gradient, length, partial
from ...symbolic.graph import (
    ONE,
    ZERO,
    Expr,
    apply,
    ordered,
    rebuilt,
    substitute,
    symbol,
    unexpanded,
)
from ...symbolic.switches import JUMPS, level_of, switches
from ...symbolic.variables import FIELD, axes_of, depends_on
from .case import axes_of_problem

# One over the length of the step that crosses a delta in time, and otherwise 0.
IMPULSE = symbol("impulse", 0)
_THIN_LAYER = 1e-6  # its deviation, in unit coordinates
AT_IMPULSE = 1e-7  # how near in time a delta must be to act in that step


@dataclass
class Balance:
    """The equation that one field's basis functions test."""

    flux: dict[int, Expr] = field(default_factory=dict)  # by axis
    rest: Expr = ZERO
    sheets: list[tuple[Expr, Expr]] = field(default_factory=list)  # a delta's level, and its weight
    pointwise: Expr = ZERO
    stored: Expr = ZERO  # what stands under a derivative in time, where that is not linear
    scale: Expr = ONE  # of the flux here, over that which the user wrote under `div`


def _may_jump(expression: Expr, axes: list[int]) -> bool:
    """Across these axes. A ratio such as x / abs(x) jumps too."""
    nodes = [n for n in switches(expression) if not depends_on(FIELD, n) and n.op != "delta"]
    has_ratio = any(n.op == "div" and axes_of(n.args[1]) for n in ordered([expression]))
    return any(
        set(axes_of(level_of(n))) & set(axes) and (n.op in JUMPS or has_ratio) for n in nodes
    )


class WeakForm:
    """A problem's equations, in the form that the elements need.

    Attributes:
        balances: one for each field, the problem's own first.
        reactions: the outputs' integrals that are taken from the weak residual.
        definitions: for each further field of space, what it stands for.
        thin_layers: the narrow Gaussians that stand for deltas across which a field jumps.
        rates: for each field of second order in time, the further field that is its rate.
    """

    def __init__(self, pde: PDE) -> None:
        self.pde, (self.space, self.time) = pde, axes_of_problem(pde)
        self.reactions = reactions_of(pde)
        self.definitions: dict[int, Expr] = {}
        self.rates: dict[int, int] = {}
        self._explicit: dict[int, tuple[int, Expr]] = {}
        self.thin_layers: list[Expr] = []
        written = self._without_explicit_fields(list(map(self._with_thin_layers, pde.written)))
        self._equations = [written[e] for e in self._pairing(written)]
        paired = [pointwise(equation) for equation in self._equations]
        self.orders = [self.order_of(equation, f) for f, equation in enumerate(paired)]
        self._equations = [self._prepared(equation) for equation in self._equations]
        self._stands_for: dict[Expr, Expr] = {}
        for f in range(len(pde.fields)):
            self._equations[f] = self._of_second_order(self._equations[f])
        self.balances = [self._balance(equation) for equation in self._equations]
        self._of_first_order_in_time()
        terms = field_terms(*(balance.pointwise for balance in self.balances))
        self.evolving = sorted({term.field for term in terms if self.time in term.axes})
        # A field that its own equation lacks, as continuity lacks the pressure.
        lacking = [f for f, e in enumerate(paired) if f not in {t.field for t in field_terms(e)}]
        self.multipliers = lacking if len(self.space) > 1 else []

    def refuse(self, reason: str) -> NoReturn:
        raise SolverError(f"the solver cannot handle {reason}")

    def order_of(self, expression: Expr, field: int | None = None) -> int:
        """The highest order of derivative in space: of one field, or of any."""
        derivatives = [term.axes for term in field_terms(expression) if field in (None, term.field)]
        return max((sum(axis != self.time for axis in axes) for axes in derivatives), default=0)

    def name_of(self, field: int) -> str:
        source = self.source_of(field)
        return "the rate of " * (source != field) + self.pde.fields[source]

    def source_of(self, field: int) -> int:
        """The field that this is a rate of, or itself."""
        return next((self.source_of(f) for f, rate in self.rates.items() if rate == field), field)

    def _with_thin_layers(self, written: Expr) -> Expr:
        """A delta in an equation of first order makes a field jump, as a contact resistance does. The
        elements are continuous, so if its weight depends on a field it becomes a very thin layer."""
        if self.order_of(pointwise(written)) != 1:
            return written
        for delta in (d for d in deltas(written) if self.time not in axes_of(d)):
            mark = symbol("sheet", 0)
            if field_terms(*partial([expand(substitute([written], {delta: mark})[0])], mark)):
                written = widened(written, [delta], self.pde.domain.dims, _THIN_LAYER)
                self.thin_layers.append(spike_of(delta, self.pde.domain.dims, _THIN_LAYER).node)
        return written

    def _without_explicit_fields(self, written: list[Expr]) -> list[Expr]:
        """A flux or a stress that is a field of its own, given by the slopes of others, is written
        out in the other equations. Elements of equal degree would be unstable otherwise."""
        for e in range(len(written)):
            terms = field_terms(equation := pointwise(written[e]))
            if self.order_of(equation) != 1 or any(self.time in term.axes for term in terms):
                continue
            others = field_terms(*(pointwise(w) for i, w in enumerate(written) if i != e))
            for f in {term.field for term in terms} - {term.field for term in terms if term.axes}:
                unknown = FieldTerm(f).symbol
                uses = [term.axes for term in others if term.field == f]
                (factor,) = partial([equation], unknown)
                is_flux = any(uses) and all(len(a) < 2 and self.time not in a for a in uses)
                if is_flux and not field_terms(factor) and not deltas(written[e]):
                    value = -substitute([written[e]], {unknown: ZERO})[0] / factor
                    kept, written = written[e], substitute(written, {unknown: value})
                    written[e], self._explicit[f] = kept, (e, pointwise(value))
                    break
        return written

    def eliminated(self, expression: Expr) -> Expr:
        """An expression with the explicit fields written out."""
        values = {}
        for term in field_terms(expression):
            if term.field in self._explicit:
                (value,) = along([self._explicit[term.field][1]], *term.axes)
                values[term.symbol] = placed(value, term.place) if term.place else value
        return substitute([expression], values)[0]

    def _pairing(self, written: list[Expr]) -> list[int]:
        """For each field, the equation in which it matters most."""
        scores = np.zeros((len(self.pde.fields),) * 2)
        for f, (e, _) in self._explicit.items():
            scores[f, e] = 1e6
        for e, equation in enumerate(map(pointwise, written)):
            for f, axes, _ in field_terms(equation):
                in_space = [axis for axis in axes if axis != self.time]
                pure = len(set(in_space)) == 1 and len(in_space) > 1
                scores[f, e] += 100 * pure + 10 * (self.time in axes) + bool(in_space) + 0.1
        return linear_sum_assignment(scores + 1e-3 * np.eye(len(scores)), maximize=True)[1].tolist()

    def _prepared(self, written: Expr) -> Expr:
        """An equation with each delta in time as an impulse, and each that moves as a narrow Gaussian."""
        for node in ordered([written]):
            if node.op == "along" and node.value == self.time and _may_jump(node, [node.value]):
                self.refuse("the derivative in time of something that jumps in time")
        in_time = [delta for delta in deltas(written) if self.time in axes_of(delta)]
        dims = self.pde.domain.dims
        written = widened(written, [delta for delta in in_time if len(axes_of(delta)) > 1], dims)
        impulses: dict[Expr, Expr | float] = {}
        for delta in in_time:
            level = delta.args[0]
            slope = length(gradient(level, dims))
            near = apply("step", AT_IMPULSE * slope - apply("abs", level))
            impulses[delta] = apply("gate", near * IMPULSE, IMPULSE / slope)
        return substitute([written], impulses)[0]

    def _of_second_order(self, written: Expr) -> Expr:
        """Whatever has second derivatives, and is differentiated again, becomes a field."""
        new: dict[Expr, Expr] = {}
        for node in ordered([written]):
            args = tuple(new[arg] for arg in node.args)
            if (
                node.op == "along"
                and node.value != self.time
                and self.order_of(pointwise(args[0])) > 1
            ):
                if args[0] not in self._stands_for:
                    self._stands_for[args[0]] = FieldTerm(len(self._equations)).symbol
                    self.definitions[len(self._equations)] = pointwise(args[0])
                    self._equations.append(args[0] - self._stands_for[args[0]])
                args = (self._stands_for[args[0]],)
            new[node] = rebuilt(node, args)
        return new[written]

    def _is_flux(self, node: Expr) -> bool:
        if node.op != "along" or node.value == self.time:
            return False
        inner = node.args[0]
        return self.order_of(pointwise(inner)) > 0 or _may_jump(inner, [node.value])

    def _divergences(self, written: Expr) -> tuple[dict[Expr, Expr], Expr]:
        """The equation as the sum of factor * derivative of a flux, plus the rest."""
        marks: dict[Expr, Expr] = {}
        waiting, seen = [written], {written}
        while waiting:
            node = waiting.pop()
            if self._is_flux(node):
                marks[node] = symbol("flux", len(marks))
            elif node.op == "along" and any(map(self._is_flux, ordered(node.args))):
                # dt(dx(q)) is dx(dt(q)), which has the form that is needed.
                return self._divergences(substitute([written], {node: self._commuted(node)})[0])
            else:
                waiting += [arg for arg in node.args if arg not in seen]
                seen.update(node.args)
        (marked,) = substitute([written], marks)
        marked = expand(marked)
        factors = {node: partial([marked], mark)[0] for node, mark in marks.items()}
        if depends_on("flux", *factors.values()):
            self.refuse("an equation that is not linear in its second derivatives")
        return factors, substitute([marked], dict.fromkeys(marks.values(), ZERO))[0]

    def _commuted(self, node: Expr) -> Expr:
        factors, rest = self._divergences(node.args[0])
        if node.value != self.time or any(axes_of(f) or field_terms(f) for f in factors.values()):
            self.refuse("this mixture of derivatives")
        result = unexpanded(rest, node.value)
        for flux, factor in factors.items():
            result += factor * unexpanded(unexpanded(flux.args[0], node.value), flux.value)
        return result

    def _stored(self, written: Expr) -> Expr:
        """H, for an equation with a term dt(H) in which H is a nonlinear function of the fields."""
        stored = ZERO
        for node in (n for n in ordered([written]) if n.op == "along" and n.value == self.time):
            inner, mark = pointwise(node.args[0]), symbol("stored", 0)
            terms = field_terms(inner)
            slopes = [partial([inner], term.symbol)[0] for term in terms]
            if depends_on(FIELD, *slopes) and not any(term.axes for term in terms):
                (factor,) = partial([pointwise(substitute([written], {node: mark})[0])], mark)
                is_steady = self.time not in axes_of(factor) and not depends_on("stored", factor)
                stored += factor * inner if is_steady and not field_terms(factor) else ZERO
        return stored

    def _has_coefficient(self, divergence: Expr) -> bool:
        """Whether more than a plain slope stands under this derivative, so that it is the physical flux."""
        inner, axis = pointwise(divergence.args[0]), divergence.value
        slopes = [term.symbol for term in field_terms(inner) if term.axes == (axis,)]
        slope = partial([inner], slopes[0])[0] * self.pde.domain.lengths[axis] if slopes else ZERO
        return slope.op != "number" or abs(abs(slope.value) - 1) > 1e-12

    def _balance(self, written: Expr) -> Balance:
        factors, rest = self._divergences(written)
        # A factor that jumps outside a derivative is not conserved with the flux: divide it out.
        is_physical = bool(factors) and self._has_coefficient(max(factors, key=lambda n: n.value))
        jumping = [
            f
            for f in factors.values()
            if _may_jump(f, self.space) or (is_physical and self.pde.domain.reads_cells(f))
        ]
        if jumping:
            if len(jumping) < len(factors) or any(self.order_of(f) for f in jumping):
                self.refuse("a jump outside only some of the highest derivatives")
            factors, rest = {node: f / jumping[0] for node, f in factors.items()}, rest / jumping[0]
        stored = self._stored(written) / (jumping[0] if jumping else 1)
        flux: dict[int, Expr] = defaultdict(lambda: ZERO)
        for node, factor in factors.items():
            if deltas(node, factor):
                self.refuse("the derivative of a delta")
            inner = expand(node.args[0])
            flux[node.value] += factor * inner
            rest -= inner * along([factor], node.value)[0]
        marks: dict[Expr, Expr] = {d: symbol("sheet", i) for i, d in enumerate(deltas(rest))}
        (rest,) = substitute([rest], marks)
        sheets = [(delta.args[0], partial([rest], mark)[0]) for delta, mark in marks.items()]
        (rest,) = substitute([rest], dict.fromkeys(marks.values(), ZERO))
        scale, last = ONE, max(factors, key=lambda node: node.value, default=None)
        if last is not None and is_physical:
            scale = factors[last] * self.pde.domain.lengths[last.value]
        return Balance(dict(flux), rest, sheets, pointwise(written), stored, scale)

    def with_rates(self, expression: Expr) -> Expr:
        """An expression with each derivative in time of a second-order field as one of its rate."""
        values = {}
        for term in field_terms(expression):
            if term.field in self.rates and self.time in term.axes:
                axes = list(term.axes)
                axes.remove(self.time)
                values[term.symbol] = FieldTerm(
                    self.rates[term.field], tuple(axes), term.place
                ).symbol
        return substitute([expression], values)[0]

    def _of_first_order_in_time(self) -> None:
        while self.time is not None:
            terms = field_terms(*(balance.pointwise for balance in self.balances))
            higher = sorted({term.field for term in terms if term.axes.count(self.time) > 1})
            if not higher:
                return
            self.rates |= {f: len(self.balances) + i for i, f in enumerate(higher)}
            earlier, self.rates = self.rates, {f: self.rates[f] for f in higher}
            for b in self.balances:
                b.flux = {axis: self.with_rates(flux) for axis, flux in b.flux.items()}
                b.sheets = [(level, self.with_rates(weight)) for level, weight in b.sheets]
                b.rest, b.pointwise = self.with_rates(b.rest), self.with_rates(b.pointwise)
                b.stored = ZERO  # its rate is now written with a field of its own
            for f in higher:
                rate = FieldTerm(f, (self.time,)).symbol - FieldTerm(self.rates[f]).symbol
                self.balances.append(Balance(rest=rate, pointwise=rate))
            self.rates = earlier
