"""Evaluates outputs and integral conditions, for fields from any source."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..geometry.boundary import BESIDE, FACET_NORMAL, Boundary, Edge, Plane, facet_normal
from ..geometry.domain import Domain
from ..geometry.extremes import greatest
from ..geometry.mesh_quadrature import quadrature_for
from ..geometry.quadrature import FINE, Nodes, Resolution
from ..ops import pointwise
from ..symbolic.graph import Expr, apply, ordered
from ..symbolic.jets import Layout, closure
from ..symbolic.switches import level_of, smooth_branches, switches
from ..symbolic.variables import FIELD, axes_of, depends_on
from .terms import AT_POINT, SUM, FieldTerm, IntegralTerm, field_terms, integral_terms, varying_axes

# From points [B, N, D] in unit coordinates and parameters [B, P], the fields' jet [S, F, B, N].
Source = Callable[[Tensor, Tensor, Layout], Tensor]
Known = Mapping[IntegralTerm, Tensor]  # integrals whose values [B] need not be worked out

_LINES_AT_ONCE = {1: 512, 2: 8, 3: 4, 4: 2}  # integrals, by their number of axes
_CELLS_AT_ONCE = 1 << 14  # of a part, over all the cases


def _beside(x: Tensor) -> Tensor:
    """A hair away, so that a point on an interface or an outline takes one side of it throughout."""
    steps = BESIDE * torch.arange(2, 2 + x.shape[2], dtype=x.dtype, device=x.device).sqrt()
    return x + torch.where(x > 1 - 4 * BESIDE, -steps, steps)


def _without_cancellation(expression: Expr) -> Expr:
    sizes: dict[Expr, Expr] = {}
    for node in ordered([expression]):
        if node.op in ("add", "sub", "mul"):
            sizes[node] = apply("mul" if node.op == "mul" else "add", *map(sizes.get, node.args))  # type: ignore[arg-type]
        elif node.op == "div":
            sizes[node] = sizes[node.args[0]] / apply("abs", node.args[1])
        elif node.op in ("abs", "sqrt"):
            sizes[node] = apply(node.op, sizes[node.args[0]])
        elif (
            node.op == "symbol"
            and (terms := integral_terms(node))
            and terms[0].integral.kind == SUM
        ):
            integral = terms[0].integral
            inner = replace(integral, integrand=_without_cancellation(integral.integrand))
            sizes[node] = terms[0]._replace(integral=inner).symbol
        else:
            sizes[node] = apply("abs", node)
    return sizes[expression]


class Quantity:
    """An expression in the fields, their derivatives at any places, and integrals of those.

    Args:
        interfaces: level functions at which the fields are not smooth.
    """

    def __init__(self, expression: Expr, domain: Domain, interfaces: list[Expr]) -> None:
        self.expression, self.domain, self.interfaces = expression, domain, interfaces
        self.varies_along = varying_axes(expression, domain.dims)
        self.terms: dict[Boundary | None, list[FieldTerm]] = defaultdict(list)
        for term in field_terms(expression):
            self.terms[term.place].append(term)
        self.integrals = {
            term: Quantity(term.integral.integrand, domain, interfaces)
            for term in integral_terms(expression)
        }
        rows = [term.symbol for terms in self.terms.values() for term in terms]
        rows += [term.symbol for term in self.integrals]
        inputs = [domain.coordinates, domain.parameters, *([row] for row in rows)]
        self._takes_normal = depends_on(FACET_NORMAL, expression)
        inputs += [list(map(facet_normal, domain.shaped_axes))] * self._takes_normal
        self._program = pointwise.Program(inputs, [expression])

    @property
    def takes_derivatives(self) -> bool:
        own = any(term.axes for terms in self.terms.values() for term in terms)
        return own or any(integrand.takes_derivatives for integrand in self.integrals.values())

    @cached_property
    def size_of_terms(self) -> "Quantity":
        """The same quantity with no cancellation: each term counts by its magnitude."""
        return Quantity(_without_cancellation(self.expression), self.domain, self.interfaces)

    @cached_property
    def _jumps(self) -> list[Expr]:
        own = (b for node in switches(self.expression) for b in smooth_branches(level_of(node)))
        levels = [level for level in own if axes_of(level) and not depends_on(FIELD, level)]
        return list(dict.fromkeys([*self.interfaces, *levels]))

    def _meets_cuts(self, term: IntegralTerm) -> bool:
        """False for a number's integral over time, say, which is the same even at a point in a cut."""
        return bool(set(self.domain.shaped_axes) & {*self.varies_along, *term.integral.axes})

    def _nodes(self, term: IntegralTerm, x: Tensor, params: Tensor, fine: Resolution) -> Nodes:
        """The nodes of an integral of which this quantity is the integrand."""
        # The domain's extent is that at the place of the integrand's fields, if they share one.
        shared = set.intersection(*[set(p.pins if p else ()) for p in self.terms] or [set()])
        pins = dict(term.place.pins if term.place else ())
        unused = set(range(self.domain.dims)) - set(self.varies_along) - set(term.integral.axes)
        pins |= {axis: at for axis, at in shared if axis in unused}
        x = Plane(tuple(pins.items())).move(x)
        integral, is_search = term.integral, term.integral.kind != SUM
        outline = (
            smooth_branches(integral.within.level)
            if integral.within and self.domain.mesh is None
            else []
        )
        rule = quadrature_for(self.domain, params, [*self._jumps, *filter(axes_of, outline)], fine)
        if not self._meets_cuts(term):
            return rule.kept_to(integral.within, rule.product(x, integral.axes))
        if integral.edge is None:
            return rule.over(integral.axes, x, integral.within, is_search)
        return rule.kept_to(
            integral.within, rule.along_edge(integral.edge, integral.axes, x, is_search)
        )

    def _extreme(
        self, term: IntegralTerm, source: Source, x: Tensor, params: Tensor, fine: Resolution
    ) -> Tensor:
        """This quantity's maximum or minimum. Over a part of the domain, the edges are searched too."""
        whole, sign = term.integral, 1 if term.integral.kind == "maximum" else -1
        edges = [whole.edge]
        if whole.edge is None and len(whole.axes) > 1:
            named = self.domain.boundaries.items()
            edges += [Edge(n, level) for n, level in named if set(axes_of(level)) & set(whole.axes)]
        found = [
            greatest(
                lambda at, normal: sign * self(source, at, params, fine, normal),
                self._nodes(term._replace(integral=replace(whole, edge=edge)), x, params, fine),
                self.domain,
                params,
                whole.axes,
                edge.level if edge else None,
                fine is FINE,
                self._meets_cuts(term),
                whole.within,
            )
            for edge in edges
        ]
        return sign * torch.stack(found).amax(0)

    def _integrate(
        self, term: IntegralTerm, source: Source, x: Tensor, params: Tensor, fine: Resolution
    ) -> Tensor:
        if not varying_axes(term.symbol, self.domain.dims):
            x = x[:, :1]
        if term.integral.kind == AT_POINT:
            x = Plane(term.place.pins if term.place else ()).move(x)
            positions = self.domain.evaluate(term.integral.positions, x, params)
            x[..., list(term.integral.axes)] = positions.permute(1, 2, 0)
            return self(source, x, params, fine)
        most = _LINES_AT_ONCE[len(term.integral.axes)] * (1 if fine is FINE else 32)
        if (mesh := self.domain.mesh) is not None and len(
            term.integral.axes
        ) == mesh.dims == self.domain.dims:
            most = max(most, _CELLS_AT_ONCE // len(mesh.nets))
        cases, rows = max(1, most // x.shape[1]), []
        for some_x, some_params in zip(x.split(cases), params.split(cases), strict=True):
            sums = []
            for at in some_x.split(most, 1):
                if term.integral.kind != SUM:
                    sums.append(self._extreme(term, source, at, some_params, fine))
                    continue
                nodes, weights, normal = self._nodes(term, at, some_params, fine)
                values = self(source, nodes.flatten(1, 2), some_params, fine, normal).view_as(
                    weights
                )
                sums.append((torch.where(weights != 0, values, 0) * weights).sum(2))
            rows.append(torch.cat(sums, 1))
        return torch.cat(rows)

    def __call__(
        self,
        source: Source,
        x: Tensor,
        params: Tensor,
        fine: Resolution = FINE,
        normal: Tensor | None = None,
        known: Known | None = None,
    ) -> Tensor:
        """Its values [B, N], for the fields that `source` gives. `normal` is as in `Nodes`."""
        shape, rows = x.shape[:2], []
        x = x if self.varies_along or self._takes_normal else x[:, :1]
        for place, terms in self.terms.items():
            at = place.move(x) if isinstance(place, Plane) else x
            at = at[:, :1] if place and len(place.pins) == self.domain.dims else at
            layout = closure(term.axes for term in terms)
            jet = source(_beside(at), params, layout)
            rows += [jet[layout.plain[term.axes], term.field][None] for term in terms]
        for term, integrand in self.integrals.items():
            if known and term in known:
                rows.append(known[term][None, :, None])
            else:
                rows.append(integrand._integrate(term, source, x, params, fine)[None])
        if self._takes_normal and normal is not None:
            rows.append(normal.flatten(1, 2).permute(2, 0, 1))
        inputs = _beside(x).permute(2, 0, 1), params.T[..., None], *rows
        return pointwise.run(self._program, *inputs)[0].expand(shape)
