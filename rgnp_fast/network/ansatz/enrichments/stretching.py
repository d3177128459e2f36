"""Chooses which coordinates to stretch, from the lengths and times in the equations."""

from collections.abc import Iterator, Sequence

import numpy as np

from ....geometry.boundary import Boundary, Face
from ....problem.conditions import Condition, Kind
from ....problem.probe import Probe
from ....problem.terms import field_terms
from ....symbolic.calculus import along
from ....symbolic.graph import ONE, ZERO, Expr, apply, ordered, product, substitute, total
from ....symbolic.variables import coordinate
from ..conditions.construction import left_side
from ..conditions.frame import Frame, Layer
from .local import LocalEquation, frozen

# In unit coordinates. A network follows anything thicker than this unaided.
_THIN, _BRIEF = 0.02, 0.005
_THINNEST = 1e-9
_RADIUS_GROWTH = 10  # a length that is this much greater inside than on a face is a radius
_EXTREME = 0.05  # the quantile over the prior that a stretch is made for
_DISAGREEMENT = 1e-5  # relative; anything less is rounding in a constant


def _least(length: Expr, probe: Probe, place: Boundary | None = None) -> float:
    """About the least value of a length over the prior; infinite if it is not positive."""
    values = probe([length], place)[0]
    values = np.where(values > 0, values, np.inf)[~np.isnan(values)]
    return float(np.quantile(values, _EXTREME, method="lower")) if values.size else np.inf


def switch_on(c: Condition, first: Condition, probe: Probe) -> Expr | None:
    """By how much the first state misses a condition on a face, if it does."""
    asked = substitute([c.target], {coordinate(first.axis): 0})[0]
    present = left_side(c, first.target)
    size = probe.size([asked, present]) + probe.size([first.target, c.target]) * 1e-8
    return asked - present if probe.size([asked - present]) > _DISAGREEMENT * size else None


def _is_driven(local: LocalEquation, face: Face, conditions: list[Condition]) -> bool:
    """Whether a condition on the face ever asks for anything but the first state."""
    first, probe = local.first_state(conditions), local.probe
    return first is not None and any(
        probe.size([c.target - left_side(c, first.target)])
        > _DISAGREEMENT * probe.size([c.target, first.target])
        for c in local.on_face(face, conditions)
    )


def _is_radius(length: Expr, probe: Probe, face: Face) -> bool:
    """Whether the length that a first derivative sets is that of 1/r, and not of a flow."""
    return bool(np.nanmedian(np.abs(probe([length]) / probe([length], face))) > _RADIUS_GROWTH)


def _in_space(local: LocalEquation, face: Face, conditions: list[Condition]) -> Iterator[Layer]:
    probe, axis, order = local.probe, face.axis, local.order(face.axis)
    here = local.on_face(face, conditions)
    if not here or order not in (2, 4):
        return
    highest, outwards = local.leading(axis), 2 * face.side - 1
    if order == 2 and (advection := local.advection(axis)) is not ZERO:
        # It is positive where the flow leaves, or r grows inwards.
        length = -outwards * highest / advection
        on_face = _least(length, probe, face)
        if _THINNEST < on_face < _THIN:
            if _is_radius(length, probe, face):
                yield Layer(face, on_face, "a radius that starts near zero", True)
            elif not here[0].order:
                yield Layer(face, on_face, "a boundary layer where the flow leaves")
    reaction = local.coefficient()
    if reaction is not ZERO and any(not c.order or c.target is not ZERO for c in here):
        decay = _least((-1) ** (order // 2) * highest / reaction, probe, face) ** (1 / order)
        if decay < _THIN:
            yield Layer(face, decay, "a boundary layer of the reaction")
    if local.diffuses_along(axis) and _is_driven(local, face, conditions):
        speed = apply("abs", local.velocity(axis, face))
        depth = _least(apply("sqrt", local.diffusivity(axis, face)) + speed, probe)
        if depth < _THIN:
            yield Layer(face, depth, "diffusion reaches only a thin layer")


def outlet_layer(local: LocalEquation, c: Condition) -> Expr | None:
    """The thickness of the layer in which a zero slope is met where a fast flow leaves.

    The field hardly feels that condition outside it. None for any other condition.
    """
    if c.kind != Kind.FACE or c.order != 1 or not local.diffuses_along(c.axis):
        return None
    if c.coefficients[0] is not ZERO or c.target is not ZERO:
        return None
    outwards = (2 * c.face.side - 1) * local.velocity(c.axis, c.face)
    if not local.probe([outwards]).min() > 0:
        return None
    thickness = local.diffusivity(c.axis, c.face) / outwards
    is_radius = _is_radius(local.leading(c.axis) / local.advection(c.axis), local.probe, c.face)
    return thickness if _least(thickness, local.probe) < _THIN and not is_radius else None


def _starts_at_rest(local: LocalEquation, conditions: list[Condition]) -> bool:
    """Whether the first state solves the equation with no change in time."""
    firsts = {c.field: c.target for c in conditions if c.kind == Kind.FACE and c.axis == local.time}
    terms = field_terms(local.equation)
    values = {t.symbol: along([firsts.get(t.field, ZERO)], *t.axes)[0] for t in terms}
    start = substitute([local.equation], values)
    return not local.probe.size(start, Face(local.time or 0, 0)) > 0


def _in_time(
    local: LocalEquation, layers: dict[Face, Layer], conditions: list[Condition]
) -> Iterator[Layer]:
    first, probe, time = local.first_state(conditions), local.probe, local.time
    if first is None or time is None or local.order(time) != 1:
        return
    start, at_rest = Face(time, 0), _starts_at_rest(local, conditions)
    for face in (Face(axis, side) for axis in range(probe.domain.dims) for side in (0, 1)):
        switched = any(switch_on(c, first, probe) for c in local.on_face(face, conditions))
        if face.axis != time and local.diffuses_along(face.axis) and (switched or not at_rest):
            length = layers[face].thickness if switched and face in layers else 1 / np.pi
            lasts = _least(length**2 / local.diffusivity(face.axis, face), probe)
            if lasts < _BRIEF:
                yield Layer(start, max(lasts, _THINNEST), "the first moments after the start")
    if not at_rest and (reaction := local.coefficient()) is not ZERO:
        lasts = _least(frozen(local.leading(time) / reaction, probe), probe)
        if lasts < _BRIEF:
            yield Layer(start, max(lasts, _THINNEST), "a fast reaction at the start")


def _thinnest(layers: Sequence[Layer]) -> dict[Face, Layer]:
    """The thinnest layer on each face. A radius comes first, whatever else there is."""
    ranked = sorted(layers, key=lambda layer: (layer.is_radius, -layer.thickness))
    return {layer.face: layer for layer in ranked}


def choose_frame(equations: Sequence[LocalEquation], conditions: list[Condition]) -> Frame:
    """The coordinates in which the solution should vary evenly."""
    dims = equations[0].probe.domain.dims
    faces = [Face(a, side) for a in range(dims) if a != equations[0].time for side in (0, 1)]
    space = _thinnest(
        [x for e in equations for face in faces for x in _in_space(e, face, conditions)]
    )
    time = _thinnest([layer for e in equations for layer in _in_time(e, space, conditions)])
    return Frame(dims, [*space.values(), *time.values()])


def operator_size(local: LocalEquation, frame: Frame) -> Expr:
    """How far a wiggle of unit size in the stretched coordinates moves the residual, at each point."""
    highest = max(len(term.axes) for term in local.terms) if local.terms else 0
    leading = [local.coefficient(*term.axes) for term in local.terms if len(term.axes) == highest]
    if not frame.stretched:  # a function of the parameters can change the operator by decades
        has_function = any(node.op == "series" for node in ordered(leading))
        return (
            apply("sqrt", total(size * size for size in leading) + 1e-280) if has_function else ONE
        )
    slopes = [along([frame.coordinate(axis)], axis)[0] for axis in range(frame.dims)]
    sizes = (local.coefficient(*t.axes) * product(slopes[a] for a in t.axes) for t in local.terms)
    return apply("sqrt", total(size * size for size in sizes) + 1e-280)
