"""Finds where the equations jump, and derives what the solution must do there.

An equation holds across an interface in the sense of distributions. Differentiating anything that
jumps gives a delta, weighted by the jump, and differentiating again gives the delta's derivative.
Each order of delta must cancel by itself. For dx(k * dx(T)) = 0 that says [k dx(T)] = 0 and [T] = 0.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from ..geometry.boundary import BESIDE, Side
from ..symbolic.calculus import expand, gradient, length, partial
from ..symbolic.graph import ZERO, Expr, apply, ordered, substitute
from ..symbolic.switches import level_of, smooth_branches, switches
from ..symbolic.variables import FIELD, axes_of, coordinate, depends_on
from .conditions import Condition, Kind
from .probe import Probe
from .spikes import deltas
from .terms import coordinate_at, field_terms, placed
from .tokens import point_at

MOST_INTERFACES = 32
_SAME = 1e-6  # level sets this close, in unit coordinates, are one interface
_FARTHER = 30  # a true jump stays as it is when the two sides are moved this much farther apart


class Equation(NamedTuple):
    """An equation as it was written, with its place in the file."""

    text: str
    where: str
    written: Expr


@dataclass(frozen=True)
class Interface:
    """Where `level` is zero."""

    level: Expr
    # For each field, the lowest order of derivative across it that may jump; 0 is the value.
    jumps_at: tuple[int, ...]
    conditions: tuple[Condition, ...]  # what must then hold, beyond the continuity of lower orders
    warnings: tuple[str, ...]


def pointwise(written: Expr) -> Expr:
    """An equation away from its interfaces."""
    return expand(substitute([written], dict.fromkeys(deltas(written), ZERO))[0])


def crosses_domain(level: Expr, probe: Probe) -> bool:
    """Whether a level function changes sign inside the domain."""
    if depends_on(FIELD, level) or not axes_of(level):
        return False
    sides = [probe.points(Side(level, sign * BESIDE)).inside for sign in (-1, 1)]
    return bool((sides[0] & sides[1]).any())


def _coincide(a: Expr, b: Expr, probe: Probe) -> np.ndarray:
    """At each of the probe's points on the first level set, whether it is on the second."""
    distance = probe([b / length(gradient(b, probe.domain.dims))], Side(a, BESIDE))[0]
    return np.abs(distance[~np.isnan(distance)]) < _SAME


def distinct_levels(roots: Sequence[Expr], probe: Probe, what: str) -> list[Expr]:
    """Smooth level functions for all the places in the domain where the roots switch."""
    levels: list[Expr] = []
    branches = (b for node in switches(*roots) for b in smooth_branches(expand(level_of(node))))
    for level in dict.fromkeys(branches):
        if crosses_domain(level, probe) and not any(
            _coincide(level, o, probe).all() for o in levels
        ):
            levels.append(level)
        if len(levels) > MOST_INTERFACES:
            raise ProblemError(
                f"{what} jump or have a kink at more than the limit of {MOST_INTERFACES} interfaces; "
                "a table can give a property that varies in many steps"
            )
    return levels


class _Balance:
    """The weights of the deltas that the equations have on one interface."""

    def __init__(self, level: Expr, probe: Probe, offset: float) -> None:
        self.level, self.probe, self.dims = level, probe, probe.domain.dims
        self.sides = Side(level, -offset), Side(level, offset)
        slopes = gradient(level, self.dims)
        # In unit coordinates, as the delta's argument is.
        self.normal = [self.on(slope / length(slopes), 1) for slope in slopes]
        self.further: list[Expr] = []  # what must vanish so that a nonlinear term has a meaning

    def on(self, written: Expr, side: int) -> Expr:
        place = self.sides[side]
        at = {coordinate(axis): coordinate_at(place, axis) for axis in range(self.dims)}
        return substitute([placed(pointwise(written), place)], at)[0]

    def mean(self, written: Expr) -> Expr:
        return (self.on(written, 0) + self.on(written, 1)) / 2

    def _of_delta(self, argument: Expr) -> list[Expr]:
        if not (here := _coincide(self.level, argument, self.probe)).any():
            return []
        slope = length(gradient(argument, self.dims))
        near = 1 if here.all() else apply("step", _SAME * slope - apply("abs", argument))
        return [self.on(near / slope, 1)]

    def _of_node(self, node: Expr, parts: list[list[Expr]], equation: Equation) -> list[Expr]:
        def added(a: list[Expr], b: list[Expr], sign: int = 1) -> list[Expr]:
            return [p + sign * q for p, q in zip_longest(a, b, fillvalue=ZERO)]

        def times(part: list[Expr], factor: Expr) -> list[Expr]:
            return [self.mean(factor) * weight for weight in part]

        if node.op == "delta":
            return self._of_delta(expand(node.args[0]))
        if node.op == "along":
            jump = self.on(node.args[0], 1) - self.on(node.args[0], 0)
            normal = self.normal[node.value]
            return [] if normal is ZERO else [normal * weight for weight in (jump, *parts[0])]
        if not any(parts):
            return []
        if node.op in ("add", "sub"):
            return added(parts[0], parts[1], 1 if node.op == "add" else -1)
        if node.op in ("mul", "gate"):
            return added(times(parts[0], node.args[1]), times(parts[1], node.args[0]))
        is_quotient = node.op == "div"
        if deltas(*node.args[is_quotient:]):
            raise point_at(equation.where, equation.text, "a delta can only be added or multiplied")
        self.further += [weight for part in parts[is_quotient:] for weight in part]
        return times(parts[0], 1 / node.args[1]) if is_quotient else []

    def of(self, equation: Equation) -> list[Expr]:
        factors: dict[Expr, list[Expr]] = {}
        self.further = []
        for node in ordered([equation.written]):
            factors[node] = self._of_node(node, [factors[arg] for arg in node.args], equation)
        return factors[equation.written] + self.further

    def size_when_smooth(self, residual: Expr) -> float:
        """The size of a residual for fields whose every derivative is the same on both sides."""
        values = {}
        for term in field_terms(residual):
            rng = np.random.default_rng([term.field, *term.axes, len(term.axes)])
            values[term.symbol] = rng.uniform(0.5, 1.5, self.probe.x.shape[:2])
        sizes = np.abs(self.probe([residual], self.sides[1], values))
        return (
            float(np.quantile(sizes[np.isfinite(sizes)], 0.98)) if np.isfinite(sizes).any() else 0
        )


def _orders(residual: Expr, axes: Sequence[int]) -> dict[int, int]:
    """For each field in it, the highest order of derivative along these axes."""
    orders: dict[int, int] = {}
    for term in field_terms(residual):
        across = sum(axis in axes for axis in term.axes)
        orders[term.field] = max(across, orders.get(term.field, 0))
    return orders


class _Requirement(NamedTuple):
    """Something that must vanish on an interface."""

    equation: Equation
    residual: Expr
    orders: dict[int, int]
    met_by_smooth_fields: bool


def _lowest_jumps(requirements: Sequence[_Requirement], highest: Sequence[int]) -> tuple[int, ...]:
    """A field is as smooth as it can be while every requirement can still be met."""
    jumps_at = []
    for f, order in enumerate(highest):
        forced = [r.orders[f] for r in requirements if f in r.orders and not r.met_by_smooth_fields]
        orders = {
            r.orders[f] for r in requirements if list(r.orders) == [f] and r.met_by_smooth_fields
        }
        lowest = min([order, *forced])
        while lowest in orders:  # a requirement of its own keeps this derivative continuous
            lowest += 1
        jumps_at.append(lowest)
    return tuple(jumps_at)


def _not_conservative(
    equation: Equation, near: _Balance, far: _Balance, fields: Sequence[str]
) -> str | None:
    """A warning, if the coefficient of a second or higher derivative jumps outside it."""
    residual, axes = pointwise(equation.written), axes_of(near.level)
    across = [t for t in field_terms(residual) if len(t.axes) > 1 and set(t.axes) <= set(axes)]
    for term in across:
        (factor,) = partial([residual], term.symbol)
        close, apart = (b.size_when_smooth(b.on(factor, 1) - b.on(factor, 0)) for b in (near, far))
        if close > apart / 3:
            d = f"d{near.probe.domain.names[term.axes[0]]}"
            named = re.search(rf"(\w+)\s*\*\s*\(?\s*{d}\(\s*{d}\(", equation.text)
            k, u = named[1] if named else "k", fields[term.field]
            form = (
                f"{d}({k} * {d}({u}))" if len(term.axes) == 2 else f"{d}({d}({k} * {d}({d}({u}))))"
            )
            return (
                f"{equation.where.rpartition(', ')[2]} has a factor that jumps outside its highest "
                f"derivative. It is solved as written, so the slope of {u} is continuous and its flux "
                f"is not. For a change of material, write the conservative form {form}"
            )
    return None


def _describe(requirement: _Requirement, fields: Sequence[str]) -> str:
    order = max(requirement.orders.values())
    names = ", ".join(fields[f] for f in requirement.orders)
    what = ("value", "flux", "second derivative", "third derivative")[min(order, 3)]
    return (
        f"{what} of {names} across an interface ({requirement.equation.where.rpartition(', ')[2]})"
    )


def _interface(
    level: Expr, equations: Sequence[Equation], fields: Sequence[str], probe: Probe
) -> Interface:
    near, far = _Balance(level, probe, BESIDE), _Balance(level, probe, _FARTHER * BESIDE)
    axes, requirements = axes_of(level), []
    warnings: list[str] = []
    for equation in equations:
        lowest = []
        for close, apart in zip(near.of(equation), far.of(equation), strict=True):
            met = not near.size_when_smooth(close) > far.size_when_smooth(apart) / 3
            if field_terms(close):
                lowest.append(_Requirement(equation, close, _orders(close, axes), met))
            elif not met:
                message = "no derivative of a field here can balance this delta or jump"
                raise point_at(equation.where, equation.text, message)
        if all(r.met_by_smooth_fields for r in lowest):
            warnings += filter(None, [_not_conservative(equation, near, far, fields)])
        requirements += lowest
    orders = [_orders(pointwise(equation.written), axes) for equation in equations]
    highest = [max(order.get(f, 0) for order in orders) for f in range(len(fields))]
    jumps_at = _lowest_jumps(requirements, highest)
    conditions = tuple(
        Condition(_describe(r, fields), r.equation.where, r.residual, [*near.sides], Kind.INTERFACE)
        for r in requirements
        if any(order >= jumps_at[f] for f, order in r.orders.items())
    )
    return Interface(level, jumps_at, conditions, tuple(warnings))


def _check_tables(equation: Equation) -> None:
    """The kinks of a table of a coordinate would be as many interfaces as it has rows."""
    depth: dict[Expr, int] = {equation.written: 0}  # how often each node is differentiated
    for node in reversed(ordered([equation.written])):
        is_of_place = node.op == "lookup" and axes_of(node) and not depends_on(FIELD, node)
        if is_of_place and depth[node] > (2 if node.value.smooth else 1):
            message = (
                "a table is differentiated more often than it is smooth; give it smooth = true"
            )
            raise point_at(equation.where, equation.text, message)
        for arg in node.args:
            depth[arg] = max(depth.get(arg, 0), depth[node] + (node.op == "along"))


def find_interfaces(
    equations: Sequence[Equation], fields: Sequence[str], probe: Probe, name: str
) -> list[Interface]:
    """Every interface of the equations, with its conditions."""
    for equation in equations:
        _check_tables(equation)
        for delta in deltas(equation.written):
            if not any(crosses_domain(b, probe) for b in smooth_branches(expand(delta.args[0]))):
                raise point_at(
                    equation.where,
                    equation.text,
                    "this delta is never inside the domain. A load on the boundary is a condition",
                )
    written = [equation.written for equation in equations]
    levels = distinct_levels(written, probe, f"{name}: the equations")
    return [_interface(level, equations, fields, probe) for level in levels]
