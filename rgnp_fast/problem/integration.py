"""Works out one integral or extreme of an output: chooses its rule, and takes a few cases at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..errors import warn
from ..geometry import extremes
from ..geometry.boundary import Edge, Plane, onto_level
from ..geometry.extremes import Peak
from ..geometry.mesh_quadrature import MeshQuadrature, Patch
from ..geometry.partition import Partition, Triangulation
from ..geometry.quadrature import Guides, Nodes, Quadrature, Resolution
from ..geometry.refining import Survey
from ..ops import pointwise
from ..ops.dispatch import is_exporting, transforming
from ..symbolic.graph import Expr, apply, symbols
from ..symbolic.jets import Layout
from ..symbolic.variables import PARAMETER, axes_of, depends_on
from .roughness import Roughness, Watch
from .terms import SUM, IntegralTerm, varying_axes

if TYPE_CHECKING:
    from .quantities import Quantity

# From points [B, N, D] in unit coordinates and parameters [B, P], the fields' jet [S, F, B, N].
Source = Callable[[Tensor, Tensor, Layout], Tensor]

_NODES_AT_ONCE = 1 << 18
_NODES_IN_CELL = 20  # about
_PROBES = 7  # along each axis, to find the one along which the fields change most


class Fields(NamedTuple):
    """Some cases' fields, and how finely they are integrated."""

    source: Source
    params: Tensor  # [B, P]
    resolution: Resolution
    cells: Partition | None  # on each of which they are one polynomial


class _Integrand:
    """A quantity in some cases, as `geometry.refining.Integrand` has it. Points may be shared by the cases."""

    def __init__(self, owner: "Integration", fields: Fields, suspects: list[Expr]) -> None:
        self.owner, self.quantity, self.fields = owner, owner.quantity, fields
        self._watch = Watch(suspects)

    def _inputs(self, x: Tensor, normal: Tensor | None) -> list[Tensor]:
        return self.quantity.inputs(self.fields, x.expand(len(self.fields.params), -1, -1), normal)

    def __call__(self, x: Tensor, normal: Tensor | None = None) -> Tensor:
        values = pointwise.run(self.quantity.program, *self._inputs(x, normal))[0]
        return values.expand(len(self.fields.params), x.shape[1])

    def _seen(self, x: Tensor, normal: Tensor | None) -> Tensor:
        """[rows, B, M]: its value, then those of the suspects, and then those of their symbols."""
        program = self.owner.watching(self._watch.suspects)
        rows = pointwise.run(program, *self._inputs(x, normal))
        return rows.expand(-1, len(self.fields.params), x.shape[1])

    def survey(self, x: Tensor, normal: Tensor | None = None) -> Survey:
        flat, domain = x.flatten(1, 2), self.quantity.domain
        seen = self._seen(flat, None if normal is None else normal.flatten(1, 2))
        seen = seen.unflatten(2, x.shape[1:3])
        if domain.boundaries and self.owner.meets_cuts:
            inside = domain.borders(x.mean(2), self.fields.params)[..., None]
            seen = torch.where(inside, seen, torch.nan)
        is_rough = self._watch.is_rough(seen[1:].cpu().numpy())
        return Survey(seen[0].nan_to_num(0, 0, 0), torch.from_numpy(is_rough).to(x.device))

    @torch.no_grad()
    def steepest_axis(self, x: Tensor, axes: list[int]) -> int:
        line = (torch.arange(_PROBES, dtype=x.dtype, device=x.device) + 0.4) / _PROBES
        points = x.repeat(_PROBES ** len(axes), 1)
        points[:, axes] = torch.cartesian_prod(*[line] * len(axes))
        seen = self._seen(points[None], None)[1 + len(self._watch.suspects) :, 0]
        seen = seen.nan_to_num(0, 0, 0).unflatten(1, [_PROBES] * len(axes))
        changes = torch.stack(
            [seen.diff(dim=1 + k).abs().flatten(1).sum(1) for k in range(len(axes))]
        )
        return axes[int((changes / (changes.sum(0) + 1e-300)).sum(1).argmax())]


class Integration:
    """An integral or an extreme of a quantity."""

    def __init__(self, term: IntegralTerm, quantity: "Quantity") -> None:
        self.term, self.integral, self.quantity = term, term.integral, quantity
        self.domain, self.axes = quantity.domain, term.integral.axes
        self.is_search, within = term.integral.kind != SUM, term.integral.within
        # False for a number's integral over time, say, which is the same even at a point in a cut.
        self.meets_cuts = bool(set(self.domain.shaped_axes) & {*quantity.varies_along, *self.axes})
        self._own_cells = quantity.around.own_cells
        self._is_tested = within is not None and not self.domain.names_cells(within)
        self._kept = quantity.expression
        if within is not None and self._is_tested:
            self._kept = apply("gate", within.indicator, self._kept)
        self._roughness = Roughness(self._kept, quantity.around)
        self._programs: dict[tuple[Expr, ...], pointwise.Program] = {}

    @property
    def is_rough(self) -> bool:
        return self._roughness.is_rough

    def watching(self, suspects: list[Expr]) -> pointwise.Program:
        if (key := tuple(suspects)) not in self._programs:
            outputs = [self._kept, *suspects, *symbols(suspects)]
            self._programs[key] = pointwise.Program(self.quantity.program.inputs, outputs)
        return self._programs[key]

    @cached_property
    def _jumps(self) -> list[Expr]:
        within = self.integral.within
        outline = self.domain.outline(within) if within else []
        return [*self.quantity.jumps, *filter(axes_of, outline)]

    @cached_property
    def _pins(self) -> Plane:
        """The domain's extent is that at the place of the integrand's fields, if they share one."""
        quantity, place = self.quantity, self.term.place
        shared = set.intersection(*[set(p.pins if p else ()) for p in quantity.terms] or [set()])
        unused = set(range(self.domain.dims)) - set(quantity.varies_along) - set(self.axes)
        pins = dict(place.pins if place else ()) | {a: at for a, at in shared if a in unused}
        return Plane(tuple(pins.items()))

    @cached_property
    def _followed(self) -> list[Expr]:
        return self.domain.tests_by_cell(self._kept, self.quantity.around.interfaces)

    def _cells(self, fields: Fields) -> Partition | None:
        is_followed = fields.resolution.is_exact and self.quantity.reads_fields
        return fields.cells if is_followed and fields.cells else self._own_cells

    def _simplices(self, fields: Fields) -> Triangulation | None:
        """The mesh to go through cell by cell, if it is not better done along lines."""
        cells = self._cells(fields)
        if not isinstance(cells, Triangulation) or not set(cells.space) <= set(self.axes):
            return None
        is_plain_search = self.is_search and self.integral.edge is None
        return cells if cells.is_exact or is_plain_search else None

    def _suspects(self, fields: Fields) -> list[Expr]:
        """The functions that its rule is refined for."""
        if not fields.resolution.is_exact:
            return []
        in_cells = self._simplices(fields) is not None
        if not transforming() and not fields.params.is_meta:
            return self._roughness.suspects(self.is_search, len(self.axes), in_cells)
        if self._roughness.needs_refining and not is_exporting():  # an export is checked
            warn(
                "inside torch.func, an output's narrow weight or its test on a field is only sampled"
            )
        return []

    def _quadrature(self, fields: Fields, rough: _Integrand | None = None) -> Quadrature:
        cells, (_, params, resolution, _) = self._cells(fields), fields
        is_exact, is_on_edge = resolution.is_exact, self.integral.edge is not None
        with_moving = is_exact and not transforming() and (len(self.axes) > 1 or is_on_edge)
        lines = self._roughness.lines(params, with_moving, is_exact and fields.cells is None)
        if resolution.further and not self._roughness.is_rough:
            resolution = replace(resolution, further=0)
        guides = Guides(self._jumps, lines, cells.lines(params) if cells else {}, rough)
        return Quadrature(self.domain, params, guides, resolution)

    def _moves(self, fields: Fields) -> bool:
        """Whether its nodes change with the parameters."""
        within, cells = self.integral.within, self._cells(fields)
        levels = [*self._jumps, *self.domain.boundaries.values()]
        levels += [within.indicator] if within else []
        return (
            depends_on(PARAMETER, *levels) or self._roughness.moves or bool(cells and cells.moved)
        )

    def _in_pieces(self, fields: Fields, x: Tensor) -> Iterator[tuple[Fields, tuple[Tensor, ...]]]:
        """Some of the cases, with their points in parts. Cases that can share their nodes get one row."""
        is_number = not varying_axes(self.term.symbol, self.domain.dims)
        is_rough, simplices = bool(self._suspects(fields)), self._simplices(fields)
        is_shared = (is_number or x.stride(0) == 0) and not is_rough and not self._moves(fields)
        x = self._pins.move(x[: 1 if is_shared else None, : 1 if is_number else None])
        rule = self._quadrature(fields._replace(params=fields.params[:1]))
        size = rule.size([a for a in self.axes if simplices is None or a not in simplices.space])
        if simplices is not None:
            pieces = MeshQuadrature(rule, simplices).pieces(
                self.integral.edge, self.integral.within
            )
            size *= _NODES_IN_CELL * max(len(pieces.cells), 1)
        most = max(1, _NODES_AT_ONCE // (size * (1 + 3 * is_rough)))
        cases = 1 if is_rough and simplices else max(1, most // x.shape[1])
        for first in range(0, len(fields.params), cases):
            rows = slice(first, first + cases)
            yield (
                fields._replace(params=fields.params[rows]),
                (x if is_shared else x[rows]).split(most, 1),
            )

    def _prepared(self, fields: Fields, x: Tensor) -> tuple[_Integrand, Quadrature, bool]:
        integrand = _Integrand(self, fields, suspects := self._suspects(fields))
        first = fields._replace(params=fields.params[: len(x)])
        is_in_lines = bool(suspects) and self._simplices(fields) is None
        rule = self._quadrature(first, integrand if is_in_lines else None)
        return integrand, rule, bool(suspects)

    def _patch(self, rule: MeshQuadrature, x: Tensor, rough: _Integrand | None) -> Patch | None:
        """None if there is nothing to go over."""
        pieces = rule.pieces(self.integral.edge, self.integral.within)
        if rough is not None and len(pieces.cells):
            pieces = rule.refined(pieces, self.axes, x, rough, self.is_search)
        return rule.patch(pieces, self.axes, x, self.is_search) if len(pieces.cells) else None

    def _along_lines(self, rule: Quadrature, x: Tensor, edge: Edge | None) -> Nodes:
        within, axes = self.integral.within, self.axes
        if not (self.meets_cuts and self.domain.boundaries):
            return rule.kept_to(within, rule.product(x, axes, self.is_search))
        if edge is None:
            return rule.over(axes, x, within, self.is_search)
        return rule.kept_to(within, rule.along_edge(edge, axes, x, self.is_search))

    def _sum(self, fields: Fields, x: Tensor) -> Tensor:
        integrand, rule, is_rough = self._prepared(fields, x)
        if (simplices := self._simplices(fields)) is None:
            nodes = self._along_lines(rule, x, self.integral.edge)
        else:
            in_cells = MeshQuadrature(rule, simplices)
            if (patch := self._patch(in_cells, x, integrand if is_rough else None)) is None:
                return x.new_zeros(len(fields.params), x.shape[1])
            is_tested = self._is_tested or self.integral.edge is not None
            nodes = rule.kept_to(self.integral.within if is_tested else None, in_cells.nodes(patch))
        normal = None if nodes.normal is None else nodes.normal.flatten(1, 2)
        values = integrand(nodes.x.flatten(1, 2), normal).unflatten(1, nodes.weights.shape[1:])
        return (torch.where(nodes.weights != 0, values, 0) * nodes.weights).sum(2)

    def _counts(self, fields: Fields, x: Tensor) -> Tensor | bool:
        """Which points [B or 1, M, D] are within its region, and on the same side of each jump as their cell."""
        within, cells = self.integral.within, self._cells(fields)
        x, params = x.detach(), fields.params.detach()[: len(x)]
        counts: Tensor | bool = True
        if within is not None and (self._is_tested or self.integral.edge is not None):
            counts = self.domain.evaluate([within.indicator], x, params)[0] > 0
        if cells is not None and cells.space and self._followed:
            tests = [t for t in self._followed if set(axes_of(t)) <= set(cells.space)]
            if tests and (not cells.is_exact or (cells.moved and cells is fields.cells)):
                here, there = (
                    self.domain.evaluate(tests, at, params) for at in (x, cells.centres(x, params))
                )
                counts = (here == there).all(0) & counts
        return counts

    def _confined(self, params: Tensor, edge: Edge | None) -> extremes.Confine:
        def confine(x: Tensor) -> tuple[Tensor, Tensor]:
            counts = torch.ones_like(x[..., 0], dtype=torch.bool)
            if edge is not None:
                x, counts = onto_level(self.domain, edge.level, x, params, axes=self.axes)
            if self.meets_cuts:
                counts = counts & self.domain.borders(x.detach(), params.detach())
            return x, counts

        return confine

    def _peak(self, fields: Fields, x: Tensor) -> Peak:
        """The greatest value of the integrand times `_sign`."""
        (integrand, rule, is_rough) = self._prepared(fields, x)
        is_exact = fields.resolution.is_exact

        def function(at: Tensor, normal: Tensor | None) -> Tensor:
            values = self._sign * integrand(at, normal)
            return torch.where(~values.isnan() & self._counts(fields, at), values, -torch.inf)

        if (simplices := self._simplices(fields)) is not None:
            patch = self._patch(MeshQuadrature(rule, simplices), x, integrand if is_rough else None)
            if patch is None:
                x = x.expand(len(fields.params), -1, -1)
                return Peak(torch.full_like(x[..., 0], -torch.inf), x)
            return extremes.in_cells(
                function, patch, len(self.axes) > len(simplices.space), is_exact
            )
        edges = [self.integral.edge]
        if self.integral.edge is None and len(self.axes) > 1:  # a search would stall at a curve
            named = self.domain.boundaries.items()
            edges += [Edge(n, level) for n, level in named if set(axes_of(level)) & set(self.axes)]
        return Peak.highest(
            [
                extremes.along_lines(
                    function,
                    self._along_lines(rule, x, edge),
                    self.axes,
                    self._confined(fields.params, edge) if is_exact else None,
                )
                for edge in edges
            ]
        )

    @property
    def _sign(self) -> int:
        return -1 if self.integral.kind == "minimum" else 1

    def peak(self, fields: Fields, x: Tensor) -> Peak:
        """An extreme and where it is, in one case and through one point."""
        first, (at, *_) = next(self._in_pieces(fields, x[:1, :1]))
        value, place = self._peak(first, at)
        return Peak(self._sign * value, place)

    def values(self, fields: Fields, x: Tensor) -> Tensor:
        """[B, N or 1], through the points x [B, N, D]."""

        def piece(some: Fields, at: Tensor) -> Tensor:
            return (
                self._sign * self._peak(some, at).value if self.is_search else self._sum(some, at)
            )

        rows = [
            torch.cat([piece(some, at) for at in parts], 1)
            for some, parts in self._in_pieces(fields, x)
        ]
        return torch.cat(rows)
