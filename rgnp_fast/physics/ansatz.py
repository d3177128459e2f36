"""Everything that is derived from a problem before training. A model stores it with its weights."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import ProblemError
from ..ops.pointwise import graph
from ..ops.pointwise.graph import Expr, apply, product, total
from . import features
from .advice import corner_warning, missing_conditions, time_axis, unused_parameters
from .calculus import Site, along, field_terms
from .construction import Construction, Corner, construct
from .parser import point_at
from .problem import Problem
from .region import Probe
from .scales import find_level, find_scales, pilot_growth
from .singularities import spread_of, weak_corners

_CONSTRAINT_WEIGHT = 2.5  # an equation of lower order, such as continuity, damps its errors less
_SOFT_WEIGHT = 0.35  # much more makes training stiff, and much less lets the condition slip


@dataclass
class Ansatz:
    """u = b + d * N(features). Fields that need different features have different networks."""

    b: list[Expr]
    d: list[Expr]
    features: list[list[Expr]]  # per network
    members: list[list[int]]  # the fields of each network
    weights: list[Expr]  # what multiplies each equation's residual, then each soft condition's
    soft: list[int]  # the conditions that are residuals
    warnings: list[str] = field(default_factory=list)

    def dump(self) -> dict[str, Any]:
        lists = [self.b, self.d, self.weights, *self.features]
        return {
            "graph": graph.dump([e for expressions in lists for e in expressions]),
            "counts": [len(expressions) for expressions in lists],
            "members": self.members,
            "soft": self.soft,
        }

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> "Ansatz":
        flat = iter(graph.restore(stored["graph"]))
        b, d, weights, *inputs = ([next(flat) for _ in range(n)] for n in stored["counts"])
        return cls(b, d, inputs, stored["members"], weights, stored["soft"])


def _gaps(problem: Problem, probe: Probe) -> list[Expr]:
    """For each cut, a distance from its edge that levels off at 1."""
    gaps = []
    for i, (name, level) in enumerate(problem._cuts.items()):
        if not probe.points(("cut", i))[1].any():
            text = problem._keys["cut"][name]
            raise point_at(f"{problem.name}, cut {name}", text, "its edge never enters the domain")
        slope = apply("sqrt", total(along([level], a)[0] ** 2 for a in range(probe.region.dims)))
        reach = 0.25 * float(np.nanmedian(probe([slope], ("cut", i))))
        gaps.append(level / apply("sqrt", level * level + reach**2))
    return gaps


def _check_targets(problem: Problem, probe: Probe) -> None:
    for c in problem._conditions:
        valid = probe.points(c.sites[0])[1].numpy()
        if c.kind != "general" and not np.isfinite(probe([c.target], c.sites[0])[0][valid]).all():
            raise point_at(c.where, c.text, "this is not finite everywhere on its boundary")


def _inputs(
    problem: Problem,
    probe: Probe,
    built: Sequence[Construction],
    corners: Sequence[Corner],
    gaps: Sequence[Expr],
    fourier: int,
) -> dict[tuple[Expr, ...], list[int]]:
    """Each network's features, and the fields that share them."""
    lifts = features.of_lifts([one.b for one in built], probe)
    networks: dict[tuple[Expr, ...], list[int]] = {}
    for f, one in enumerate(built):
        inputs = features.of_coordinates(one, len(problem.domain), fourier)
        inputs += features.of_corners(one, corners) + features.of_parameters(problem._priors)
        if not one.flat and not one.periodic:
            inputs += [2 * gap - 1 for gap in gaps] + lifts
        elif not one.flat and len(built) == 1 and not gaps:
            inputs += lifts
        networks.setdefault(tuple(inputs), []).append(f)
    return networks


def _taper(
    built: Sequence[Construction], corners: Sequence[Corner], weak: Sequence[Corner], order: int
) -> Expr:
    """Derivatives are unbounded at these corners, and would swamp every other point."""
    tapers = [(c.distance, 0.1, max(0, order - c.first.order - c.second.order)) for c in corners]
    tapers += [(c.distance, 0.3, 1) for c in weak]
    tapers += [(one.contact, 0.05, order) for one in built if one.contact.args]
    return product((gap / (gap + reach)) ** power for gap, reach, power in tapers)


def _derive(problem: Problem, fourier: int) -> Ansatz:
    probe, dims, equations = Probe(problem), len(problem.domain), problem._equations
    gaps, spread = _gaps(problem, probe), spread_of(equations, probe)
    _check_targets(problem, probe)
    spatial = functools.partial(features.of_coordinates, dims=dims, fourier=fourier)
    built = [
        construct(
            [c for c in problem._conditions if c.field == f],
            probe,
            spread,
            time_axis(problem),
            gaps,
            spatial,
        )
        for f in range(len(problem.fields))
    ]
    corners = list({c.angle: c for one in built for c in one.corners}.values())
    weak = [
        corner
        for corner in weak_corners(equations, built, Probe(problem, 128 if gaps else 8), spread)
        if not any(
            {*corner.first.sites, *corner.second.sites} == {*c.first.sites, *c.second.sites}
            for c in corners
        )
    ]
    for one, corner in itertools.product(built, corners + weak):
        # The field parts from B faster than D does at such a corner.
        if not one.flat and all(
            one.vanishing.get((c.axis, c.side)) for c in (corner.first, corner.second)
        ):
            one.d = one.d / (corner.distance + 0.02)

    exact = {c for one in built for c in one.exact}
    soft = [i for i, c in enumerate(problem._conditions) if c not in exact]
    edges = [(problem._conditions[i].residual, problem._conditions[i].sites[0]) for i in soft]
    b, d = [one.b for one in built], [one.d for one in built]
    for f, one in enumerate(built):
        if edges and all(
            c.kind != "cut" and c.coefficients[0] is graph.ZERO or c.kind == "periodic"
            for c in one.exact
        ):
            b[f] = b[f] + find_level(f, edges, b, probe)
    taper = _taper(built, corners, weak, max(spread.orders))
    inside: list[tuple[Expr, Site]] = [(equation, None) for equation in equations]
    sizes, divisors = find_scales(
        [(taper * e, None) for e in equations] + edges, b, d, probe, problem._priors
    )
    orders = [max(len(term.axes) for term in field_terms(e)) for e in equations]
    factors = [taper * (_CONSTRAINT_WEIGHT if 0 < order < max(orders) else 1) for order in orders]
    factors += [graph.number(_SOFT_WEIGHT)] * len(soft)
    weights = [factor / divisor for factor, divisor in zip(factors, divisors, strict=True)]
    d = [size * factor for size, factor in zip(sizes, d, strict=True)]
    if dims == 1 or soft or max(orders) > 2 or any(one.flat for one in built):
        scaled = [(w * r, site) for w, (r, site) in zip(weights, inside + edges, strict=True)]
        growth = pilot_growth(
            scaled, b, d, [spatial(one, fourier=0) for one in built], probe, problem._priors
        )
        d = [size * factor for size, factor in zip(growth, d, strict=True)]
    networks = _inputs(problem, probe, built, corners + weak, gaps, fourier)
    warnings = missing_conditions(problem) + unused_parameters(problem)
    warnings += dict.fromkeys(corner_warning(problem, c) for one in built for c in one.corners)
    return Ansatz(
        b,
        d,
        [list(inputs) for inputs in networks],
        list(networks.values()),
        weights,
        soft,
        warnings,
    )


def derive(problem: Problem, fourier: int = 0) -> Ansatz:
    try:
        return _derive(problem, fourier)
    except graph.TooLarge as error:
        raise ProblemError(f"{problem.name}: with its conditions built in, {error}") from None
