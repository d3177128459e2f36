"""The ansatz of a problem on a part.

A mesh has no smooth distance from its boundary, so the conditions there are residuals. Only a first state is
built in.
"""

from collections.abc import Sequence

from ...forward.ansatz import Ansatz
from ...problem.advice import advice
from ...problem.conditions import Condition, Kind
from ...problem.pde import PDE
from ...problem.probe import Probe
from ...symbolic.graph import ONE, ZERO, Expr, substitute, total
from .conditions.construction import Construction
from .enrichments import features
from .scales import balance
from .scales.balance import Residual

_SOFT_WEIGHT = 2.0  # more than on a box, where only the lesser conditions are residuals
_LEVEL_POINTS = 4  # on each boundary with a value, whose mean is where a field starts


def bare_ansatz(pde: PDE) -> Ansatz:
    """For a basis, which needs nothing built in."""
    count = len(pde.fields)
    inputs, members = [list(pde.domain.coordinates)], [list(range(count))]
    return Ansatz(
        [ZERO] * count, [ONE] * count, inputs, members, [ONE] * count, [], warnings=advice(pde)
    )


def _level(given: Sequence[Condition], probe: Probe) -> Expr:
    """The mean of a field's given values, as a function of the parameters and of time."""
    space = [probe.domain.coordinates[axis] for axis in probe.domain.shaped_axes]
    values = [
        substitute([c.target], dict(zip(space, point, strict=False)))[0]
        for c in given
        for point in probe.points(c.place).x[0, :_LEVEL_POINTS].tolist()
    ]
    return total(values) / max(len(values), 1)


def _inputs(pde: PDE, probe: Probe) -> list[Expr]:
    inputs = [2 * x - 1 for x in pde.domain.coordinates] + features.of_parameters(pde.priors)
    for function in pde.functions.values():
        inputs += features.of_function(function, Construction([]), probe)
    return inputs + features.of_tables(pde, probe)


def network_ansatz(pde: PDE, factors: Sequence[float] | None) -> Ansatz:
    """`factors` are as for `derive`."""
    domain, probe, count = pde.domain, pde.probe(), len(pde.fields)
    starts = {
        c.field: c
        for c in pde.conditions
        if c.kind == Kind.FACE and not c.order and not c.face.side
    }
    starts = {f: c for f, c in starts.items() if not domain.reads_cells(c.target)}
    exact = [c for c in pde.conditions if c.kind == Kind.GAUGE] + list(starts.values())
    soft = {i: c for i, c in enumerate(pde.conditions) if c not in exact}
    pointwise = {c: balance.without_integrals(c.residual, domain.lengths) for c in soft.values()}
    edges = [Residual(domain.with_normals(pointwise[c]), c.place) for c in soft.values()]
    given = [
        [c for c in soft.values() if c.kind == Kind.CUT and c.field == f] for f in range(count)
    ]
    given = [
        [c for c in values if not domain.reads_cells(domain.with_normals(c.target))]
        for values in given
    ]
    b = [starts[f].target if f in starts else _level(given[f], probe) for f in range(count)]
    d = [starts[f].face.distance if f in starts else ONE for f in range(count)]
    for f in (f for f in range(count) if f not in starts and not given[f]):
        b[f] += balance.find_level(f, edges, b, probe)
    residuals = [*map(Residual, pde.equations), *edges]
    trials = [factor * balance.trial_wave(domain.coordinates) for factor in d]
    sizes, divisors = balance.find_scales(
        residuals, b, trials, probe, balance.divergences_of(pde), False, factors or [1.0] * count
    )
    shares = balance.equation_weights(pde)
    shares += [_SOFT_WEIGHT] * len(soft)
    weights = [share / divisor for share, divisor in zip(shares, divisors, strict=True)]
    d = [size * factor for size, factor in zip(sizes, d, strict=True)]
    scaled = balance.weighted(weights, residuals)
    growth = balance.pilot_growth(
        scaled, b, d, [[2 * x - 1 for x in domain.coordinates]] * count, probe
    )
    d = [factor * scale for factor, scale in zip(growth, d, strict=True)]
    warnings = advice(pde)
    if any(domain.reads_cells(node) for node in pde.under_derivatives):
        warnings.append(
            "a coefficient jumps between regions, and by physics alone the network does not keep the flux "
            "continuous there. A basis does"
        )
    inputs, members = [_inputs(pde, probe)], [list(range(count))]
    return Ansatz(b, d, inputs, members, weights, list(soft), warnings=warnings, is_rough=True)
