"""The symbols of a problem, and differentiation along its axes.

Every expression is held in unit coordinates, which run from 0 to 1 across the box. That is why the
user's units and origin do not matter.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..ops._jets import Axes, Layout
from ..ops.pointwise.graph import ONE, ZERO, Expr, derivative, symbol, symbols, total

# Where a condition holds: ((axis, unit position), ...), or ("cut", index). None is everywhere.
Site = Any


class FieldTerm(NamedTuple):
    field: int
    axes: Axes = ()
    site: Site = None

    @property
    def symbol(self) -> Expr:
        return symbol("u", *self)


def coordinate(axis: int) -> Expr:
    return symbol("x", axis)


def parameter(index: int) -> Expr:
    return symbol("p", index)


def on_cut(site: Site) -> bool:
    return site[0] == "cut"


def field_terms(*roots: Expr) -> list[FieldTerm]:
    return [FieldTerm(*s.value[1:]) for s in symbols(roots) if s.value[0] == "u"]


def depends_on(kind: str, *roots: Expr) -> bool:
    return any(s.value[0] == kind for s in symbols(roots))


def along(roots: Sequence[Expr], *axes: int) -> list[Expr]:
    """The total derivative along each of `axes` in turn."""
    for axis in axes:

        def rule(s: Expr, axis: int = axis) -> Expr:
            if s.value[0] == "u":
                term = FieldTerm(*s.value[1:])
                return term._replace(axes=tuple(sorted((*term.axes, axis)))).symbol
            return ONE if s is coordinate(axis) else ZERO

        roots = derivative(roots, rule)
    return list(roots)


def jets(roots: Sequence[Expr], layout: Layout) -> list[Expr]:
    """Each stream of each root, stream by stream."""
    found: dict[Axes, list[Expr]] = {(): list(roots)}

    def get(axes: Axes) -> list[Expr]:
        if axes not in found:
            found[axes] = along(get(axes[:-1]), axes[-1])
        return found[axes]

    return [
        total(weight * get(axes)[i] for axes, weight in stream)
        for stream in layout.streams
        for i in range(len(roots))
    ]
