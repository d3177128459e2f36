"""Corners of the box at which a solution is singular."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....geometry.boundary import Boundary, Face, Plane, plane
from ....problem.conditions import Condition, Kind
from ....problem.pde import PDE
from ....problem.probe import Probe
from ....problem.terms import field_terms
from ....symbolic.calculus import along, partial
from ....symbolic.graph import Expr, apply, number, total
from ....symbolic.variables import coordinate

TINY = 1e-30  # decides 0 / 0 on a corner itself
_SLOWEST_SPREAD = 1e-5  # a diffusivity, in unit coordinates


@dataclass
class Corner:
    """Where two conditions meet. `angle` runs from 0 on the first's face to 1 on the second's."""

    first: Condition
    second: Condition
    angle: Expr
    distance: Expr
    breaks_a_constraint: bool = False  # such as continuity, so that the pressure is unbounded

    @property
    def faces(self) -> set[Boundary]:
        return {*self.first.places, *self.second.places}

    def centre(self, dims: int) -> list[Expr]:
        """The nearest point of the corner."""
        pins = dict(_meeting(self.first.face, self.second.face).pins)
        return [number(pins[a]) if a in pins else coordinate(a) for a in range(dims)]

    def is_in_domain(self, probe: Probe) -> bool:
        """Whether it is still there once the cuts are made."""
        pairs = itertools.product(self.first.places, self.second.places)
        return any(probe.points(_meeting(a, b)).inside.any() for a, b in pairs)


def _meeting(first: Boundary, second: Boundary) -> Plane:
    return plane(dict(first.pins + second.pins))


class Diffusion(NamedTuple):
    """How a disturbance at a corner spreads: the equations' order along each axis, and the size of
    the coefficient that goes with it."""

    orders: Sequence[int]
    coefficients: Sequence[float]


def diffusion_of(equations: Sequence[Expr], probe: Probe) -> Diffusion:
    """The equations' order and leading coefficient along each axis."""
    terms, axes = field_terms(*equations), range(probe.domain.dims)
    orders = [max(term.axes.count(axis) for term in terms) for axis in axes]
    given = dict.fromkeys((term.symbol for term in terms), 1.0)
    # From one field in one equation, so that the ratios do not depend on units.
    field, equation = max(
        ((t, e) for e in equations for t in field_terms(e)), key=lambda pair: len(pair[0].axes)
    )
    slopes = [
        partial([equation], field._replace(axes=(axis,) * orders[axis]).symbol)[0] for axis in axes
    ]
    sizes = np.nan_to_num(np.abs(probe(slopes, None, given)), posinf=0)
    return Diffusion(orders, sizes.mean((1, 2)).tolist())


def corner_between(first: Condition, second: Condition, spread: Diffusion) -> Corner:
    """The corner of two conditions' faces, with its angle and its distance."""

    def gap(c: Condition) -> Expr:
        if c.kind == Kind.PERIODIC:
            return apply("sin", math.pi * coordinate(c.axis)) / math.pi
        d = c.face.distance
        return d - d * d / 2  # flat on the opposite face, whose conditions it must not disturb

    time, space = sorted((second, first), key=lambda c: spread.orders[c.axis])
    if spread.orders[time.axis] == spread.orders[space.axis] or time.kind == Kind.PERIODIC:
        a, b = gap(first), gap(second)
        return Corner(first, second, a / (a + b + TINY), a + b)
    # Diffusion spreads as the square root of time.
    rate = math.pi * spread.coefficients[space.axis] / (spread.coefficients[time.axis] or 1)
    rate = min(max(rate, _SLOWEST_SPREAD), 1)
    radius = apply("sqrt", gap(space) ** 2 + rate * gap(time) + TINY**2)
    angle = gap(space) / radius
    return Corner(first, second, angle if space is first else 1 - angle, radius)


def weak_corners(
    pde: PDE,
    exact: Sequence[Condition],
    b: Sequence[Expr],
    d: Sequence[Expr],
    probe: Probe,
    spread: Diffusion,
) -> list[Corner]:
    """Corners where the conditions agree with each other, but not with the equations.

    A lid whose speed falls to zero at a wall is one: the conditions fix the divergence there, and
    not at zero. No smooth field has a small residual near such a corner, so left alone it draws the
    whole effort of training. They show as a residual that no choice of N changes.
    """
    values: dict[Face, Condition] = {
        c.face: c for c in exact if c.kind == Kind.FACE and not c.order
    }
    equations = pde.equations
    terms, axes = field_terms(*equations), range(probe.domain.dims)
    trials = []
    for k in (1, 2):  # two unrelated choices of N
        n = 2 + apply("sin", k + total((k + 0.7 * a) * coordinate(a) for a in axes))
        fields = [
            lift + (probe.size([lift]) or 1) * factor * n for lift, factor in zip(b, d, strict=True)
        ]
        trials.append([along([fields[term.field]], *term.axes)[0] for term in terms])

    def residuals(derivatives: list[Expr], place: Boundary | None) -> np.ndarray:
        values = probe(derivatives, place)
        given = {term.symbol: value for term, value in zip(terms, values, strict=True)}
        return np.nan_to_num(probe(equations, place, given), posinf=0, neginf=0)

    typical = np.abs(residuals(trials[0], None)).mean((1, 2))
    corners = []
    for first, second in itertools.combinations(sorted(values, key=lambda face: face.pins), 2):
        if first.axis != second.axis:
            one, other = (residuals(trial, _meeting(first, second)) for trial in trials)
            unmoved = np.abs(one - other).max((1, 2)) <= 1e-9 * typical
            large = np.abs(one).mean((1, 2)) > 1e-3 * typical
            if (broken := unmoved & large).any():
                corners.append(corner_between(values[first], values[second], spread))
                corners[-1].breaks_a_constraint = bool(broken[pde.constraints].any())
    return corners
