"""Nodes and weights for integrals over a domain, over some of its axes, or along a cut's edge.

Axes are taken one at a time, by Gauss's rule on panels. The panels end wherever the line crosses a
cut or a jump, and those crossings carry gradients, so an integral is differentiable in parameters
that move the geometry. They also end on the lines of the solution's own cells, and around narrow weights.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..symbolic.graph import Expr
from ..symbolic.variables import axes_of
from .boundary import Edge, onto_level
from .domain import Domain
from .refining import Integrand, Survey, Tolerance, further_breaks
from .regions import Region

_SCAN = 96  # points along a line between which a crossing is looked for
_BISECTIONS = 26
_OVERHANG = 1e-7  # of a line beyond the box, where a polygon's outline may run along it
_SCOUTS = 256  # points that are moved onto a level set to find its extent
_MARGIN = 0.03  # of that extent, since they miss its very ends
_MOST_NODES = 1 << 16  # of one integral, beyond which some of the solution's cells are joined
_INSET = 1e-9  # of a panel: where a search looks beside its ends, and so on each side of a jump
_NEIGHBOURS = 3  # panels on either side, whose mean length is the first step of a search
# By the number of axes.
_TOLERANCES = Tolerance(1e-9, 14), Tolerance(1e-6, 8), Tolerance(1e-4, 3), Tolerance(1e-3, 1)


@dataclass(frozen=True)
class Resolution:
    """How fine a rule is. Each entry is for integrals over 1, 2, 3 and 4 axes."""

    nodes: tuple[int, ...]  # on each panel
    panels: tuple[int, ...]  # of equal length
    graded: tuple[int, ...]  # further ones at each end, each a quarter of the one before
    across_shape: tuple[int, ...]  # further ones across the extent of each cut or jump
    is_exact: bool = True  # it is refined for a rough integrand, and an extreme is searched for
    further: int = 0  # nodes on each panel, by which a second rule shows the error of the first


FINE = Resolution((5, 4, 3, 3), (32, 10, 6, 4), (9, 2, 0, 0), (24, 10, 4, 2))
COARSE = Resolution((6, 4, 3, 3), (4, 3, 2, 1), (0, 0, 0, 0), (4, 2, 1, 1), False)
SECOND = replace(FINE, further=1)  # the solver's, so that a comparison with it shows a rule's error


class Nodes(NamedTuple):
    """The nodes and weights of one integral for each of N points."""

    x: Tensor  # [B, N, Q, D], in unit coordinates
    weights: Tensor  # [B, N, Q], in the user's units
    normal: Tensor | None = None  # [B, N, Q, dims], in unit coordinates, on a mesh's facets
    spans: Tensor | None = None  # [B, N, Q, D], for a search: about the sides of each node's panel


@dataclass(frozen=True)
class Guides:
    """What the panels of an integral follow. Lines are [B or 1, K], by axis."""

    jumps: Sequence[Expr] = ()  # the level functions at which the integrand may jump
    narrow: Mapping[int, Tensor] = field(default_factory=dict)  # lines around its narrow features
    cells: Mapping[int, Tensor] = field(default_factory=dict)  # those of the solution's own cells
    rough: Integrand | None = None  # itself, if only its values show where it is rough


class _Rule(NamedTuple):
    """What is the same along each axis of one integral."""

    axes: int  # how many its resolution is for
    is_search: bool  # it is to find an extreme, so only whether a weight is 0 matters
    every: Mapping[int, int]  # for each axis: of so many of the cells' lines, one is used


@cache
def _scouts(dims: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.rand(1, _SCOUTS, dims, generator=generator, dtype=torch.float64, device="cpu")


@torch.no_grad()
def _extent(domain: Domain, level: Expr, params: Tensor) -> tuple[Tensor, Tensor]:
    """The box [B, D] around where a level function is zero."""
    scouts = _scouts(domain.dims).to(params.device).expand(len(params), -1, -1)
    x, arrived = onto_level(domain, level, scouts, params)
    low = torch.where(arrived[..., None], x, 1).amin(1)
    return low, torch.where(arrived[..., None], x, 0).amax(1).maximum(low)


def _along(x: Tensor, axis: int, positions: Tensor) -> Tensor:
    """Points [B, M, D] moved to positions [B, M, K] on an axis, as [B, M * K, D]."""
    columns = [positions if a == axis else x[..., a, None] for a in range(x.shape[2])]
    return torch.stack(torch.broadcast_tensors(*columns), -1).flatten(1, 2)


def _spans(breaks: Tensor) -> Tensor:
    """[B, M, panels]: the mean length of the panels about each. One alone may be a sliver."""
    first, last = (end.expand(-1, -1, _NEIGHBOURS) for end in (breaks[..., :1], breaks[..., -1:]))
    padded, reach = torch.cat([first, breaks, last], 2), 2 * _NEIGHBOURS + 1
    return (padded[..., reach:] - padded[..., :-reach]) / (reach - 2)


class Quadrature:
    """Rules of integration for one batch of parameters."""

    def __init__(
        self, domain: Domain, params: Tensor, guides: Guides, resolution: Resolution
    ) -> None:
        self.domain, self.params, self.guides, self.resolution = domain, params, guides, resolution
        self.levels = [*domain.boundaries.values(), *guides.jumps]
        self._extents: dict[Expr, tuple[Tensor, Tensor]] = {}

    def _span(self, level: Expr, axis: int) -> tuple[Tensor, Tensor, Tensor]:
        """A level set's ends along an axis, and a margin: each [B, 1, 1]."""
        if level not in self._extents:
            self._extents[level] = _extent(self.domain, level, self.params)
        low, high = (end[:, axis, None, None] for end in self._extents[level])
        return low, high, _MARGIN * (high - low) + 1e-3

    def _crossings(self, level: Expr, x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """Where the lines through x [B, M, D] cross a level set, [B, M, K], and which of them do."""

        def values(positions: Tensor) -> Tensor:
            at = _along(x, axis, positions)
            return self.domain.evaluate([level], at, self.params)[0].view(*x.shape[:2], -1)

        with torch.no_grad():
            low, high, margin = self._span(level, axis)
            ends = (low - margin).clamp(min=-_OVERHANG), (high + margin).clamp(max=1 + _OVERHANG)
            line = torch.linspace(0, 1, _SCAN, dtype=x.dtype, device=x.device)
            scan = torch.lerp(*ends, line).expand(*x.shape[:2], -1)
            above = values(scan) > 0
            changes = above[..., 1:] != above[..., :-1]
            first = changes.int().argsort(dim=2, descending=True, stable=True)
            first = first[..., : max(1, int(changes.sum(2).max()))]
            a, b, rising = scan.gather(2, first), scan.gather(2, first + 1), ~above.gather(2, first)
            for _ in range(_BISECTIONS):
                middle = (a + b) / 2
                past = (values(middle) > 0) == rising
                a, b = torch.where(past, a, middle), torch.where(past, middle, b)
            crosses, root = changes.gather(2, first), torch.where(rising, b, a)  # where level > 0
            jet = self.domain.with_gradient(level, _along(x, axis, root), self.params)
            slope = torch.where(crosses, jet[1 + axis].view_as(root), 1)
        if torch.is_grad_enabled() and (self.params.requires_grad or x.requires_grad):
            value = values(root)
            root = root - (value - value.detach()) / torch.where(slope == 0, 1, slope)
        return root, crosses

    def _breaks(self, x: Tensor, axis: int, later: Sequence[int], rule: _Rule) -> Tensor:
        """The ends of the panels along an axis, [B, M, K]. The axes in `later` are not fixed yet."""
        r, i = self.resolution, rule.axes - 1
        near_end = 0.25 ** np.arange(1, r.graded[i] + 1) / r.panels[i]
        parts = [x.new_tensor(np.r_[np.linspace(0, 1, r.panels[i] + 1), near_end, 1 - near_end])]
        if axis in self.guides.narrow:
            parts.append(self.guides.narrow[axis][:, None])
        if axis in self.guides.cells:
            parts.append(self.guides.cells[axis][:, None, 1 :: rule.every[axis]])
        for level in self.levels:
            if axis not in (used := axes_of(level)):
                continue
            if set(used) & set(later):
                # Closer together at its ends, where a chord's length is a square root.
                low, high, _ = self._span(level, axis)
                angles = np.linspace(0, np.pi, r.across_shape[i] + 1)
                parts.append(torch.lerp(low, high, x.new_tensor((1 - np.cos(angles)) / 2)))
            else:
                root, crosses = self._crossings(level, x, axis)
                parts.append(torch.where(crosses, root, 0))
        turns = [v.position[v.axes.index(axis)] for v in self.domain.vertices if axis in v.axes]
        if turns and later:
            positions = self.domain.evaluate(list(dict.fromkeys(turns)), x[:, :1], self.params)
            parts.append(positions.permute(1, 2, 0).nan_to_num(0, 0, 0))
        breaks = torch.cat([part.expand(*x.shape[:2], -1) for part in parts], 2)
        return breaks.clamp(0, 1).sort(2).values

    def _panel(self, count: int, is_search: bool) -> tuple[np.ndarray, np.ndarray]:
        """The points of one panel, from 0 to 1, and their weights."""
        nodes = self.resolution.nodes[count - 1] + self.resolution.further
        if is_search and self.resolution.is_exact:
            return np.linspace(_INSET, 1 - _INSET, nodes), np.ones(nodes)
        at, weights = np.polynomial.legendre.leggauss(nodes)
        return (at + 1) / 2, weights / 2

    def _nodes_along(self, axis: int, rule: _Rule) -> int:
        r, i = self.resolution, rule.axes - 1
        narrow, cells = (
            lines[axis].shape[1] if axis in lines else 0
            for lines in (self.guides.narrow, self.guides.cells)
        )
        return r.nodes[i] * (r.panels[i] + 2 * r.graded[i] + narrow + cells // rule.every[axis])

    def _rule(
        self, axes: Sequence[int], is_search: bool, count: int = 0, most: int = _MOST_NODES
    ) -> _Rule:
        """With as many of the cells' lines as there is room for. Leaving out every other keeps their grading."""
        every = dict.fromkeys(axes, 1)
        rule = _Rule(count or len(axes), is_search, every)
        left = {a: self.guides.cells[a].shape[1] for a in axes if a in self.guides.cells}
        while left and math.prod(self._nodes_along(a, rule) for a in axes) > most:
            densest = max(left, key=lambda axis: left[axis] // every[axis])
            if left[densest] // every[densest] <= self.resolution.panels[rule.axes - 1]:
                break
            every[densest] += 1 + every[densest] // 4
        return rule

    def size(self, axes: Sequence[int]) -> int:
        """About how many nodes one integral has."""
        rule = self._rule(axes, False)
        return math.prod(self._nodes_along(axis, rule) for axis in axes)

    def _refined(
        self, x: Tensor, breaks: Tensor, axes: Sequence[int], rule: _Rule, rough: Integrand
    ) -> Tensor:
        """More breaks along the first of the axes, where the integral over the others is rough."""
        axis, *later = axes

        def survey(positions: Tensor) -> Survey:
            at = _along(x, axis, positions.flatten(2))
            if not later:
                return rough.survey(at.view(len(x), -1, positions.shape[3], x.shape[2]))
            nodes, weights, *_ = self._product(at, later, (), rule, rough)
            values = rough.survey(nodes.flatten(1, 2)[:, :, None]).values.view_as(weights)
            return Survey(
                (values * weights).sum(2), torch.zeros_like(positions[..., 0], dtype=torch.bool)
            )

        tolerance = _TOLERANCES[rule.axes - 1]
        if rule.is_search:
            tolerance = Tolerance(math.inf, tolerance.rounds * (not later))
        return torch.cat([breaks, further_breaks(breaks, survey, tolerance)], 2).sort(2).values

    def _product(
        self,
        x: Tensor,
        axes: Sequence[int],
        last: Sequence[int],
        rule: _Rule,
        rough: Integrand | None = None,
    ) -> Nodes:
        """A product rule over `axes` through each point of x [B, N, D], with no regard to the inside of cuts."""
        shape, weights = x.shape[:2], x.new_ones(x.shape[:2])
        spans = torch.zeros_like(x) if rule.is_search else None
        for i, axis in enumerate(axes):
            at, share = map(x.new_tensor, self._panel(rule.axes, rule.is_search))
            breaks = self._breaks(x, axis, [*axes[i + 1 :], *last], rule)
            if rough is not None:
                breaks = self._refined(x, breaks, axes[i:], rule, rough)
            lengths = breaks.diff(dim=2)[..., None]
            x = _along(x, axis, (breaks[..., :-1, None] + lengths * at).flatten(2))
            step = (lengths * share).flatten(2) * self.domain.lengths[axis]
            weights = (weights[..., None] * step).flatten(1)
            if spans is not None:
                panels = _spans(breaks.detach())[..., None].expand(-1, -1, -1, len(at))
                spans = _along(spans, axis, panels.flatten(2))
        x, dims = x.view(*shape, -1, x.shape[2]), x.shape[2]
        by_node = None if spans is None else spans.view(*shape, -1, dims)
        return Nodes(x, weights.view(*shape, -1), None, by_node)

    def product(self, x: Tensor, axes: Sequence[int], is_search: bool = False) -> Nodes:
        """A rule along `axes`, with the other coordinates as in x [B, N, D], and no regard to cuts."""
        order, rough = list(axes), self.guides.rough
        if rough is not None and len(order) > 1:  # only the last axis sees between its points
            order.append(order.pop(order.index(rough.steepest_axis(x[0, 0], order))))
        return self._product(x, order, (), self._rule(axes, is_search), rough)

    def over_time(self, x: Tensor, axes: Sequence[int], most: int, is_search: bool) -> Nodes:
        """The same, for an integral that is over a mesh too, and so has room for about `most` nodes."""
        count = 2 if self.guides.cells or is_search else 1
        return self._product(x, axes, (), self._rule(axes, is_search, count, most))

    def kept_to(self, region: Region | None, nodes: Nodes) -> Nodes:
        """The same, with no weight outside a region."""
        if region is None:
            return nodes
        holds = self.domain.evaluate(
            [region.indicator], nodes.x.detach().flatten(1, 2), self.params.detach()
        )
        return nodes._replace(weights=nodes.weights * holds[0].view_as(nodes.weights))

    def over(
        self, axes: Sequence[int], x: Tensor, within: Region | None = None, is_search: bool = False
    ) -> Nodes:
        """As `product`, within the domain."""
        nodes = self.product(x, axes, is_search)
        inside = self.domain.borders(nodes.x.detach().flatten(1, 2), self.params.detach())
        return self.kept_to(
            within, nodes._replace(weights=nodes.weights * inside.view_as(nodes.weights))
        )

    def along_edge(
        self, edge: Edge, axes: Sequence[int], x: Tensor, is_search: bool = False
    ) -> Nodes:
        """A rule over the edge of a cut, within `axes`.

        Lines along each axis in turn find the edge. Each kind of line takes a share that falls
        smoothly to nothing where it runs parallel to the edge.
        """
        domain, level, parts = self.domain, edge.level, []
        lengths = x.new_tensor([domain.lengths[axis] for axis in axes])[:, None, None]
        for axis in set(axes) & set(axes_of(level)):
            others = [a for a in axes if a != axis]
            lines = self._product(x, others, [axis], self._rule(others, is_search))
            root, crosses = self._crossings(level, lines.x.flatten(1, 2), axis)
            nodes = _along(lines.x.flatten(1, 2), axis, root)
            slopes = (
                domain.with_gradient(level, nodes, self.params)[[1 + a for a in axes]] / lengths
            )
            normal = slopes.abs() / slopes.norm(dim=0).clamp(min=1e-300)
            share = normal[axes.index(axis)] ** 3 / normal.pow(4).sum(0).clamp(min=1e-300)
            counts = crosses.flatten(1) & (nodes[..., axis] >= 0) & (nodes[..., axis] <= 1)
            counts = counts & domain.is_near(nodes.detach(), self.params.detach(), _OVERHANG)
            crossed = torch.where(counts, share, 0).view_as(root)
            weights = lines.weights.flatten(1)[..., None] * crossed
            shape, spans = (*x.shape[:2], -1, x.shape[2]), None
            if lines.spans is not None:
                line_spans = lines.spans.flatten(1, 2)
                spans = _along(
                    line_spans, axis, line_spans.amax(2, keepdim=True).expand_as(root)
                ).view(shape)
            parts.append(Nodes(nodes.view(shape), weights.view(shape[:3]), None, spans))
        return Nodes(
            torch.cat([part.x for part in parts], 2),
            torch.cat([part.weights for part in parts], 2),
            spans=torch.cat([part.spans for part in parts if part.spans is not None], 2)
            if is_search
            else None,
        )
