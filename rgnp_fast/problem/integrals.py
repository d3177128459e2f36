"""Makes the symbol of an integral or an extreme, with its normal and the weight of any symmetry."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

from ..geometry.boundary import Boundary, Edge, Face, Plane, plane
from ..symbolic.graph import ONE, Expr, apply, substitute, total
from .scope import Piece, Scope
from .terms import (
    EXTREMES,
    SUM,
    Integral,
    IntegralTerm,
    field_terms,
    integral_terms,
    placed,
    with_normal,
)


def extent_on_part(extent: Integral, place: Boundary | None, scope: Scope) -> Integral | None:
    """On a part, an integral over some axes of space is one over the outer facets in a plane. None if it is not."""
    left = set(scope.space) - set(extent.axes)
    if scope.in_plane is None or not left or left == set(scope.space):
        return extent
    pins = [(axis, at) for axis, at in (place.pins if place else ()) if axis in left]
    edge = scope.in_plane(*pins[0]) if len(left) == len(pins) == 1 else None
    return replace(extent, axes=tuple(sorted({*extent.axes, *left})), edge=edge) if edge else None


def _across(extent: Integral, place: Boundary | None) -> Plane | None:
    """What a place fixes of the axes that are not integrated."""
    pins = {a: at for a, at in (place.pins if place else ()) if a not in extent.axes}
    return plane(pins) if pins else None


def _weight(extent: Integral, place: Boundary | None, scope: Scope) -> Expr:
    if extent.kind != SUM or not set(extent.axes) & set(scope.space):
        return ONE
    return placed(scope.measure, across) if (across := _across(extent, place)) else scope.measure


def integral_of(integrand: Expr, extent: Integral, place: Boundary | None, scope: Scope) -> Expr:
    """Of one scalar over `extent`. `place` is the one that all the fields in it have, if they have one."""
    whole_integrals = integral_terms(integrand) if integrand.op == "symbol" else []
    inner = whole_integrals[0] if whole_integrals else None
    is_plain = extent.kind != SUM and extent.edge is None and extent.within is None
    if is_plain and inner and inner.place is None and inner.integral.kind == extent.kind:
        # An extreme of extremes is one search, which is far quicker than a search within a search.
        axes = tuple(sorted({*extent.axes, *inner.integral.axes}))
        if inner.integral.edge is None or scope.in_plane:
            return IntegralTerm(replace(inner.integral, axes=axes)).symbol
    if extent.edge is not None:
        on_edge = [term for term in field_terms(integrand) if term.place == extent.edge]
        bare = {term.symbol: term._replace(place=None).symbol for term in on_edge}
        integrand = with_normal(substitute([integrand], bare)[0], extent.edge, scope.lengths)
    elif isinstance(place, Face):
        integrand = with_normal(integrand, place, scope.lengths)
    return IntegralTerm(replace(extent, integrand=integrand * _weight(extent, place, scope))).symbol


def size_of(extent: Integral, place: Boundary | None, scope: Scope) -> Expr:
    """What a mean divides by."""
    whole = replace(extent, integrand=_weight(extent, place, scope))
    return IntegralTerm(whole, _across(extent, place)).symbol


def over_pieces(kind: str, integrand: Expr, pieces: Sequence[Piece], scope: Scope) -> Expr:
    """An integral, a mean or an extreme over a box's named boundary."""
    parts, sizes = [], []
    for whole, region in pieces:
        edge, face = (whole, None) if isinstance(whole, Edge) else (None, whole)
        axes = tuple(axis for axis in scope.space if axis not in dict(whole.pins))
        on_piece = placed(with_normal(integrand, whole, scope.lengths), face) if face else integrand
        extent = Integral(ONE, axes, edge, kind if kind in EXTREMES else SUM, within=region)
        integral = integral_of(on_piece, extent, face, scope) if axes else on_piece
        parts.append(placed(integral, face) if face and axes else integral)
        sizes.append(size_of(extent, face, scope) if axes else ONE)
    if kind in EXTREMES:
        return reduce(partial(apply, kind[:3]), parts)
    return total(parts) / (total(sizes) if kind == "mean" else 1)
