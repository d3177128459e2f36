"""A mesh of curved triangles or tetrahedra that follows any cuts and interfaces.

scikit-fem refines a plain background mesh of the box, and that is fitted to the geometry anew each time.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from ...errors import SolverError
from ...geometry.elements import Shape
from ...geometry.meshes.curved import by_nearness, control_points, nets_of
from ...ops.locate import locate
from ...symbolic.bisection import Features
from ..budget import MOST_UNKNOWNS, TOO_NARROW
from ..form.case import Case
from .level_sets import Fitted, Level
from .mesh import Mesh, Sites, worst

FAR_OUTSIDE = 0.2  # of the nearest cell, in its own coordinates; such a point has no value
_DOMINANT = 0.03  # a cell with this share of the whole error is refined twice
_MOST_LEVELS = 12  # of refinement before anything is solved
_DEEPEST = 100  # levels of refinement around a narrow feature
_FLATTEST = 0.3  # the least volume that curving may leave of any part of a cell


def background(case: Case, counts: Sequence[int]) -> Any:
    """An even mesh of the box, in the user's proportions, so that cells stay well shaped."""
    import skfem

    lines = [np.linspace(0, side, n + 1) for side, n in zip(case.proportions, counts, strict=True)]
    return (skfem.MeshTri if len(lines) == 2 else skfem.MeshTet).init_tensor(*lines)


def following_curves(plain: Any, case: Case, levels: Sequence[Level], turn: float) -> Any:
    """Refined until no level set turns by more than this angle within a cell."""
    for _ in range(_MOST_LEVELS):
        corners = (plain.p.T / case.proportions)[plain.t.T]
        coarse = np.zeros(plain.t.shape[1], bool)
        size = np.linalg.norm(corners - corners.mean(1, keepdims=True), axis=2).max(1)
        for level in levels:
            nearest = level.project(corners.mean(1), steps=8)
            near = np.linalg.norm(nearest - corners.mean(1), axis=1) < 1.5 * size
            near &= np.abs(level.distance_and_normal(nearest)[0]) < 1e-3 * size
            normals = level.distance_and_normal(level.project(corners[near]))[1] / case.proportions
            normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)
            bent = (normals @ normals.swapaxes(1, 2)).min((1, 2)) < np.cos(turn)
            # A polygon turns at its vertices however small the cells are.
            coarse[near] |= bent & (size[near] > (0.02 if level.is_polygon else 0))
        if not coarse.any():
            break
        plain = plain.refined(np.flatnonzero(coarse))
    return plain


def _refined_at(plain: Any, case: Case, x: np.ndarray, sizes: np.ndarray, levels: int) -> Any:
    """A background mesh, refined up to `levels` times, until the cells at the points x [N, dims] are
    within their sizes.
    """
    sides = case.proportions
    for _ in range(levels if len(x) else 0):
        corners = (plain.p.T / sides)[plain.t.T]
        at = KDTree(corners.mean(1) * sides).query(x * sides, 3)[1]
        coarse = (np.ptp(corners, axis=1)[at] > sizes[:, None]).any(2)
        if not coarse.any():
            break
        if len(corners) > MOST_UNKNOWNS[len(sides)]:
            raise SolverError(TOO_NARROW)
        plain = plain.refined(np.unique(at[coarse]))
    return plain


def resolving(plain: Any, case: Case, features: Features) -> Any:
    """A background mesh, refined as `Mesh.resolving` says."""
    x, sizes = (part[features.lengths.min(1) < 1] for part in features)
    for axis in range(x.shape[1]):  # a feature that runs along an axis becomes a row of points
        counts = np.where(np.isnan(x[:, axis]), np.ceil(1 / sizes.min(1)), 1).astype(int)
        if counts.sum() > MOST_UNKNOWNS[x.shape[1]]:
            raise SolverError(TOO_NARROW)
        along = np.concatenate([[], *((np.arange(n) + 0.5) / n for n in counts)])
        x, sizes = np.repeat(x, counts, 0), np.repeat(sizes, counts, 0)
        x[:, axis] = np.where(np.isnan(x[:, axis]), along, x[:, axis])
    return _refined_at(plain, case, x, sizes, _DEEPEST)


def located(x: np.ndarray, controls: np.ndarray, nets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`ops.locate`, for arrays: each point's cell, and its reference coordinates there."""
    at = torch.from_numpy(np.ascontiguousarray(x))[None]
    located = locate(at, torch.from_numpy(controls)[None], torch.from_numpy(nets))
    return located.cells[0].numpy().astype(int), located.reference[0].numpy()


class SimplexMesh(Mesh):
    """Triangles or tetrahedra of degree two."""

    geometry_degree = 2

    def _node_names(self, degree: int) -> np.ndarray:
        """A node is named by the vertices that it lies between, and their weights."""
        weights = np.rint(degree * self.shape.values(1, self.shape.nodes(degree))).astype(int)
        return np.sort((self.cells[:, None] * (degree + 1) + weights) * (weights > 0), 2)

    def _in_order(self, by_vertex: np.ndarray) -> np.ndarray:
        """From the order of `Shape.vertices` to that of the barycentric coordinates."""
        vertices = self.shape.vertices
        return by_vertex[:, np.c_[1 - vertices.sum(1), vertices].argmax(0)]

    @cached_property
    def _by_nearness(self) -> np.ndarray:
        return by_nearness(self.geometry.mean(1))

    @cached_property
    def _controls(self) -> tuple[np.ndarray, np.ndarray]:
        """What `ops.locate` needs."""
        nets = nets_of(self._in_order(self.cells)[self._by_nearness])
        return control_points(self.geometry[self._by_nearness][:, self.shape.net_nodes], nets), nets

    def locate(self, x: np.ndarray) -> Sites:
        cells, reference = located(x, *self._controls)
        reference[self.shape.outside(reference) > FAR_OUTSIDE] = np.nan
        return Sites(self, self._by_nearness[cells], reference[:, None])


class Simplices(SimplexMesh):
    """A background mesh that is fitted to the level sets, with the cells in the cuts left out."""

    _origin: "Simplices | None" = None  # the mesh that was moved to make this one
    _move: Callable[["Simplices"], Mesh]

    def __init__(
        self, plain: Any, case: Case, levels: Sequence[Level], corners: np.ndarray
    ) -> None:
        self.plain, self.case, self.levels, self.corners = plain, case, levels, corners
        self.shape = Shape(len(case.space), True)
        fitted = Fitted(plain.p.T / case.proportions, plain.t.T, levels, corners)
        self.cells, self._kept = fitted.cells, {}
        within = self._within(fitted)
        kept = case.contains(within)
        self.geometry = self._curved(fitted, within, kept)
        self.cells = self.cells[kept]
        self.geometry = self.geometry[kept]
        self.parents = fitted.parents[kept]
        self.vertices, self._kept = fitted.points[self.cells], {}

    @property
    def _centre(self) -> np.ndarray:
        return self.shape.vertices.mean(0)[None, None]

    def _within(self, fitted: Fitted) -> np.ndarray:
        """A point in each cell that stays in it when it is curved: near the vertices that stay."""
        weights = np.where(fitted.on[:, 2 * self.shape.dims :].any(1), 1.0, 8.0)[self.cells, None]
        return (weights * fitted.points[self.cells]).sum(1) / weights.sum(1)

    def misfit(self) -> np.ndarray:
        centres = Sites(self, np.arange(len(self)), self._centre).x[:, 0]
        misfit = np.zeros(len(self))
        for facets in [
            self.facets[0],
            *(self.between(level(centres) > 0) for level in self.levels),
        ]:
            if len(facets.cells):
                sites = self.on(facets, 6)
                gaps = [np.abs(level.distance_and_normal(sites.x)[0]) for level in self.levels]
                gap = np.nanmin([*gaps, np.minimum(sites.x, 1 - sites.x).min(2)], 0)
                np.add.at(misfit, facets.cells, (gap * sites.weights).sum(1))
        return misfit / self.interior(2).weights.sum()

    def _curved(self, fitted: Fitted, within: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """The nodes of degree two, with those on an edge or an interface moved onto it."""
        shape, nodes = self.shape, self.numbering(2)
        straight = np.empty((nodes.max() + 1, shape.dims))
        straight[nodes] = shape.values(1, shape.nodes(2)) @ fitted.points[self.cells]
        x, facets = straight.copy(), self.facet_numbers()
        for number, level in enumerate(self.levels):
            side = level(within) > 0
            between = np.bincount(facets.ravel(), np.repeat(side, facets.shape[1])) == 1
            between &= np.bincount(facets.ravel()) == 2
            on = fitted.on[self.cells[:, shape.facets[0]], 2 * shape.dims + number].all(2)
            cells, local = np.nonzero(between[facets] & on)
            moving = np.unique(nodes[cells[:, None], shape.facet_nodes(2)[local]])
            moving = moving[np.abs(level.distance_and_normal(x[moving])[0]) > 1e-9]
            x[moving] = level.project(x[moving], (x[moving] < 1e-9) | (x[moving] > 1 - 1e-9))

        def volumes(points: np.ndarray) -> np.ndarray:
            self.geometry = points[nodes]
            return self.nodes(2).determinant

        flat = volumes(straight)
        while (
            bad := kept
            & ~(volumes(x) / flat > _FLATTEST).all(1)
            & (x != straight)[nodes].any((1, 2))
        ).any():
            x[nodes[bad]] = straight[nodes[bad]]
        return x[nodes]

    def moved(
        self,
        geometry: np.ndarray,
        case: Case,
        levels: Sequence[Level],
        move: Callable[["Simplices"], Mesh],
    ) -> "Simplices":
        """The same cells with their nodes elsewhere. To be refined, it refines this one and calls `move`."""
        mesh = copy.copy(self)
        for name in ("sides", "_controls"):
            mesh.__dict__.pop(name, None)
        mesh.geometry, mesh.case, mesh.levels = geometry, case, levels
        mesh.vertices = geometry[:, self.shape.values(1, self.shape.nodes(2)).argmax(0)]
        mesh._origin, mesh._move = self, move
        return mesh

    @property
    def unmoved(self) -> "Simplices":
        return self if self._origin is None else self._origin

    def _with(self, plain: Any) -> Mesh:
        if plain is self.plain:
            return self
        origin = self.unmoved
        finer = Simplices(plain, origin.case, origin.levels, origin.corners)
        return finer if origin is self else self._move(finer)

    def refined(self, need: np.ndarray, excess: float) -> Mesh:
        share, origin = need.sum(1) / need.sum(), self.unmoved
        plain = self.plain.refined(np.unique(self.parents[worst(share)]))
        dominant = share > _DOMINANT
        sizes = origin.sides[dominant].max(1, keepdims=True) / 4
        x = origin.vertices[dominant].mean(1)
        return self._with(_refined_at(plain, self.case, x, sizes, 2))

    def halved(self) -> Mesh:
        return self._with(self.plain.refined())

    def resolving(self, features: Features) -> Mesh:
        return self._with(resolving(self.plain, self.case, features))
