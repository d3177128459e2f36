"""Deltas that no interface condition can stand for: point sources, and those in conditions.

Each becomes a narrow Gaussian of the same total. Beyond a few widths the solution is the same.
"""

import math
from typing import NamedTuple

from ..symbolic.calculus import expand, gradient, length, partial
from ..symbolic.graph import ZERO, Expr, apply, ordered, substitute, symbol

WIDTH = 0.004  # the Gaussian's deviation, in unit coordinates


class Spike(NamedTuple):
    """The narrow Gaussian that stands for one delta."""

    node: Expr  # the Gaussian with a peak of 1, as it stands in an equation or a condition
    level: Expr  # the delta's argument
    slope: Expr  # the length of its gradient


def deltas(*roots: Expr) -> list[Expr]:
    return [node for node in ordered(roots) if node.op == "delta"]


def products_of_deltas(written: Expr) -> list[list[Expr]]:
    """The groups of deltas that multiply each other in an equation."""
    marks = {node: symbol("delta", i) for i, node in enumerate(deltas(written))}
    if len(marks) < 2:
        return []
    (marked,) = substitute([written], marks)
    # Derivatives do not change what multiplies what.
    while bare := {node: node.args[0] for node in ordered([marked]) if node.op == "along"}:
        (marked,) = substitute([marked], bare)
    groups: list[list[Expr]] = []

    def grow(group: list[Expr], rest: Expr, candidates: list[Expr]) -> None:
        factors = [(node, partial([rest], marks[node])[0]) for node in candidates]
        factors = [(node, factor) for node, factor in factors if factor is not ZERO]
        for i, (node, factor) in enumerate(factors):
            grow([*group, node], factor, [other for other, _ in factors[i + 1 :]])
        if not factors and len(group) > 1 and not any(set(group) <= set(g) for g in groups):
            groups.append(group)

    grow([], marked, list(marks))
    return groups


def spike_of(delta: Expr, dims: int, width: float = WIDTH) -> Spike:
    level = expand(delta.args[0])
    slope = length(gradient(level, dims))
    return Spike(apply("exp", -0.5 * (level / (width * slope)) ** 2), level, slope)


def widened(root: Expr, chosen: list[Expr], dims: int, width: float = WIDTH) -> Expr:
    """An expression with these deltas replaced by their Gaussians."""
    spikes = {delta: spike_of(delta, dims, width) for delta in chosen}
    area = math.sqrt(2 * math.pi) * width
    return substitute([root], {delta: s.node / (area * s.slope) for delta, s in spikes.items()})[0]
