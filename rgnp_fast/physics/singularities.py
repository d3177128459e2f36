"""Finds corners where the conditions agree with each other, but not with the equations.

A lid whose speed falls to zero at a wall is one: the conditions fix the divergence there, and not
at zero. No smooth field has a small residual near such a corner, so left alone it draws the whole
effort of training.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..ops.pointwise.graph import Expr, apply, partial, total
from .calculus import along, coordinate, field_terms
from .construction import Construction, Corner, Spread, corner_between
from .region import Probe


def spread_of(equations: Sequence[Expr], probe: Probe) -> Spread:
    terms, axes = field_terms(*equations), range(probe.region.dims)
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
    return Spread(orders, sizes.mean((1, 2)).tolist())


def weak_corners(
    equations: Sequence[Expr], built: Sequence[Construction], probe: Probe, spread: Spread
) -> list[Corner]:
    values = {c.sites[0]: c for one in built for c in one.exact if c.kind == "face" and not c.order}
    terms, axes = field_terms(*equations), range(probe.region.dims)
    trials = []
    for k in (1, 2):  # two unrelated choices of N
        n = 2 + apply("sin", k + total((k + 0.7 * a) * coordinate(a) for a in axes))
        fields = [one.b + (probe.size([one.b]) or 1) * one.d * n for one in built]
        trials.append([along([fields[term.field]], *term.axes)[0] for term in terms])

    def residuals(derivatives: list[Expr], site: object) -> np.ndarray:
        found = probe(derivatives, site)
        given = {term.symbol: value for term, value in zip(terms, found, strict=True)}
        return np.nan_to_num(probe(list(equations), site, given), posinf=0, neginf=0)

    typical = np.abs(residuals(trials[0], None)).mean((1, 2))
    corners = []
    for first, second in itertools.combinations(sorted(values), 2):
        if first[0][0] != second[0][0]:
            one, other = (residuals(trial, first + second) for trial in trials)
            fixed = np.abs(one - other).max((1, 2)) <= 1e-9 * typical
            if (fixed & (np.abs(one).mean((1, 2)) > 1e-3 * typical)).any():
                corners.append(corner_between(values[first], values[second], spread))
    return corners
