"""Builds B and D of u = B + D N for one field, so that its conditions hold whatever N is.

B starts from 0 and, axis by axis, gains the polynomial of lowest degree that meets that axis's
conditions. D vanishes on a face as often as there are leading derivatives given. One more condition
is met by making N flat on the face, and giving D the logarithmic slope that the condition asks for.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from ....geometry.boundary import Boundary, Face
from ....problem.conditions import Condition, Kind
from ....problem.probe import Probe
from ....symbolic.calculus import along
from ....symbolic.graph import ONE, ZERO, Expr, apply, product, substitute, total
from ....symbolic.variables import coordinate
from .corners import TINY, Corner, Diffusion, corner_between
from .frame import Frame

_ROUNDING = 1e-14  # of a field's size
_ROUNDED_CONSTANT = 1e-5  # 3.14159 for pi makes two conditions disagree by this, which is no corner
_EXACT = 1e-4  # a condition that misses by this on a trial function is made a residual instead
_INDEPENDENT = 1e-7  # the least singular value of polynomials that can meet the conditions
_TOUCHING = 0.05  # a cut with a smaller gap to a face touches it


class Lift(NamedTuple):
    """A singular part of B, which the polynomials that follow need not carry."""

    expression: Expr
    # Its share of these conditions' targets, which cannot be evaluated on the singularity itself.
    traces: Mapping[Condition, Expr]
    is_unbounded: bool = False


@dataclass
class Construction:
    """One field's B and D, and what they need of its network.

    Attributes:
        exact: the conditions that they meet.
        flat: the faces on which N must have no slope.
        periodic: the axes along which N must repeat.
        vanishing: on each face, the order to which D is zero.
    """

    exact: list[Condition]
    b: Expr = ZERO
    d: Expr = ONE
    flat: set[Face] = field(default_factory=set)
    periodic: set[int] = field(default_factory=set)
    vanishing: dict[Face, int] = field(default_factory=dict)
    corners: list[Corner] = field(default_factory=list)
    contact: Expr = ONE  # vanishes where a cut meets another edge with a value


class Setting(NamedTuple):
    """What every field's construction shares."""

    probe: Probe
    frame: Frame
    spread: Diffusion
    time: int | None
    gaps: Mapping[Boundary, Expr]  # from each cut's edge or part of a boundary that has a value


def left_side(c: Condition, u: Expr) -> Expr:
    """The condition's linear operator applied to u. For a periodic pair, the jump."""
    applied = total(
        a * along([u], *[c.axis] * k)[0] for k, a in enumerate(c.coefficients) if a is not ZERO
    )

    def on(side: int) -> Expr:
        return substitute([applied], {coordinate(c.axis): side})[0]

    return on(1) - on(0) if c.kind == Kind.PERIODIC else on(c.face.side)


def _select(conditions: Sequence[Condition], probe: Probe) -> Construction:
    """Which conditions this construction can meet."""
    out = Construction([c for c in conditions if c.kind in (Kind.CUT, Kind.GAUGE)])
    faces: dict[Face, dict[int, Condition]] = {}
    for c in conditions:
        if c.kind == Kind.FACE:
            leading = probe([c.leading], c.place)
            if not np.nanmin(leading, initial=np.inf) <= 0 <= np.nanmax(leading, initial=-np.inf):
                faces.setdefault(c.face, {}).setdefault(c.order, c)
    for face, orders in faces.items():
        count = out.vanishing[face] = next(k for k in range(10) if k not in orders)
        out.exact += [orders[k] for k in range(count)]
        if count + 1 in orders:
            out.exact.append(orders[count + 1])
            out.flat.add(face)
    pairs = [c for c in conditions if c.kind == Kind.PERIODIC]
    out.periodic = {c.axis for c in pairs if c.order == 0} - {face.axis for face in faces}
    out.exact += [c for c in pairs if c.axis in out.periodic]
    return out


def _cardinal(conditions: Sequence[Condition], probe: Probe, frame: Frame) -> list[Expr]:
    """For each condition on one axis, the polynomial that gives 1 in it and 0 in the others."""
    s, count = frame.coordinate(conditions[0].axis), len(conditions)
    powers: list[Expr] = []
    columns: list[list[Expr]] = []
    for degree in range(2 * max(c.order for c in conditions) + 2):
        column = [left_side(c, s**degree) for c in conditions]
        values = np.nanmax(probe([e for col in [*columns, column] for e in col]), -1)
        matrix = values.reshape(-1, count, values.shape[-1]).T
        matrix = matrix / np.maximum(np.abs(matrix).max(2, keepdims=True), 1e-300)
        independent = np.linalg.svd(matrix, compute_uv=False)[:, -1].min() > _INDEPENDENT
        if independent and len(columns) + 1 == count:
            signs = np.sign(np.linalg.det(matrix))
            independent = signs.min() == signs.max()  # or it is singular somewhere in the prior
        if independent and len(columns) < count:
            powers.append(s**degree)
            columns.append(column)
    if len(columns) < count:
        return [ZERO] * count  # the check that follows turns a condition into a residual

    @cache
    def minor(rows: tuple[int, ...], cols: tuple[int, ...]) -> Expr:
        if not rows:
            return ONE
        return total(
            (-1) ** i * columns[cols[0]][row] * minor(rows[:i] + rows[i + 1 :], cols[1:])
            for i, row in enumerate(rows)
            if columns[cols[0]][row] is not ZERO
        )

    every = tuple(range(count))
    without, determinant = [every[:i] + every[i + 1 :] for i in every], minor(every, every)
    return [
        total(
            (-1) ** (i + j) * minor(without[i], without[j]) / determinant * powers[j] for j in every
        )
        for i in every
    ]


def _periodic_basis(c: Condition) -> list[tuple[Condition, Expr]]:
    s = coordinate(c.axis)
    slope = Condition(c.text, c.where, ZERO, c.places, Kind.PERIODIC, c.field, [ZERO, ONE])
    return [(c, s - 0.5), (slope, s * (s - 1) / 2)]


def repeating(expression: Expr, axes: Iterable[int]) -> Expr:
    """An expression, less the polynomials that keep it, or its slope, from being periodic along these axes."""
    for axis in axes:
        faces: list[Boundary] = [Face(axis, 0), Face(axis, 1)]
        pair = Condition("", "", ZERO, faces, Kind.PERIODIC, coefficients=[ONE])
        expression -= total(shape * left_side(c, expression) for c, shape in _periodic_basis(pair))
    return expression


def _box_values(out: Construction, setting: Setting, lifts: Sequence[Lift]) -> None:
    probe, frame, spread, time, _ = setting
    on_faces = [c for c in out.exact if c.kind == Kind.FACE]
    singular = [repeating(lift.expression, out.periodic) for lift in lifts]

    def target_of(c: Condition) -> Expr:
        """What the lifts leave of it."""
        return c.target - total(
            repeating(lift.traces[c], out.periodic) if c in lift.traces else left_side(c, part)
            for lift, part in zip(lifts, singular, strict=True)
        )

    def reach(c: Condition) -> int:
        return 1 + max((o.order for o in on_faces if o.places == c.places), default=0)

    periodic = [c for c in out.exact if c.kind == Kind.PERIODIC and not c.order]
    earlier = [pair for c in periodic for pair in _periodic_basis(c)]
    axes = {c.axis for c in on_faces}
    for axis in sorted(axes, key=lambda a: (not any(f.axis == a for f in out.flat), a == time, a)):
        conditions = [c for c in on_faces if c.axis == axis]
        basis = list(zip(conditions, _cardinal(conditions, probe, frame), strict=True))
        corrections = []
        for c, polynomial in basis:
            present = left_side(c, out.b)
            defect = target_of(c) - present
            # Beside the whole of B so far: on this face, sin(pi) may be all there is of it.
            rounding = _ROUNDING * probe.size([c.target, present, out.b, *singular])
            if probe.size([defect]) <= rounding:
                continue
            tolerance = _ROUNDED_CONSTANT * probe.size([defect]) + 10 * rounding
            for other, shape in earlier:
                mismatch = left_side(other, defect)
                weight = max(1.0, probe.size(list(other.coefficients)))
                if probe.size([mismatch]) > tolerance * weight:
                    corner = corner_between(other, c, spread)
                    blend = (1 - (1 - corner.angle) ** reach(c)) ** reach(other)
                    defect = defect - shape * mismatch * (1 - blend)
                    out.corners.append(corner)
            corrections.append(polynomial * defect)
        out.b = out.b + total(corrections)
        earlier += basis
    out.b = out.b + total(singular)


def _box_factor(out: Construction, frame: Frame) -> None:
    for face, count in out.vanishing.items():
        opposite = out.vanishing.get(face.opposite, 0)
        d = frame.distance(face)
        out.d = out.d * ((2 if opposite else 1) * d) ** count
        if face in out.flat:
            c = next(
                c for c in out.exact if c.kind == Kind.FACE and c.face == face and c.order > count
            )
            slope = (1 if face.side else -1) * c.coefficients[count] / (
                (count + 1) * frame.slope_at(face)
            ) + opposite
            # Positive, flat on the opposite face, with that logarithmic slope on this one.
            size, w = apply("abs", slope), d - d * d / 2
            out.d = out.d * (1 + (size + slope) / 2 * w) / (1 + (size - slope) / 2 * w)


def _blend_cuts(out: Construction, probe: Probe, gaps: Mapping[Boundary, Expr]) -> None:
    cuts = [c for c in out.exact if c.kind == Kind.CUT]
    if not cuts:
        return
    cut_gaps = [gaps[c.place] for c in cuts]
    box = product(2 * face.distance for face, count in out.vanishing.items() if count)
    box = box / probe.size([box])
    weights = [box * product(cut_gaps[:i] + cut_gaps[i + 1 :]) for i in range(len(cut_gaps))]
    whole = product(cut_gaps) + total(weights)
    lifts = total(w * (c.target - out.b) for w, c in zip(weights, cuts, strict=True))
    out.b, out.d = out.b + lifts / (whole + TINY), out.d * product(cut_gaps)
    faces = [face for face, count in out.vanishing.items() if count]
    if any(np.nanmin(probe(cut_gaps, face), initial=1) < _TOUCHING for face in faces):
        out.contact = whole / probe.size([whole])


def holds(c: Condition, out: Construction, features: Sequence[Expr], probe: Probe) -> bool:
    """Whether B and D meet a condition, for a trial function of the features in place of N."""
    trial = 2 + apply("sin", total(math.cos(i) * f for i, f in enumerate(features)))
    if c.kind == Kind.GAUGE:
        return True
    for u, target in ((out.b, c.target), (out.d * trial, ZERO)):
        left = u if c.kind == Kind.CUT else left_side(c, u)
        slopes = (a * along([u], *[c.axis] * k)[0] for k, a in enumerate(c.coefficients) if k)
        terms = [u, target, *slopes]
        size = probe.size(terms) * max(1.0, probe.size(list(c.coefficients)))
        if probe.size([left - target], c.place) > _EXACT * size:
            return False
    return True


def construct(
    conditions: Sequence[Condition],
    setting: Setting,
    lifts: Sequence[Lift],
    features: Callable[[Construction], list[Expr]],
) -> Construction:
    """Meets as many of one field's conditions as it can, and checks each on a trial function."""
    probe = setting.probe
    candidates = [c for c in conditions if c.kind != Kind.CUT or c.place in setting.gaps]
    while True:
        out = _select(candidates, probe)
        _box_values(out, setting, lifts)
        _box_factor(out, setting.frame)
        _blend_cuts(out, probe, setting.gaps)
        inputs = features(out)
        failed = [c for c in out.exact if not holds(c, out, inputs, probe)]
        if not failed:
            return out
        candidates.remove(max(failed, key=lambda c: (c.kind == Kind.PERIODIC, c.order)))
