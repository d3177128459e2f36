"""From a problem to its ansatz: B and D, then the scales, then the networks' features."""

import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import ProblemError
from ..geometry.boundary import Boundary, Edge
from ..problem.advice import advice
from ..problem.conditions import Condition, Kind
from ..problem.parser import point_at
from ..problem.pde import PDE
from ..problem.probe import Probe
from ..problem.terms import field_terms
from ..symbolic import graph
from ..symbolic.calculus import gradient
from ..symbolic.graph import Expr, apply, product, total
from . import features
from .ansatz import Ansatz
from .construction import Construction, construct
from .corners import Corner, Spread, spread_of, weak_corners
from .scales import Residual, find_level, find_scales, pilot_growth

_CONSTRAINT_WEIGHT = 2.5  # an equation of lower order, such as continuity, damps its errors less
_SOFT_WEIGHT = 0.35  # much more makes training stiff, and much less lets the condition slip
# Distances in unit coordinates:
_CUT_REACH = 0.25  # over which D rises from a cut's edge
_CORNER_REACH = 0.1  # over which the residual is tapered where conditions disagree
_WEAK_CORNER_REACH = 0.3  # the same where they disagree only with the equations
_CONTACT_REACH = 0.05  # the same where a cut touches a face
_CORNER_CORE = 0.02  # within which D is no longer steepened


def _gaps(pde: PDE, probe: Probe) -> dict[Boundary, Expr]:
    """For each cut, a distance from its edge that levels off at 1."""
    gaps: dict[Boundary, Expr] = {}
    for name, level in pde.domain.cuts.items():
        edge = Edge(name, level)
        if not probe.points(edge).inside.any():
            text = pde.keys["cut"][name]
            raise point_at(f"{pde.name}, cut {name}", text, "its edge never enters the domain")
        slope = apply("sqrt", total(s * s for s in gradient(level, pde.domain.dims)))
        reach = _CUT_REACH * float(np.nanmedian(probe([slope], edge)))
        gaps[edge] = level / apply("sqrt", level * level + reach**2)
    return gaps


def _check_targets(pde: PDE, probe: Probe) -> None:
    for c in pde.conditions:
        inside = probe.points(c.place).inside.numpy()
        if c.kind != Kind.GENERAL and not np.isfinite(probe([c.target], c.place)[0][inside]).all():
            raise point_at(c.where, c.text, "this is not finite everywhere on its boundary")


def _corner_warning(pde: PDE, corner: Corner) -> str:
    pair, axes = (corner.first, corner.second), list(pde.domain.bounds.items())
    place = ", ".join(f"{axes[c.axis][0]}={axes[c.axis][1][c.face.side]:g}" for c in pair)
    return (
        f"'{pair[0].text}' and '{pair[1].text}' disagree{' in slope' * bool(pair[0].order)} at the "
        f"corner ({place}). Both hold away from it; the solution is less accurate close to it"
    )


def _weak(
    pde: PDE, built: Sequence[Construction], strong: Sequence[Corner], spread: Spread
) -> list[Corner]:
    probe = Probe(pde, 128 if pde.domain.cuts else 8)
    exact = [c for one in built for c in one.exact]
    b, d = [one.b for one in built], [one.d for one in built]
    found = weak_corners(pde.equations, exact, b, d, probe, spread)
    return [corner for corner in found if all(corner.faces != c.faces for c in strong)]


def _steepen(built: Sequence[Construction], corners: Sequence[Corner]) -> None:
    """At a singular corner between two values, the field parts from B faster than D does."""
    for one, corner in itertools.product(built, corners):
        if not one.flat and all(one.vanishing.get(c.face) for c in (corner.first, corner.second)):
            one.d = one.d / (corner.distance + _CORNER_CORE)


def _taper(
    built: Sequence[Construction], corners: Sequence[Corner], weak: Sequence[Corner], order: int
) -> Expr:
    """Derivatives are unbounded at these corners, and would swamp every other point."""
    tapers = [
        (c.distance, _CORNER_REACH, max(0, order - c.first.order - c.second.order)) for c in corners
    ]
    tapers += [(c.distance, _WEAK_CORNER_REACH, 1) for c in weak]
    tapers += [(one.contact, _CONTACT_REACH, order) for one in built if one.contact.args]
    return product((gap / (gap + reach)) ** power for gap, reach, power in tapers)


def _fixes_a_value(c: Condition) -> bool:
    return c.kind != Kind.PERIODIC and c.coefficients[0] is not graph.ZERO


def _scale(
    pde: PDE, probe: Probe, built: Sequence[Construction], soft: Sequence[Condition], taper: Expr
) -> list[Expr]:
    """Scales each field's D in place, and returns the weight of each equation and soft condition."""
    edges = [Residual(c.residual, c.place) for c in soft]
    for f, one in enumerate(built):
        if edges and not any(map(_fixes_a_value, one.exact)):
            one.b = one.b + find_level(f, edges, [other.b for other in built], probe)
    b, d = [one.b for one in built], [one.d for one in built]
    tapered = [Residual(taper * equation) for equation in pde.equations]
    sizes, divisors = find_scales(tapered + edges, b, d, probe, pde.priors)
    d = [size * factor for size, factor in zip(sizes, d, strict=True)]

    orders = [max(len(term.axes) for term in field_terms(e)) for e in pde.equations]
    factors = [taper * (_CONSTRAINT_WEIGHT if 0 < order < max(orders) else 1) for order in orders]
    factors += [graph.number(_SOFT_WEIGHT)] * len(soft)
    weights = [factor / divisor for factor, divisor in zip(factors, divisors, strict=True)]

    # Balancing terms is known to mislead in these cases.
    if pde.domain.dims == 1 or soft or max(orders) > 2 or any(one.flat for one in built):
        residuals = [*map(Residual, pde.equations), *edges]
        scaled = [Residual(w * r, place) for w, (r, place) in zip(weights, residuals, strict=True)]
        inputs = [features.of_coordinates(one, pde.domain.dims) for one in built]
        growth = pilot_growth(scaled, b, d, inputs, probe, pde.priors)
        d = [size * factor for size, factor in zip(growth, d, strict=True)]
    for one, factor in zip(built, d, strict=True):
        one.d = factor
    return weights


def _networks(
    pde: PDE,
    probe: Probe,
    built: Sequence[Construction],
    corners: Sequence[Corner],
    gaps: Mapping[Boundary, Expr],
    fourier: int,
) -> dict[tuple[Expr, ...], list[int]]:
    """Each network's features, and the fields that share them."""
    lifts = features.of_lifts([one.b for one in built], probe)
    networks: dict[tuple[Expr, ...], list[int]] = {}
    for f, one in enumerate(built):
        inputs = features.of_coordinates(one, pde.domain.dims, fourier)
        inputs += features.of_corners(one, corners) + features.of_parameters(pde.priors)
        if not one.flat and not one.periodic:
            inputs += [2 * gap - 1 for gap in gaps.values()] + lifts
        elif not one.flat and len(built) == 1 and not gaps:
            inputs += lifts
        networks.setdefault(tuple(inputs), []).append(f)
    return networks


def _derive(pde: PDE, fourier: int) -> Ansatz:
    probe = Probe(pde)
    gaps, spread = _gaps(pde, probe), spread_of(pde.equations, probe)
    _check_targets(pde, probe)
    spatial = functools.partial(features.of_coordinates, dims=pde.domain.dims, fourier=fourier)
    built = [
        construct(
            [c for c in pde.conditions if c.field == f], probe, spread, pde.time, gaps, spatial
        )
        for f in range(len(pde.fields))
    ]
    disagreeing = [c for one in built for c in one.corners if c.is_in_domain(probe)]
    corners = list({c.angle: c for c in disagreeing}.values())
    weak = _weak(pde, built, corners, spread)
    _steepen(built, corners + weak)

    exact = {c for one in built for c in one.exact}
    soft = {i: c for i, c in enumerate(pde.conditions) if c not in exact}
    taper = _taper(built, corners, weak, max(spread.orders))
    weights = _scale(pde, probe, built, list(soft.values()), taper)
    networks = _networks(pde, probe, built, corners + weak, gaps, fourier)
    return Ansatz(
        [one.b for one in built],
        [one.d for one in built],
        [list(inputs) for inputs in networks],
        list(networks.values()),
        weights,
        list(soft),
        advice(pde) + list(dict.fromkeys(_corner_warning(pde, c) for c in disagreeing)),
    )


def derive(pde: PDE, fourier: int = 0) -> Ansatz:
    try:
        return _derive(pde, fourier)
    except graph.TooLarge as error:
        raise ProblemError(f"{pde.name}: with its conditions built in, {error}") from None
