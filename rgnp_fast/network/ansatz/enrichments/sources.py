"""Point sources. Where the local equation has a known response to one, B starts from that."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ....geometry.levels import nearest_on
from ....geometry.regions import is_linear
from ....problem.conditions import Condition
from ....problem.spikes import WIDTH, Spike
from ....symbolic.calculus import partial
from ....symbolic.graph import ZERO, Expr, apply, product, substitute, symbol, total
from ....symbolic.switches import switches
from ....symbolic.variables import FIELD, axes_of, coordinate, depends_on
from ..conditions.construction import Lift
from .enrichment import Context, Finding, Singularity, taper, towards
from .local import LocalEquation, frozen

_CORE = 5 * WIDTH  # within this, the known response stands for the Gaussian's, and is not corrected
_TITLE = "a point source"


def _distance(spikes: Sequence[Spike]) -> Expr:
    return apply("sqrt", total((s.level / s.slope) ** 2 for s in spikes) + 1e-60)


def _unresolved(spikes: Sequence[Spike], dims: int) -> Singularity:
    """A source with no known response, where the network has to follow the Gaussian itself."""
    centre = None
    for spike in spikes:
        centre = nearest_on(spike.level, dims, centre)
    assert centre is not None
    radius = apply("sqrt", _distance(spikes) ** 2 + WIDTH**2)
    features = [1 + apply("log", radius) / 2.5, *(s.level / s.slope / radius for s in spikes)]
    return Singularity(_TITLE, radius, taper(radius, 1), features, towards(centre))


def _strength(expression: Expr, spikes: Sequence[Spike]) -> Expr:
    """The factor of their product, times its integral over unit coordinates."""
    marks = [symbol("spike", i) for i in range(len(spikes))]
    factors = substitute([expression], dict(zip((s.node for s in spikes), marks, strict=True)))
    for mark in marks:
        factors = partial(factors, mark)
    return factors[0] * (math.sqrt(2 * math.pi) * WIDTH) ** len(spikes)


def _centre(spikes: Sequence[Spike]) -> dict[int, Expr] | None:
    """A source's position on each of its axes, if each delta fixes one."""
    centre = {}
    for level in (spike.level for spike in spikes):
        if not is_linear(level) or len(axes := axes_of(level)) != 1:
            return None
        x = coordinate(axes[0])
        centre[axes[0]] = -substitute([level], {x: 0})[0] / partial([level], x)[0]
    return centre


def _response(local: LocalEquation, centre: dict[int, Expr], strength: Expr) -> Expr | None:
    """To `strength` deltas added to the equation: Laplace's fundamental solution, or heat's."""
    at: dict[Expr, Expr | float] = {coordinate(axis): value for axis, value in centre.items()}
    (strength,) = substitute([strength], at)
    mixed = any(len(set(term.axes)) > 1 or len(term.axes) > 2 for term in local.terms)
    if mixed or len(centre) not in (2, 3) or any(local.order(axis) != 2 for axis in centre):
        return None
    seconds = [term.symbol for term in local.terms if len(term.axes) == 2]
    nonlinear = any(depends_on(FIELD, *partial([local.equation], s)) for s in seconds)
    if nonlinear or depends_on(FIELD, strength) or any(map(axes_of, switches(strength))):
        return None
    leading = {a: frozen(substitute([local.leading(a)], at)[0], local.probe) for a in centre}
    signs = np.unique(
        np.sign(np.nan_to_num(local.probe(list(leading.values())), nan=np.inf).min(2))
    )
    if len(signs) > 1 or not signs[0] or local.time in centre:
        return None
    sizes = {axis: float(signs[0]) * value for axis, value in leading.items()}
    square = total((coordinate(axis) - centre[axis]) ** 2 / size for axis, size in sizes.items())
    core = total(WIDTH**2 / size for size in sizes.values()) / len(sizes)
    square = square + core * apply("exp", -square / core)
    factor = float(signs[0]) * strength / (4 * math.pi * apply("sqrt", product(sizes.values())))
    if local.time is None or not local.order(local.time):
        if len(centre) == 3:
            return factor / apply("sqrt", square)
        return -factor * apply("log", square * WIDTH**2 / core)
    if not all(map(local.diffuses_along, centre)):
        return None
    axis = min(centre)
    spread = 4 * local.diffusivity(axis) / sizes[axis] * coordinate(local.time)
    if len(centre) == 3:
        reached = apply("erfc", apply("sqrt", square / (spread + 1e-30 * core)))
        return factor / apply("sqrt", square) * reached
    # The exponential integral E1(square / spread), to within 7% of its value at 1.
    z = square / (spread + 1e-30 * core)
    return factor * apply("exp", -z) * apply("log", 1 + (0.5615 + z) / (z * (1 + z)))


def _known(field: int, response: Expr, distance: Expr) -> Finding:
    # The network gets no feature that could change the source's strength.
    weight = apply("step", distance - _CORE) * taper(distance, 1)
    return Finding([Singularity(_TITLE, distance, weight)], Lift(response, {}, True), field)


def _inside(local: LocalEquation, spikes: Sequence[Spike]) -> Finding | None:
    centre, strength = _centre(spikes), _strength(local.equation, spikes)
    if centre is None or strength is ZERO:
        return None
    response = _response(local, centre, strength)
    return None if response is None else _known(local.field, response, _distance(spikes))


def on_face(local: LocalEquation, c: Condition) -> Finding | None:
    """A flux at one point of a face is half of a source there."""
    if c.order != 1 or not c.spikes or (centre := _centre(c.spikes)) is None:
        return None
    if len(centre) < len(c.spikes) or (strength := _strength(c.target, c.spikes)) is ZERO:
        return None
    face, d = c.face, c.face.distance
    inwards = 1 - 2 * face.side
    centre[face.axis] = ZERO + face.side
    response = _response(local, centre, -2 * inwards * strength * local.leading(face.axis))
    if response is None:
        return None
    # The response has no slope on the face, so a thin skin supplies the Gaussian flux itself.
    flux = c.target - substitute([c.target], {c.spikes[0].node: 0})[0]
    skin = flux * inwards * d * apply("exp", -((d / WIDTH) ** 2))
    return _known(c.field, response + skin, apply("sqrt", _distance(c.spikes) ** 2 + d * d))


def point_sources(context: Context) -> Iterator[Finding]:
    """Products of deltas in the equations."""
    for spikes in context.pde.point_sources:
        known = list(filter(None, (_inside(local, spikes) for local in context.equations)))
        driven = sum(_strength(e, spikes) is not ZERO for e in context.pde.equations)
        if driven == len(known):
            yield from known
        else:
            yield Finding([_unresolved(spikes, context.frame.dims)])
