"""Jumps and kinks in the conditions, which the equations smooth out away from the boundary.

A polynomial B would carry them through the whole domain, where no residual at a point can see them.
So B starts from the way that they spread under the local equation.
"""

import math
from collections.abc import Iterator

import numpy as np

from ....forward.ansatz import CORE
from ....forward.system import RANDOM
from ....geometry.boundary import BESIDE, Boundary, Side
from ....geometry.levels import nearest_on
from ....problem.conditions import Condition
from ....problem.interfaces import crosses_domain, distinct_levels
from ....problem.probe import Probe
from ....problem.spikes import WIDTH
from ....symbolic.calculus import gradient, length
from ....symbolic.curve import Curve
from ....symbolic.graph import ONE, ZERO, Expr, apply, ordered, rebuilt, substitute, total
from ....symbolic.switches import JUMPS, KINKS, level_of, smooth_branches, switches, visible
from ....symbolic.variables import FIELD, axes_of, coordinate, depends_on
from ..conditions.construction import Lift, left_side
from ..conditions.frame import Frame
from .enrichment import Context, Finding, Singularity, log_distance, mild_taper, taper
from .local import LocalEquation, frozen
from .sources import on_face
from .stretching import switch_on

_SHARPEST = 1e-10  # the width of a front at its start, in unit coordinates
_SAMPLED_WIDTHS = 2.5  # to each side of a front
_STRETCHED_REACH = 0.3  # of the taper, in stretched coordinates
_SLOPE_REACH = 0.3  # over which the features of a jump in a slope rise from zero
_LEAST_SPREAD = 0.01  # of a jump that is only carried along, per unit of time
MOST_TABLE_KINKS = 30  # that are smoothed one by one
_ROOT_PI = math.sqrt(math.pi)


def _bell(x: Expr) -> Expr:
    return apply("exp", -(x * x))


def _profile(c: Condition, frame: Frame, width: Expr, travelled: Expr) -> Expr:
    """How a switch on this face spreads into a half-space, up to a factor that depends on time."""
    d, layer = c.face.distance, frame.layers.get(c.face)
    eta = (d - travelled) / width
    if layer and layer.is_radius:  # within 6% of a line source's exponential integral
        return apply("erfc", eta) * apply("log", 1 + width / (d + layer.thickness))
    if c.coefficients[0] is ZERO:
        return width * (_bell(eta) / _ROOT_PI - eta * apply("erfc", eta))
    if travelled is ZERO or c.order:
        return apply("erfc", eta)
    # With flow through a face that holds a value, diffusion adds a term near exp(b^2) erfc(b).
    b = (d + travelled) / width
    return apply("erfc", eta) + _bell(eta) * 2 / (
        _ROOT_PI * (b + apply("sqrt", b * b + 4 / math.pi))
    )


def _inflow(local: LocalEquation, c: Condition, frame: Frame) -> Expr:
    layer = frame.layers.get(c.face)
    if c.coefficients[0] is ZERO or (layer and layer.is_radius):
        return ZERO
    speed = local.velocity(c.axis, c.face) * (1 - 2 * c.face.side)
    return apply("max", speed, 0) if local.probe([speed]).max() > 0 else ZERO


def _switched_on(
    local: LocalEquation, c: Condition, first: Condition, frame: Frame
) -> Finding | None:
    """Where a condition on a face disagrees with the first state, and the field diffuses."""
    probe, face, time = local.probe, c.face, first.axis
    if face.axis == time or c.order > 1 or not local.diffuses_along(face.axis):
        return None
    mismatch = switch_on(c, first, probe)
    if mismatch is None or any(map(axes_of, switches(mismatch))):
        return None
    d, t, layer = face.distance, coordinate(time), frame.layers.get(face)
    rate, travelled = local.diffusivity(face.axis, face), _inflow(local, c, frame) * t
    sharpest = max(_SHARPEST, 1e-5 * layer.thickness if layer else 0)
    width = apply("sqrt", 4 * rate * t + sharpest**2)
    profile = _profile(c, frame, width, travelled)
    response = left_side(c, profile)
    values = probe([response])
    if not (np.nanmin(values) > 0 or np.nanmax(values) < 0):
        return None
    lift = Lift(mismatch * profile / response, {first: ZERO, c: mismatch})

    # With their mirror images, these have no slope on the face.
    eta, mirrored = (d - travelled) / width, (-d - travelled) / width
    features = [_bell(eta) + _bell(mirrored) - 1]
    if travelled is not ZERO:
        features.append(apply("erf", eta / 2) + apply("erf", mirrored / 2) + 1)
    place = ", ".join(
        f"{probe.domain.names[f.axis]}={list(probe.domain.bounds.values())[f.axis][f.side]:g}"
        for f in (face, first.face)
    )
    fields, title = frozenset([c.field]), f"a front from the corner ({place})"
    if {face.axis, time} & set(frame.stretched):
        distance = apply("sqrt", frame.distance(face) ** 2 + frame.coordinate(time) + 1e-60)
        weight = taper(distance, 2, _STRETCHED_REACH)
        front = Singularity(title, distance, weight, features, fields=fields)
        return Finding([front], lift, c.field, (c, first))
    distance = apply("sqrt", d * d + width * width)
    focus = list(probe.domain.coordinates)
    reached = apply("abs", travelled + _SAMPLED_WIDTHS * width * (2 * RANDOM - 1))
    focus[face.axis] = 1 - reached if face.side else reached
    focus = substitute(focus, {t: t * t})
    features.append(log_distance(distance))
    weight = mild_taper(distance) * taper(distance, 1 - c.order)
    front = Singularity(title, distance, weight, features, focus, 2 - c.order, fields)
    return Finding([front], lift, c.field, (c, first))


def _as_kinks(curve: Curve, x: Expr) -> Expr:
    turns = np.diff(curve.pieces[:, 1])
    ramps = (turn / 2 * apply("abs", x - knot) for turn, knot in zip(turns, curve.x, strict=True))
    return total(ramps) + (curve.y[0] + curve.y[-1]) / 2


def rough_tables(target: Expr, local: LocalEquation) -> list[Expr]:
    """The tables in it whose kinks the equation would differentiate into deltas."""
    tables = [node for node in visible([target]) if node.op == "lookup"]
    return [t for t in tables if any(local.order(axis) > 1 + t.value.smooth for axis in axes_of(t))]


def without_idle_steps(target: Expr, probe: Probe, place: Boundary) -> Expr:
    """A target without the steps that never switch on this place, such as step(t) from t = 0 on."""
    constant: dict[Expr, Expr | float] = {}
    for node in switches(target):
        if node.op in JUMPS and axes_of(node) and not crosses_domain(level_of(node), probe):
            values = probe([node], place)
            if np.nanmin(values) == np.nanmax(values):
                constant[node] = float(np.nanmin(values))
    return substitute([target], constant)[0]


class _Smoothing:
    """Spreads out what is sharp in one condition's target, with the distance from its face."""

    def __init__(self, local: LocalEquation, c: Condition) -> None:
        self.local, self.c, self.probe, self.face = local, c, local.probe, c.face
        self.dims = self.probe.domain.dims
        is_start = c.axis == local.time and not c.face.side
        self.drift = [
            local.velocity(axis) * self.face.distance if is_start else ZERO
            for axis in range(self.dims)
        ]

    def _squared_reach(self, axis: int) -> Expr:
        """How far a disturbance has spread along an axis."""
        local, d = self.local, self.face.distance
        along, across = local.order(axis), local.order(self.face.axis)
        if not along or not across:
            return ZERO
        if along == across == 1:
            return (_LEAST_SPREAD * d) ** 2
        ratio = frozen(
            apply("abs", local.leading(axis) / local.leading(self.face.axis)), self.probe
        )
        # The factor 4 makes it exact for the heat equation.
        factor = 2 if along == across else 4
        return factor * ratio ** (2 / along) * (d + 1e-30) ** (2 * across / along)

    def _at(self, level: Expr) -> Boundary | None:
        branches = (b for b in smooth_branches(level) if crosses_domain(b, self.probe))
        return next((Side(branch, BESIDE) for branch in branches), None)

    def squared_width(self, level: Expr) -> Expr:
        """How far a jump has spread, squared, in the units of its level function."""
        at, slopes = self._at(level), gradient(level, self.dims)
        used = [(axis, slope) for axis, slope in enumerate(slopes) if slope is not ZERO]
        return total(frozen(s * s, self.probe, at) * self._squared_reach(axis) for axis, s in used)

    def slope(self, level: Expr) -> Expr:
        return frozen(length(gradient(level, self.dims)), self.probe, self._at(level))

    def width(self, level: Expr) -> Expr:
        return apply("sqrt", self.squared_width(level) + (_SHARPEST * self.slope(level)) ** 2)

    def _switch(self, node: Expr, args: tuple[Expr, ...]) -> Expr:
        new, width = level_of(rebuilt(node, args)), self.width(level_of(node))
        sign = apply("erf", new / width)
        if node.op in JUMPS:
            return sign if node.op == "sign" else (1 + sign) / 2
        size = new * sign + width / _ROOT_PI * _bell(new / width)
        if node.op == "abs":
            return size
        return (args[0] + args[1] + (size if node.op == "max" else -size)) / 2

    def is_sharp(self, node: Expr) -> bool:
        if node.op not in JUMPS + KINKS or not axes_of(node) or depends_on(FIELD, node):
            return False
        return (
            self._at(level_of(node)) is not None and self.squared_width(level_of(node)) is not ZERO
        )

    def smoothed(self, target: Expr) -> Expr:
        new: dict[Expr, Expr] = {}
        for spike in self.c.spikes:
            variance = (WIDTH * spike.slope) ** 2
            spread = variance + self.squared_width(spike.level) / 2
            new[spike.node] = apply("sqrt", variance / spread) * apply(
                "exp", -0.5 * spike.level**2 / spread
            )
        seen = set(visible([target]))
        for node in ordered([target]):
            if node in new:
                continue
            args = tuple(new[arg] for arg in node.args)
            if node.op == "outline":
                new[node] = node
            elif node in seen and self.is_sharp(node):
                new[node] = self._switch(node, args)
            elif node.op == "gate" and args[0] is not node.args[0]:
                new[node] = args[0] * args[1]
            else:
                new[node] = rebuilt(node, args)
        return new[target]

    def carried(self, expression: Expr) -> Expr:
        moved = {coordinate(axis): coordinate(axis) - by for axis, by in enumerate(self.drift)}
        return substitute([expression], moved)[0]

    def singularity(self, level: Expr, strength: int) -> Singularity:
        """The singularity where a level function meets the face.

        `strength` is the power of the distance by which the residual is unbounded.
        """
        d, slope, width = self.face.distance, self.slope(level), self.width(level)
        distance = apply("sqrt", level * level + width * width) / slope
        eta = self.carried(level) / width
        features = [apply("erf", eta / 2), 2 * _bell(eta) - 1, log_distance(distance)]
        # Where a slope jumps, the field itself is continuous, and no D vanishes to keep it so.
        features = [feature * taper(distance, self.c.order, _SLOPE_REACH) for feature in features]
        slopes = gradient(level, self.dims)
        offset = (
            _SAMPLED_WIDTHS * (2 * RANDOM - 1) * width / (total(s * s for s in slopes) + 1e-200)
        )
        focus = [
            at + by + offset * s
            for at, by, s in zip(nearest_on(level, self.dims), self.drift, slopes, strict=True)
        ]
        if self.face.axis == self.local.time:  # evenly in the width, which goes as its square root
            focus = substitute(focus, {d: d * d})
        title, fields = f"where '{self.c.text}' is not smooth", frozenset([self.c.field])
        weight = taper(distance, strength) * taper(distance, 1, CORE) if strength > 0 else ONE
        return Singularity(title, distance, weight, features, focus, int(not self.c.order), fields)


def _jumps(target: Expr, level: Expr, probe: Probe) -> bool:
    below, above = (probe([target], Side(level, sign * BESIDE)) for sign in (-1, 1))
    return bool((np.abs(above - below) > 1e-4 * probe.size([target])).any())


def _sharp_places(smoothing: _Smoothing, target: Expr) -> Iterator[Singularity]:
    c, probe = smoothing.c, smoothing.probe
    for level in distinct_levels([target], probe, f"{c.where}: its values"):
        if smoothing.squared_width(level) is not ZERO:
            order = max(smoothing.local.order(axis) for axis in axes_of(level))
            smoothness = c.order + (not _jumps(target, level, probe))
            yield smoothing.singularity(level, min(2, order - smoothness))
    for spike in c.spikes:
        yield smoothing.singularity(spike.level, 3 - c.order)


def _spread_out(local: LocalEquation, c: Condition) -> Finding | None:
    """A lift for a condition on a face, if its target has a jump, a kink or a delta."""
    kinked = {n: _as_kinks(n.value, n.args[0]) for n in rough_tables(c.target, local)}
    (target,) = substitute([c.target], kinked)
    smoothing = _Smoothing(local, c)
    if not c.spikes and not any(map(smoothing.is_sharp, visible([target]))):
        return None
    spread = smoothing.smoothed(target)
    finite = np.isfinite(local.probe([spread, smoothing.carried(spread)])).sum((1, 2))
    if finite[1] == finite[0]:  # upstream of the domain, a target may have no value
        spread = smoothing.carried(spread)
    inwards = (1 - 2 * c.face.side) * c.face.distance
    lift = Lift(inwards**c.order / math.factorial(c.order) * spread, {c: c.target})
    return Finding(list(_sharp_places(smoothing, target)), lift, c.field)


def rough_data(context: Context) -> Iterator[Finding]:
    """Jumps, kinks and point loads in what a condition gives on a face."""
    for c in context.on_faces:
        local = context.equations[c.field]
        if finding := on_face(local, c) or _spread_out(local, c):
            yield finding


def switched_conditions(context: Context) -> Iterator[Finding]:
    """Conditions that disagree with the first state, and so start a front."""
    for c in context.on_faces:
        local = context.equations[c.field]
        first = local.first_state(list(context.candidates))
        if first and (finding := _switched_on(local, c, first, context.frame)):
            yield finding
