"""Distances from cuts and from parts of boundaries, and the singular points at which those turn."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from ....forward.ansatz import CORE
from ....geometry.boundary import BESIDE, Boundary, Edge, Face, Part, Side
from ....geometry.levels import nearest_on
from ....geometry.regions import Vertex
from ....problem.conditions import Kind
from ....problem.interfaces import crosses_domain, distinct_levels
from ....problem.pde import PDE
from ....problem.probe import Probe
from ....problem.tokens import point_at
from ....symbolic.calculus import gradient, length
from ....symbolic.graph import ONE, Expr, apply, number, product, substitute, total, where
from ....symbolic.variables import PARAMETER, axes_of, coordinate, depends_on
from ..conditions.corners import Diffusion
from .enrichment import Context, Finding, Singularity, mild_taper, taper, towards

# Distances in unit coordinates:
_CUT_REACH = 0.25  # over which D rises from a cut's edge
_PART_REACH = 0.6  # over which D rises from a part of a boundary
_VERTEX_REACH = 0.4  # over which D follows a vertex's own power of the distance
_SMALL_CUT = 0.04  # its radius, beside the longer side of the box
_AROUND = 1e-4  # the circle on which a vertex's angle is measured
_LEAST_TURN = math.radians(20)  # a vertex that turns less is taken as smooth
_MOST_VERTICES = 12  # of the sharpest, that get features


class Turn(NamedTuple):
    """A vertex of the domain."""

    vertex: Vertex
    angle: float  # inside the domain
    offsets: tuple[Expr, Expr]  # from it, in lengths of the longer side of the box

    @property
    def distance(self) -> Expr:
        return apply("sqrt", total(offset * offset for offset in self.offsets) + 1e-60)

    @property
    def power(self) -> float:
        """The solution goes as this power of the distance."""
        return math.pi / self.angle


def _turn(vertex: Vertex, probe: Probe) -> Turn | None:
    domain, params = probe.domain, probe.params
    scales = [domain.lengths[a] / max(domain.lengths[b] for b in vertex.axes) for a in vertex.axes]
    angles = (torch.arange(360, dtype=torch.float64) + 0.5) * (math.pi / 180)
    x = probe.x[:, :1].repeat(1, len(angles), 1)
    centre = domain.evaluate(vertex.position, x, params)
    for axis, at, scale, wave in zip(
        vertex.axes, centre, scales, (angles.cos(), angles.sin()), strict=True
    ):
        x[..., axis] = at + _AROUND * wave / scale
    inside = domain.contains(x, params) & ((x > 0) & (x < 1)).all(-1)
    angle = 2 * math.pi * inside.double().mean(1).median().item()
    if min(angle, abs(angle - math.pi)) < _LEAST_TURN or angle > 1.995 * math.pi:
        return None
    first, second = (
        (coordinate(axis) - at) * scale
        for axis, at, scale in zip(vertex.axes, vertex.position, scales, strict=True)
    )
    return Turn(vertex, angle, (first, second))


def turns(pde: PDE, probe: Probe) -> dict[str, list[Turn]]:
    """For each cut."""
    by_cut = {}
    for name, region in pde.domain.regions.items():
        every = filter(None, (_turn(vertex, probe) for vertex in dict.fromkeys(region.vertices)))
        by_cut[name] = [turn for turn in every if turn.vertex.of_polygon or turn.angle > math.pi]
    return by_cut


def vertices(by_cut: dict[str, list[Turn]], dims: int) -> Iterator[Singularity]:
    """The inner corners. At an outer one only the curvature is unbounded, and a taper is enough."""
    every = [(turn, cut) for cut in by_cut for turn in by_cut[cut]]
    for turn, name in every:
        if turn.angle < math.pi:
            yield Singularity(
                f"an outer corner of '{name}'", turn.distance, taper(turn.distance, 1, CORE)
            )
    inner = [(turn, name) for turn, name in every if turn.angle > math.pi]
    for turn, name in sorted(inner, key=lambda pair: -pair[0].angle)[:_MOST_VERTICES]:
        r, centre = turn.distance, [coordinate(axis) for axis in range(dims)]
        for axis, at in zip(turn.vertex.axes, turn.vertex.position, strict=True):
            centre[axis] = at
        rise = (r / (r + _VERTEX_REACH)) ** turn.power
        features = [offset / r * size for offset in turn.offsets for size in (1, 1.5 * rise)]
        features.append(2.5 * rise - 1)
        title = f"an inner corner of '{name}', of {math.degrees(turn.angle):.0f} degrees"
        yield Singularity(title, r, mild_taper(r), features, towards(centre))


def _small_cut(edge: Edge, probe: Probe) -> Singularity | None:
    axes, domain = axes_of(edge.level), probe.domain
    if len(axes) < 2 or depends_on(PARAMETER, edge.level):
        return None
    x = probe([coordinate(axis) for axis in axes], edge)
    low, high = np.nanmin(x, (1, 2)), np.nanmax(x, (1, 2))
    sides = np.take(domain.lengths, axes) / np.take(domain.lengths, axes).max()
    radius = float(np.max(sides * (high - low))) / 2
    if not radius < min(_SMALL_CUT, low.min(), 1 - high.max()):
        return None
    centre, offsets = [coordinate(axis) for axis in range(domain.dims)], []
    for axis, middle, side in zip(axes, ((low + high) / 2).tolist(), sides.tolist(), strict=True):
        centre[axis] = number(middle)
        offsets.append((coordinate(axis) - middle) * side)
    r = apply("sqrt", total(offset * offset for offset in offsets) + (radius / 10) ** 2)
    features = [*(offset / r for offset in offsets), 2 * radius / r - 1]
    # The fields are smooth on its edge, so their errors count there too: no point is within CORE.
    title = f"the small cut '{edge.name}'"
    return Singularity(title, r + CORE, ONE, features, towards(centre), steepens=1)


def _typical_slope(level: Expr, probe: Probe, place: Boundary) -> float:
    return float(np.nanmedian(probe([length(gradient(level, probe.domain.dims))], place)))


def _levelled(distance: Expr, reach: float) -> Expr:
    return distance / apply("sqrt", distance * distance + reach**2)


class Distances:
    """Distances from the places on which a value can be given, other than whole faces."""

    def __init__(
        self, pde: PDE, probe: Probe, spread: Diffusion, by_cut: dict[str, list[Turn]]
    ) -> None:
        self.probe, self.spread, self.turns = probe, spread, by_cut
        self.slopes: dict[Edge, float] = {}
        for name, level in pde.domain.boundaries.items():
            edge = Edge(name, level)
            if not probe.points(edge).inside.any():
                text = pde.keys["cut"][name]
                raise point_at(f"{pde.name}, cut {name}", text, "its edge never enters the domain")
            self.slopes[edge] = _typical_slope(level, probe, edge)

    def of_cuts(self) -> list[Expr]:
        """Smooth, and levelling off at 1."""
        return [_levelled(e.level, _CUT_REACH * slope) for e, slope in self.slopes.items()]

    def along_and_across(self, whole: Boundary, level: Expr) -> tuple[Expr, Expr]:
        """The distances along a boundary and across it, from where a level function is zero on it.

        They are in the equations' own proportions.
        """
        along = level / _typical_slope(level, self.probe, Side(level, BESIDE))
        if isinstance(whole, Edge):
            return along, whole.level / self.slopes[whole]
        assert isinstance(whole, Face)
        orders, sizes = self.spread
        alike = [sizes[axis] for axis in axes_of(level) if orders[axis] == orders[whole.axis]]
        ratio = np.mean(alike) / sizes[whole.axis] if alike and sizes[whole.axis] else 0
        return along, whole.distance * float(ratio ** (1 / orders[whole.axis]) if ratio else 1)

    def gap(self, place: Boundary) -> Expr | None:
        """A function that is zero on a place and positive inside, with the solution's singularities."""
        if isinstance(place, Edge):
            # The level function goes as the distance from a vertex.
            powers = (
                _levelled(turn.distance, _VERTEX_REACH) ** (min(turn.power, 3) - 1)
                for turn in self.turns[place.name]
            )
            return _levelled(place.level, _CUT_REACH * self.slopes[place]) * product(powers)
        assert isinstance(place, Part)
        if not crosses_domain(place.region.level, self.probe):
            return None
        # The real part of the square root of (along + i across), in a form that does not cancel.
        along, across = self.along_and_across(place.of, place.region.level)
        r = apply("sqrt", along * along + across * across + 1e-60)
        outside = apply("sqrt", (r + apply("abs", along)) / 2)
        return _levelled(where(apply("step", along), outside, across / (2 * outside)), _PART_REACH)

    def changes_of_kind(self, context: Context) -> Iterator[Singularity]:
        """The ends of parts, and the jumps in conditions that are residuals."""
        built_in = {original for c in context.on_faces for original in context.candidates[c]}
        ends: dict[Boundary, list[Expr]] = {}
        for c in (c for c in context.pde.conditions if c not in built_in):
            if isinstance(c.place, Part):
                ends.setdefault(c.place.of, []).append(c.place.region.indicator)
            if c.kind in (Kind.GENERAL, Kind.CUT) and isinstance(c.place.whole, Face | Edge):
                ends.setdefault(c.place.whole, []).append(c.residual)
        dims = self.probe.domain.dims
        for whole, roots in ends.items():
            for level in distinct_levels(roots, self.probe, "the conditions"):
                along, across = self.along_and_across(whole, level)
                r = apply("sqrt", along * along + across * across + 1e-60)
                centre = nearest_on(level, dims)
                if isinstance(whole, Edge):
                    centre = nearest_on(whole.level, dims, centre)
                centre = substitute(centre, {coordinate(axis): at for axis, at in whole.pins})
                root = apply("sqrt", r / (r + _VERTEX_REACH))
                features = [along / r, across / r, 2.5 * root - 1]
                yield Singularity(
                    "where a condition changes", r, mild_taper(r), features, towards(centre)
                )


def small_cuts(context: Context) -> Iterator[Finding]:
    """Cuts so small that the fields vary on their scale, as around a singular point."""
    edges = itertools.starmap(Edge, context.pde.domain.boundaries.items())
    cuts = filter(None, (_small_cut(edge, context.probe) for edge in edges))
    return (Finding([cut]) for cut in itertools.islice(cuts, _MOST_VERTICES))
