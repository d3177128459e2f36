"""Nodes and weights for integrals over a part's cells or facets. They are differentiable in a morph."""

import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTet, RefTri
from torch import Tensor

from ..meshes.curved import CurvedMesh, facets_of
from ..symbolic.graph import Expr
from .boundary import Edge
from .domain import Domain
from .part import PartDomain, Surface
from .quadrature import FINE, Nodes, Quadrature, Resolution
from .regions import Region

_ORDERS = {1: 9, 2: 6, 3: 4}  # by the dimension of a cell or a facet
_SEARCHED = 3  # steps along a cell's edge between the points at which an extreme is looked for
_TIMES = 17, 101  # at which it is: in cells, from where a search goes on; and on facets
_INWARDS = 1e-7  # of the way to a cell's centre, so that a point has that cell's values


@cache
def _rule(dims: int, is_search: bool) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points [Q, dims + 1] of a simplex, and their weights."""
    if is_search:
        steps = _SEARCHED * (1 if dims == 3 else 2)
        lattice = [
            p for p in itertools.product(range(steps + 1), repeat=dims + 1) if sum(p) == steps
        ]
        return np.array(lattice) / steps, np.ones(len(lattice))
    points, weights = get_quadrature((RefLine, RefTri, RefTet)[dims - 1], _ORDERS[dims])
    return np.c_[1 - points.sum(0), points.T], weights


class MeshQuadrature(Quadrature):
    """Takes all of space at once, and any time as a box does."""

    domain: PartDomain

    def _mapped(self, cells: np.ndarray, points: np.ndarray) -> tuple[Tensor, Tensor]:
        """Barycentric points [C or 1, Q, K] of these cells: [B or 1, C, Q, dims], and the map's Jacobian."""
        controls = self.domain.controls(self.params)
        nets = controls[:, torch.from_numpy(self.domain.mesh.nets[cells]).to(controls.device)]
        weights = controls.new_tensor(points + _INWARDS * (1 / points.shape[2] - points))
        rows = (weights @ nets.flatten(3)).unflatten(3, nets.shape[3:])
        return (rows * weights[..., None]).sum(3), 2 * (rows[..., 1:, :] - rows[..., :1, :]).mT

    def _with_time(
        self,
        x: Tensor,
        axes: Sequence[int],
        space: Tensor,
        weights: Tensor,
        is_search: bool,
        normal: Tensor | None = None,
    ) -> Nodes:
        """For nodes [B or 1, Q, dims] in space, with weights in the user's units."""
        dims = self.domain.mesh.dims
        times, shares, _ = self.product(x, [axis for axis in axes if axis >= dims])
        if is_search and max(axes) >= dims:
            even = torch.linspace(0, 1, _TIMES[normal is not None], dtype=x.dtype, device=x.device)
            times = even[:, None].expand(*x.shape[:2], -1, x.shape[2])
            shares = torch.ones_like(times[..., 0])
        shape = (*times.shape[:3], space.shape[1], -1)
        nodes = space[:, None, None].expand(shape)
        if x.shape[2] > dims:
            nodes = torch.cat([nodes, times[..., None, dims:].expand(shape)], 4)
        normals = None if normal is None else normal[:, None, None].expand(shape).flatten(2, 3)
        return Nodes(
            nodes.flatten(2, 3), (shares[..., None] * weights[:, None, None]).flatten(2), normals
        )

    @property
    def _lengths(self) -> Tensor:
        return self.params.new_tensor(self.domain.lengths[: self.domain.mesh.dims])

    def over(
        self, axes: Sequence[int], x: Tensor, within: Region | None = None, is_search: bool = False
    ) -> Nodes:
        mesh = self.domain.mesh
        if not set(axes) & set(range(mesh.dims)):
            return self.product(x, axes)
        named = self.domain.cells_of.get(within.indicator) if within else None
        points, weights = _rule(mesh.dims, is_search)
        cells = np.arange(len(mesh.nets)) if named is None else np.flatnonzero(named)
        space, jacobian = self._mapped(cells, points[None])
        sizes = jacobian.det().abs() * x.new_tensor(weights) * self._lengths.prod()
        nodes = self._with_time(x, axes, space.flatten(1, 2), sizes.flatten(1), is_search)
        return self.kept_to(within, nodes) if named is None else nodes

    def along_edge(
        self, edge: Edge, axes: Sequence[int], x: Tensor, is_search: bool = False
    ) -> Nodes:
        assert isinstance(edge, Surface)
        dims, (cells, opposite) = self.domain.mesh.dims, self.domain.mesh.outer[edge.facets].T
        points, weights = _rule(dims - 1, is_search)
        space, jacobian = self._mapped(
            cells, (points @ np.eye(dims + 1)[facets_of(dims)])[opposite]
        )
        outward = x.new_tensor(np.r_[np.ones((1, dims)), -np.eye(dims)][opposite])
        normal = (outward[:, None, None] @ torch.linalg.inv(jacobian))[..., 0, :]
        stretch = (normal / self._lengths).norm(dim=-1) * self._lengths.prod()
        sizes = stretch * jacobian.det().abs() * x.new_tensor(weights)
        normal = normal / normal.norm(dim=-1, keepdim=True)
        return self._with_time(
            x, axes, space.flatten(1, 2), sizes.flatten(1), is_search, normal.flatten(1, 2)
        )


def sizes_of(mesh: CurvedMesh) -> list[np.ndarray]:
    """The volume or the area of each cell, and then the area or the length of each outer facet."""
    controls, found = 2 * mesh.nodes - mesh.nodes[mesh.ends].mean(1), []
    for nets in (controls[mesh.nets], controls[mesh.facet_nets]):
        sizes = np.zeros(len(nets))
        for point, weight in zip(*_rule(nets.shape[1] - 1, False), strict=True):
            rows = point @ nets
            tangents = 2 * (rows[:, 1:] - rows[:, :1])
            sizes += weight * np.linalg.det(tangents @ tangents.swapaxes(1, 2)).clip(0) ** 0.5
        found.append(sizes)
    return found


def quadrature_for(
    domain: Domain, params: Tensor, jumps: Sequence[Expr] = (), resolution: Resolution = FINE
) -> Quadrature:
    """The rules of integration of a domain."""
    kind = MeshQuadrature if isinstance(domain, PartDomain) else Quadrature
    return kind(domain, params, jumps, resolution)
