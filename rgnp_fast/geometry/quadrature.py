"""Nodes and weights for integrals over a domain, over some of its axes, or along a cut's edge.

Axes are taken one at a time, by Gauss's rule on panels. The panels end wherever the line crosses a
cut or a jump, and those crossings carry gradients, so an integral is differentiable in parameters
that move the geometry.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..symbolic.graph import Expr
from ..symbolic.variables import axes_of
from .boundary import Edge, onto_level
from .domain import Domain
from .regions import Region

_SCAN = 96  # points along a line between which a crossing is looked for
_BISECTIONS = 26
_OVERHANG = 1e-7  # of a line beyond the box, where a polygon's outline may run along it
_SCOUTS = 256  # points that are moved onto a level set to find its extent
_MARGIN = 0.03  # of that extent, since they miss its very ends


@dataclass(frozen=True)
class Resolution:
    """How fine a rule is. Each entry is for integrals over 1, 2, 3 and 4 axes."""

    nodes: tuple[int, ...]  # on each panel
    panels: tuple[int, ...]  # of equal length
    graded: tuple[int, ...]  # further ones at each end, each a quarter of the one before
    across_shape: tuple[int, ...]  # further ones across the extent of each cut or jump


FINE = Resolution((5, 4, 3, 3), (32, 10, 6, 4), (9, 2, 0, 0), (24, 10, 4, 2))
COARSE = Resolution((6, 4, 3, 3), (4, 3, 2, 1), (0, 0, 0, 0), (4, 2, 1, 1))


class Nodes(NamedTuple):
    """The nodes and weights of one integral for each of N points."""

    x: Tensor  # [B, N, Q, D], in unit coordinates
    weights: Tensor  # [B, N, Q], in the user's units
    normal: Tensor | None = None  # [B, N, Q, dims], in unit coordinates, on a mesh's facets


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


class Quadrature:
    """Rules of integration for one batch of parameters.

    `jumps` are the level functions at which an integrand may jump.
    """

    def __init__(
        self, domain: Domain, params: Tensor, jumps: Sequence[Expr], resolution: Resolution
    ) -> None:
        self.domain, self.params, self.resolution = domain, params, resolution
        self.levels = [*domain.boundaries.values(), *jumps]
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
            found, root = changes.gather(2, first), torch.where(rising, b, a)  # where level > 0
            jet = self.domain.with_gradient(level, _along(x, axis, root), self.params)
            slope = torch.where(found, jet[1 + axis].view_as(root), 1)
        if torch.is_grad_enabled() and (self.params.requires_grad or x.requires_grad):
            value = values(root)
            root = root - (value - value.detach()) / torch.where(slope == 0, 1, slope)
        return root, found

    def _breaks(self, x: Tensor, axis: int, later: Sequence[int], count: int) -> Tensor:
        """The ends of the panels along an axis, [B, M, K]. The axes in `later` are not fixed yet."""
        r, i = self.resolution, count - 1
        near_end = 0.25 ** np.arange(1, r.graded[i] + 1) / r.panels[i]
        parts = [x.new_tensor(np.r_[np.linspace(0, 1, r.panels[i] + 1), near_end, 1 - near_end])]
        for level in self.levels:
            if axis not in (used := axes_of(level)):
                continue
            if set(used) & set(later):
                # Closer together at its ends, where a chord's length is a square root.
                low, high, _ = self._span(level, axis)
                angles = np.linspace(0, np.pi, r.across_shape[i] + 1)
                parts.append(torch.lerp(low, high, x.new_tensor((1 - np.cos(angles)) / 2)))
            else:
                root, found = self._crossings(level, x, axis)
                parts.append(torch.where(found, root, 0))
        turns = [v.position[v.axes.index(axis)] for v in self.domain.vertices if axis in v.axes]
        if turns and later:
            found = self.domain.evaluate(list(dict.fromkeys(turns)), x[:, :1], self.params)
            parts.append(found.permute(1, 2, 0).nan_to_num(0, 0, 0))
        breaks = torch.cat([part.expand(*x.shape[:2], -1) for part in parts], 2)
        return breaks.clamp(0, 1).sort(2).values

    def product(self, x: Tensor, axes: Sequence[int], last: Sequence[int] = ()) -> Nodes:
        """A product rule over `axes` through each point of x [B, N, D], with no regard to the inside
        of cuts.
        """
        shape, weights = x.shape[:2], x.new_ones(x.shape[:2])
        for i, axis in enumerate(axes):
            breaks = self._breaks(x, axis, [*axes[i + 1 :], *last], len(axes))
            gauss = np.polynomial.legendre.leggauss(self.resolution.nodes[len(axes) - 1])
            at, share = x.new_tensor((gauss[0] + 1) / 2), x.new_tensor(gauss[1] / 2)
            lengths = breaks.diff(dim=2)[..., None]
            x = _along(x, axis, (breaks[..., :-1, None] + lengths * at).flatten(2))
            step = (lengths * share).flatten(2) * self.domain.lengths[axis]
            weights = (weights[..., None] * step).flatten(1)
        return Nodes(x.view(*shape, -1, x.shape[2]), weights.view(*shape, -1))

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
        """A rule along `axes`, with the other coordinates as in x [B, N, D].

        `is_search` says that it is to find an extreme, so that only whether a weight is 0 matters.
        """
        nodes, weights, _ = self.product(x, axes)
        inside = self.domain.borders(nodes.detach().flatten(1, 2), self.params.detach())
        return self.kept_to(within, Nodes(nodes, weights * inside.view_as(weights)))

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
            lines = self.product(x, [a for a in axes if a != axis], [axis])
            root, found = self._crossings(level, lines.x.flatten(1, 2), axis)
            nodes = _along(lines.x.flatten(1, 2), axis, root)
            slopes = (
                domain.with_gradient(level, nodes, self.params)[[1 + a for a in axes]] / lengths
            )
            normal = slopes.abs() / slopes.norm(dim=0).clamp(min=1e-300)
            share = normal[axes.index(axis)] ** 3 / normal.pow(4).sum(0).clamp(min=1e-300)
            counts = found.flatten(1) & (nodes[..., axis] >= 0) & (nodes[..., axis] <= 1)
            counts = counts & domain.is_near(nodes.detach(), self.params.detach(), _OVERHANG)
            weights = lines.weights.flatten(1)[..., None] * torch.where(counts, share, 0).view_as(
                root
            )
            parts.append(
                Nodes(nodes.view(*x.shape[:2], -1, x.shape[2]), weights.view(*x.shape[:2], -1))
            )
        return Nodes(torch.cat([p.x for p in parts], 2), torch.cat([p.weights for p in parts], 2))
