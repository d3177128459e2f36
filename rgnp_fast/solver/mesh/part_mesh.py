"""A part's own mesh, or a refinement of it with exactly the same shape."""

import logging
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ...errors import SolverError
from ...geometry.elements import Shape
from ...geometry.meshes.curved import by_nearness
from ...geometry.part import PartDomain, Surface
from ...problem.conditions import Kind
from ...symbolic.bisection import Features
from ...symbolic.graph import Expr
from ..budget import MOST_UNKNOWNS
from ..form.case import Case
from . import edge_splitting
from .mesh import GAIN_OF_A_DEGREE, Facets, Mesh, Sites, share_to_mark, worst
from .simplices import SimplexMesh, located

# A higher degree pays, unless the first share of the cells holds the second share of the error.
_FEW, _SPREAD = 0.05, 0.6
# It remarks on the layout of its own arrays.
logging.getLogger("skfem.mesh.mesh").addFilter(lambda note: "C_CONTIGUOUS" not in note.getMessage())

_APART = 1e-13  # scikit-fem cannot refine two vertices at one place, as on either side of a contact
_ACROSS = 1e-9  # in unit coordinates: where the other side of a contact is looked for
_CONTACT_ORDER = 10
_DEEPEST = 100  # levels of refinement around a narrow feature
# Around the rim of a support: layers of cells; the most cells that may be given those; and the cosine from
# which two facets count as one flat surface.
_LAYERS, _MOST_TO_GRADE, _FLAT = 2, 1500, 0.7
_AT_ONE_POINT = 0.9  # of the error, in one cell
_MARKED = 0.6  # the share of the error whose cells are refined


class Subdivision:
    """Straight cells that subdivide those of the part as it was drawn. Every case can share one.

    Attributes:
        parents: [C], the part's cell that each lies in.
        within: [C, vertices, vertices], the barycentric coordinates there of each of its vertices.
    """

    def __init__(
        self, case: Case, points: np.ndarray | None = None, cells: np.ndarray | None = None
    ) -> None:
        assert isinstance(case.pde.domain, PartDomain)
        part = case.pde.domain.mesh
        drawn = (part.nodes - part.nodes.min(0)) / np.ptp(part.nodes, axis=0).max()
        vertices = drawn[: part.cells.max() + 1]
        apart = vertices + _APART * np.random.default_rng(0).random(vertices.shape)
        self.points = apart if points is None else points
        self.cells = part.cells.astype(int) if cells is None else cells
        if len(self.cells) > MOST_UNKNOWNS[part.dims]:
            raise SolverError(
                f"a mesh of {len(self.cells):,} cells is beyond the solver; give it a coarser one"
            )
        corners = self.points[self.cells]
        self.order, self.kept = by_nearness(corners.mean(1)), dict[Hashable, Any]()
        self.parents = located(corners.mean(1), drawn[part.ends].mean(1), part.nets)[0]
        lifted = (
            np.pad(x, ((0, 0), (0, 0), (0, 1)), constant_values=1)
            for x in (corners, drawn[part.cells[self.parents]])
        )
        self.within = next(lifted) @ np.linalg.inv(next(lifted))


class PartMesh(SimplexMesh):
    """The cells of a `Subdivision`, where the part is in one case."""

    def __init__(self, case: Case, subdivision: Subdivision | None = None) -> None:
        self.case, self.subdivision = case, subdivision or Subdivision(case)
        self.shape, self.cells = Shape(len(case.space), True), self.subdivision.cells
        assert isinstance(domain := case.pde.domain, PartDomain)
        self.domain, self.part, self._kept = domain, domain.mesh, self.subdivision.kept
        self._by_nearness = self.subdivision.order
        nets = domain.controls(torch.from_numpy(case.params)[None])[0].numpy()[self.part.nets]
        # A cell's first vertex is its origin, and the others are the ends of its axes.
        nodes = self.shape.nodes(2)
        weights = np.c_[1 - nodes.sum(1), nodes] @ self._in_order(self.subdivision.within)
        self.geometry = np.einsum(
            "cni,cnj,cijd->cnd", weights, weights, nets[self.subdivision.parents], optimize=True
        )

    @cached_property
    def regions(self) -> dict[Expr, np.ndarray]:
        return {
            test: 1.0 * mask[self.subdivision.parents]
            for test, mask in self.domain.cells_of.items()
        }

    def outer_numbers(self, facets: Facets) -> np.ndarray:
        """Which of the part's outer facets each of these lies in."""
        corners = self.shape.facets[0][facets.local]
        centres = self.subdivision.within[facets.cells[:, None], corners].mean(1)
        numbers = np.full(self.part.cells.shape, -1)
        numbers[*self.part.outer.T] = np.arange(len(self.part.outer))
        return numbers[self.subdivision.parents[facets.cells], centres.argmin(1)]

    def across(self, contact: int) -> tuple[Facets, Sites, Sites]:
        """A contact's facets on one side, a quadrature over them, and each of its points on the other side."""
        facets = self.facets[0].select(
            self.part.contacts[f"{contact} 0"][self.outer_numbers(self.facets[0])]
        )
        on = self.on(facets, _CONTACT_ORDER)
        assert on.normal is not None
        return facets, on, self.locate((on.x + _ACROSS * on.normal).reshape(-1, self.shape.dims))

    def joined(self, degree: int) -> list[tuple[np.ndarray, np.ndarray]]:
        every = map(self.across, range(len(self.part.contacts) // 2))
        return [
            (self.nodes_on(facets, degree)[1].repeat(on.x.shape[1], 0), there.cells)
            for facets, on, there in every
        ]

    def moved_to(self, case: Case) -> "PartMesh":
        return PartMesh(case, self.subdivision)

    def _with(self, is_marked: np.ndarray) -> Mesh:
        """The mesh with these cells refined."""
        import skfem

        kind = skfem.MeshTri if self.shape.dims == 2 else skfem.MeshTet
        arrays = (np.ascontiguousarray(a.T) for a in (self.subdivision.points, self.cells))
        plain = kind(*arrays).refined(np.flatnonzero(is_marked))
        return PartMesh(self.case, Subdivision(self.case, plain.p.T, plain.t.T.astype(int)))

    def misfit(self) -> np.ndarray:
        return np.full(len(self), self.part.misfit / len(self))

    def is_smooth(self, need: np.ndarray, excess: float, is_singular: bool) -> bool:
        if self.shape.dims == 3 and excess < GAIN_OF_A_DEGREE:
            return True
        shares = np.sort(need.sum(1))[::-1]
        return not is_singular and bool(
            shares[: int(_FEW * len(shares))].sum() < _SPREAD * shares.sum()
        )

    def roughness(self, degree: int, nodal: np.ndarray) -> np.ndarray:
        return edge_splitting.roughness(
            self.shape, degree, nodal, self.subdivision.points[self.cells]
        )

    def refined(self, need: np.ndarray, excess: float) -> Mesh:
        if self.shape.dims < 3:
            return self._with(worst(need.sum(1), _MARKED))
        points, shares = self.subdivision.points, need.sum(1) / need.sum()
        # An output's point may be on a vertex, and then be read from any of the cells there.
        if shares.max() > _AT_ONE_POINT:
            finer = edge_splitting.halved_around(points, self.cells, int(shares.argmax()))
        else:
            finer = edge_splitting.refined(points, self.cells, need, share_to_mark(excess))
        return PartMesh(self.case, Subdivision(self.case, *finer))

    def halved(self) -> Mesh:
        return self._with(np.ones(len(self), bool))

    def resolving(self, features: Features) -> Mesh:
        """A feature counts in the cells whose boxes hold it."""
        mesh: Mesh = self
        is_short = features.lengths.min(1, initial=1) < 1
        for _ in range(_DEEPEST if is_short.any() else 0):
            assert isinstance(mesh, PartMesh)
            low, high = mesh.geometry.min(1), mesh.geometry.max(1)
            is_coarse = np.zeros(len(mesh), bool)
            for x, lengths in zip(
                features.points[is_short], features.lengths[is_short], strict=True
            ):
                is_coarse |= ~((x < low) | (x > high)).any(1) & (mesh.sides > lengths).any(1)
            if not is_coarse.any():
                break
            mesh = mesh._with(is_coarse)
        return mesh


def _rims(case: Case) -> np.ndarray:
    """The vertices at which a field's given value ends on a flat surface. Its slope has no bound there."""
    assert isinstance(case.pde.domain, PartDomain)
    part, rims = case.pde.domain.mesh, [np.zeros(0, int)]
    corners = part.facet_nets.diagonal(0, 1, 2)
    normals = np.cross(*np.diff(part.nodes[corners], axis=1).swapaxes(0, 1))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    given = [c for c in case.pde.conditions if c.kind == Kind.CUT and isinstance(c.place, Surface)]
    for field in {c.field for c in given}:
        is_held = np.any([c.place.facets for c in given if c.field == field], 0)  # type: ignore[attr-defined]
        for vertex in np.intersect1d(corners[is_held], corners[~is_held]):
            is_near = (corners == vertex).any(1)
            if np.abs(normals[is_near & is_held] @ normals[is_near & ~is_held].T).max() > _FLAT:
                rims.append(vertex[None])
    return np.concatenate(rims)


def first_on_part(case: Case) -> PartMesh:
    """The part's own mesh; in a solid with few cells, graded towards the rims of its supports."""
    drawn = Subdivision(case)
    if len(case.space) < 3 or len(drawn.cells) > _MOST_TO_GRADE or not len(rims := _rims(case)):
        return PartMesh(case, drawn)
    points, cells = drawn.points, drawn.cells
    for _ in range(_LAYERS):
        points, cells = edge_splitting.graded(points, cells, rims)
    return PartMesh(case, Subdivision(case, points, cells))
