"""Integrals and searches over a mesh's cells or facets. They are differentiable in a morph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .boundary import Edge
from .elements import gauss_rule
from .meshes.measures import GAUSS_ORDERS
from .part import PartDomain, Surface
from .partition import Triangulation
from .pieces import Mapped, Pieces, mapped, refined
from .quadrature import Nodes, Quadrature
from .refining import Integrand, Survey
from .regions import Region

_SURVEYED_TIMES = 5
_MOST_NODES = 1 << 20  # in space and time, beyond which some of the solution's steps are joined


class Patch(NamedTuple):
    """Some pieces of a mesh, at the times through each of N points."""

    nets: Tensor  # [B or 1, S, k, k, dims]
    space: list[int]  # the axes of the mesh
    times: Nodes  # [B, N, T]: the points, moved along any other axes that are integrated

    def placed(self, at: Tensor, times: Tensor) -> Tensor:
        """Points [..., D] from those in space [..., dims] and others [..., D], which broadcast."""
        by_axis = dict(zip(self.space, at.unbind(-1), strict=True))
        columns = [by_axis.get(axis, times[..., axis]) for axis in range(times.shape[-1])]
        return torch.stack(torch.broadcast_tensors(*columns, times[..., 0])[:-1], -1)

    def nodes(self, at: Mapped, weights: Tensor) -> Nodes:
        """Those [B, N, T * S * Q] of points in each piece, with weights [B or 1, S, Q]."""
        x = self.placed(at.x.flatten(1, 2)[:, None, None], self.times.x[:, :, :, None])
        weights = self.times.weights[..., None] * weights.flatten(1)[:, None, None]
        if (normal := at.normal()) is not None:
            normal = normal.flatten(1, 2)[:, None, None].expand(*x.shape[:4], -1).flatten(2, 3)
        return Nodes(x.flatten(2, 3), weights.flatten(2), normal)


class MeshQuadrature:
    """Takes all of space at once, cell by cell, and any time as a box does."""

    def __init__(self, along_lines: Quadrature, cells: Triangulation) -> None:
        self.along_lines, self.cells = along_lines, cells
        self.domain, self.params = along_lines.domain, along_lines.params

    def pieces(self, edge: Edge | None, within: Region | None) -> Pieces:
        """The facets of an edge, or else the cells; all of them, unless `within` is a part's region."""
        cells, domain, dims = self.cells, self.domain, len(self.cells.space)
        if isinstance(edge, Surface):
            outer = cells.outer[edge.facets[cells.outer_parents]]
            return Pieces.of_facets(outer, cells.is_inside_out, dims)
        if within is not None and isinstance(domain, PartDomain) and domain.names_cells(within):
            return Pieces.of_cells(
                np.flatnonzero(domain.cells_of[within.indicator][cells.parents]), dims
            )
        return Pieces.of_cells(np.arange(len(cells.nets)), dims)

    def _nets(self, pieces: Pieces) -> Tensor:
        return pieces.nets(self.cells.controls(self.params), self.cells.nets)

    def refined(
        self, pieces: Pieces, axes: Sequence[int], x: Tensor, integrand: Integrand, is_search: bool
    ) -> Pieces:
        """Pieces that are small enough for a rough integrand, in one case."""
        times = x[0, :: 1 + (x.shape[1] - 1) // _SURVEYED_TIMES]
        if others := [axis for axis in axes if axis not in self.cells.space]:
            times = x[0, :1].repeat(_SURVEYED_TIMES, 1)
            times[:, others] = torch.linspace(0.1, 1, _SURVEYED_TIMES, dtype=x.dtype)[:, None].to(x)
        patch = Patch(x, self.cells.space, Nodes(x, x))

        def survey(at: Mapped) -> Survey:
            points, normal = patch.placed(at.x[:, :, None], times[:, None]), at.normal()
            if normal is not None:
                normal = normal[:, :, None].expand(*points.shape[:4], -1).flatten(1, 2)
            values, is_rough = integrand.survey(points.flatten(1, 2), normal)
            return Survey(values, is_rough.view(1, -1, len(times)).any(2))

        return refined(pieces, self._nets, survey, is_search)

    def patch(self, pieces: Pieces, axes: Sequence[int], x: Tensor, is_search: bool) -> Patch:
        others = [axis for axis in axes if axis not in self.cells.space]
        most = _MOST_NODES // (len(pieces.cells) * 5 * (pieces.dims + 1))
        times = self.along_lines.over_time(x, others, most, is_search)
        return Patch(self._nets(pieces), self.cells.space, times)

    def nodes(self, patch: Patch) -> Nodes:
        dims = patch.nets.shape[2] - 1
        order = GAUSS_ORDERS[dims] + 2 * self.along_lines.resolution.further
        points, weights = map(patch.nets.new_tensor, gauss_rule(dims, order))
        lengths = patch.nets.new_tensor([self.domain.lengths[axis] for axis in self.cells.space])
        return patch.nodes(at := mapped(patch.nets, points), at.sizes(lengths) * weights)
