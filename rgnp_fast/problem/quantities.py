"""Evaluates outputs and integral conditions, for fields from any source."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..geometry.boundary import BESIDE, FACET_NORMAL, Boundary, Plane, facet_normal
from ..geometry.extremes import Peak
from ..geometry.partition import Partition
from ..geometry.quadrature import FINE, Resolution
from ..ops import pointwise
from ..symbolic.calculus import gradient, length
from ..symbolic.graph import Expr, apply, ordered
from ..symbolic.jets import closure
from ..symbolic.switches import level_of, smooth_branches, switches, visible
from ..symbolic.variables import FIELD, axes_of, depends_on
from .integration import Fields, Integration, Source
from .roughness import Surroundings
from .terms import AT_POINT, SUM, FieldTerm, IntegralTerm, field_terms, integral_terms, varying_axes

Known = Mapping[IntegralTerm, Tensor]  # integrals whose values [B] need not be worked out

# In unit coordinates. A point this near to where a divisor is zero is moved off it; and a field that
# has no mesh is read this far from any point, since a network's slopes need not exist at a corner.
_AT_POLE, _HAIR = 1e-13, 1e-14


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
    """An expression in the fields, their derivatives at any places, and integrals of those."""

    def __init__(self, expression: Expr, around: Surroundings) -> None:
        self.expression, self.around, self.domain = expression, around, around.domain
        domain, self.varies_along = around.domain, varying_axes(expression, around.domain.dims)
        self.terms: dict[Boundary | None, list[FieldTerm]] = defaultdict(list)
        for term in field_terms(expression):
            self.terms[term.place].append(term)
        self.integrals = {
            term: Quantity(term.integral.integrand, around) for term in integral_terms(expression)
        }
        self._integrations = {
            term: Integration(term, integrand)
            for term, integrand in self.integrals.items()
            if term.integral.kind != AT_POINT
        }
        rows = [term.symbol for terms in self.terms.values() for term in terms]
        rows += [term.symbol for term in self.integrals]
        inputs = [domain.coordinates, domain.parameters, *([row] for row in rows)]
        self._takes_normal = depends_on(FACET_NORMAL, expression)
        inputs += [list(map(facet_normal, domain.shaped_axes))] * self._takes_normal
        self.program = pointwise.Program(inputs, [expression])

    @property
    def takes_derivatives(self) -> bool:
        directly = any(term.axes for terms in self.terms.values() for term in terms)
        return directly or any(integrand.takes_derivatives for integrand in self.integrals.values())

    @property
    def reads_fields(self) -> bool:
        return bool(self.terms) or any(inner.reads_fields for inner in self.integrals.values())

    @property
    def is_rough(self) -> bool:
        """Whether it has an integral or an extreme whose rule must be refined."""
        inside = any(integration.is_rough for integration in self._integrations.values())
        return inside or any(integrand.is_rough for integrand in self.integrals.values())

    @cached_property
    def size_of_terms(self) -> "Quantity":
        """The same quantity with no cancellation: each term counts by its magnitude."""
        return Quantity(_without_cancellation(self.expression), self.around)

    @cached_property
    def jumps(self) -> list[Expr]:
        """The level functions at which it, or the fields, may jump."""
        branches = (
            b for node in switches(self.expression) for b in smooth_branches(level_of(node))
        )
        levels = [level for level in branches if axes_of(level) and not depends_on(FIELD, level)]
        return list(dict.fromkeys([*self.around.interfaces, *levels]))

    @cached_property
    def _clearances(self) -> list[Expr]:
        """Each is positive, except on a jump, an outline or a pole, where it has no one value."""
        nodes = visible([self.expression])
        poles = [node.args[node.op == "div"] for node in nodes if node.op in ("div", "log", "pow")]
        levels = dict.fromkeys(
            (e for e in poles if axes_of(e) and not field_terms(e) + integral_terms(e)), _AT_POLE
        )
        levels |= dict.fromkeys([*self.jumps, *self.domain.boundaries.values()], BESIDE)
        return [
            apply("abs", level) - gap * length(gradient(level, self.domain.dims))
            for level, gap in levels.items()
            if not integral_terms(level) and not depends_on(FACET_NORMAL, level)
        ]

    def _beside(self, x: Tensor, fields: Fields, axes: Sequence[int]) -> Tensor:
        """Points that are on a jump, moved a hair along these axes, so that each takes one side throughout."""
        if not axes:
            return x
        gap = _HAIR * (fields.cells is None)
        clearances = [e for e in self._clearances if set(axes_of(e)) & set(axes)]
        size: Tensor | float = gap
        if self.domain.reads_cells(self.expression) or self.domain.has_contacts:
            size = BESIDE
        elif clearances:
            clear = self.domain.evaluate(clearances, x.detach(), fields.params.detach())
            size = gap + BESIDE * ~(clear > 0).all(0)[..., None].expand_as(x) * x.new_ones(())
        elif not gap:
            return x
        steps = size * x.new_tensor([(2 + a) ** 0.5 * (a in axes) for a in range(x.shape[2])])
        return x + torch.where(x > 1 - 4 * BESIDE, -steps, steps)

    def _integral(self, term: IntegralTerm, fields: Fields, x: Tensor) -> Tensor:
        if term.integral.kind != AT_POINT:
            return self._integrations[term].values(fields, x)
        x = x if varying_axes(term.symbol, self.domain.dims) else x[:, :1]
        x = Plane(term.place.pins if term.place else ()).move(x)
        positions = self.domain.evaluate(term.integral.positions, x, fields.params)
        x[..., list(term.integral.axes)] = positions.permute(1, 2, 0)
        return self.integrals[term].at(fields, x)

    def inputs(
        self, fields: Fields, x: Tensor, normal: Tensor | None = None, known: Known | None = None
    ) -> list[Tensor]:
        """Those of `program`, at points that are on no jump. `normal` [B, N, dims] is as in `Nodes`."""
        rows, x = [], x if self.varies_along or self._takes_normal else x[:, :1]
        for place, terms in self.terms.items():
            at, pins = place.move(x) if isinstance(place, Plane) else x, place.pins if place else ()
            at = at[:, :1] if len(pins) == self.domain.dims else at
            layout = closure(term.axes for term in terms)
            jet = fields.source(
                self._beside(at, fields, [a for a, _ in pins]), fields.params, layout
            )
            rows += [jet[layout.plain[term.axes], term.field][None] for term in terms]
        for term in self.integrals:
            is_known = known is not None and term in known
            rows.append(
                known[term][None, :, None]
                if known and is_known
                else self._integral(term, fields, x)[None]
            )
        if self._takes_normal and normal is not None:
            rows.append(normal.permute(2, 0, 1))
        return [x.permute(2, 0, 1), fields.params.T[..., None], *rows]

    def at(self, fields: Fields, x: Tensor, known: Known | None = None) -> Tensor:
        """Its values [B, N] at any points."""
        inputs = self.inputs(fields, self._beside(x, fields, self.varies_along), None, known)
        return pointwise.run(self.program, *inputs)[0].expand(x.shape[:2])

    def peaks(self, fields: Fields, x: Tensor) -> list[tuple["Quantity", Peak]]:
        """Each extreme that it takes, with what that is the extreme of."""
        searches = (term for term in self._integrations if term.integral.kind != SUM)
        return [
            (self.integrals[term], self._integrations[term].peak(fields, x)) for term in searches
        ]

    def __call__(
        self,
        source: Source,
        x: Tensor,
        params: Tensor,
        resolution: Resolution = FINE,
        known: Known | None = None,
        cells: Partition | None = None,
    ) -> Tensor:
        """Its values [B, N], for the fields that `source` gives, which are polynomials on any `cells`."""
        return self.at(Fields(source, params, resolution, cells), x, known)
