"""Everything that is derived from a problem before training. A model stores it with its weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import ProblemError
from ..ops.pointwise import graph
from ..ops.pointwise.graph import Expr, apply, product, total
from . import features
from .advice import corner_warning, missing_conditions, time_axis, unused_parameters
from .calculus import along, field_terms
from .construction import Construction, construct
from .parser import point_at
from .problem import Problem
from .region import Probe
from .scales import find_scales
from .singularities import weak_corners

_SOFT_WEIGHT = 3.0  # an edge has few points, and its error spreads over the whole domain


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


def _derive(problem: Problem, fourier: int) -> Ansatz:
    probe, dims = Probe(problem), len(problem.domain)
    gaps = _gaps(problem, probe)
    _check_targets(problem, probe)
    terms = field_terms(*problem._equations)
    orders = [max(term.axes.count(axis) for term in terms) for axis in range(dims)]

    def spatial(built: Construction) -> list[Expr]:
        return features.of_coordinates(built, dims, fourier)

    built = [
        construct([c for c in problem._conditions if c.field == f], probe, orders, time_axis(problem), gaps, spatial)
        for f in range(len(problem.fields))
    ]
    corners = list({c.angle: c for one in built for c in one.corners}.values())
    jumps = [c for c in corners if c.first.kind == "face" and not c.first.order + c.second.order]
    import os
    E=lambda k,v: float(os.environ.get(k,v))
    weak = [
        corner
        for corner in weak_corners(problem._equations, built, Probe(problem, 128 if gaps else 8), orders)
        if not any({*corner.first.sites, *corner.second.sites} == {*c.first.sites, *c.second.sites} for c in corners)
    ]
    if E("CF",1): jumps += weak
    lifts = features.of_lifts([one.b for one in built], probe)
    networks: dict[tuple[Expr, ...], list[int]] = {}
    for f, one in enumerate(built):
        inputs = spatial(one) + features.of_corners(one, jumps) + features.of_parameters(problem._priors)
        if not one.flat and not one.periodic:
            inputs += [2 * gap - 1 for gap in gaps] + (lifts if E("X",1) else [])
        networks.setdefault(tuple(inputs), []).append(f)
        for corner in jumps:  # the field differs from B by a finite amount right up to the corner
            if all(one.vanishing.get((c.axis, c.side)) for c in (corner.first, corner.second)) and not one.flat:
                one.d = one.d / (corner.distance + E("DD",0.02))

    # Derivatives are unbounded at such a corner, and would swamp every other point.
    taper = product(
        (c.distance / (c.distance + 0.1)) ** (max(orders) - c.first.order - c.second.order)
        for c in corners
        if max(orders) > c.first.order + c.second.order
    ) * product((one.contact / (one.contact + 0.05)) ** max(orders) if one.contact.args else 1 for one in built)
    taper *= product((c.distance / (c.distance + E("TD",0.1))) ** E("TP",1) for c in weak)
    exact = {c for one in built for c in one.exact}
    soft = [i for i, c in enumerate(problem._conditions) if c not in exact]
    residuals = [(taper * equation, None) for equation in problem._equations]
    residuals += [(problem._conditions[i].residual, problem._conditions[i].sites[0]) for i in soft]
    b, d = [one.b for one in built], [one.d for one in built]
    sizes, divisors = find_scales(residuals, b, d, probe, problem._priors)
    factors = [taper] * len(problem._equations) + [graph.number(_SOFT_WEIGHT)] * len(soft)
    for e, equation in enumerate(problem._equations):
        if 0 < max(len(term.axes) for term in field_terms(equation)) < max(orders):
            factors[e] *= E("CW",4)
    warnings = missing_conditions(problem) + unused_parameters(problem)
    warnings += dict.fromkeys(corner_warning(problem, c) for one in built for c in one.corners)
    return Ansatz(
        b,
        [size * factor for size, factor in zip(sizes, d, strict=True)],
        [list(inputs) for inputs in networks],
        list(networks.values()),
        [factor / divisor for factor, divisor in zip(factors, divisors, strict=True)],
        soft,
        warnings,
    )


def derive(problem: Problem, fourier: int = 0) -> Ansatz:
    try:
        return _derive(problem, fourier)
    except graph.TooLarge as error:
        raise ProblemError(f"{problem.name}: with its conditions built in, {error}") from None
