"""Moves one mesh to follow a shape that changes with the parameters, keeping its cells and their numbers."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...errors import SolverError
from ..form.case import Case
from .boxes import Boxes
from .level_sets import Level
from .mesh import Mesh
from .meshing import MeshGuides, fixed_lines, polygon_corners
from .part_mesh import PartMesh
from .simplices import Simplices

_STAGES = 6  # in which the way from one shape to another is taken; the last are the shortest
_ON = 1e-8  # a node this close to an edge, an interface or a face is on it
_PENALTY = 1e7  # on leaving those, beside the stiffness of a node's cells
_BULK = 0.003  # the stiffness against any strain, beside that against shear
_FLATTEST = 1e-3  # the least volume that moving may leave of any part of a cell


class CannotFollow(SolverError):
    """The shape changes too much over the prior for one mesh to follow it."""

    def __init__(self, message: str = "one mesh cannot follow the shape so far") -> None:
        super().__init__(message)


class _Nodes:
    """The nodes of degree two of a mesh of simplices, with what each must stay on."""

    def __init__(self, mesh: Simplices) -> None:
        self.mesh, self.numbers, dims = mesh, mesh.numbering(2), mesh.shape.dims
        self.x = np.empty((self.numbers.max() + 1, dims))
        self.x[self.numbers] = mesh.geometry
        self.on_face = (self.x < _ON) | (self.x > 1 - _ON)
        self.on_level = [
            np.abs(level.distance_and_normal(self.x)[0]) < _ON for level in mesh.levels
        ]
        self.at_corner = [np.nanmax(np.abs(self.x - at), 1) < _ON for at in mesh.corners]
        self.between = mesh.shape.values(1, mesh.shape.nodes(2)).round(9)  # [nodes, vertices]
        self.vertices, cells = np.unique(
            self.numbers[:, self.between.argmax(0)], return_inverse=True
        )
        self.cells = cells.reshape(len(mesh), -1)

    def _stiffness(self, x: np.ndarray) -> sparse.csr_array:
        """That of a solid which resists shear, but hardly a change of size, so that cells keep their shapes.

        Each cell counts alike, however small. Rows and columns are vertices, and within those, axes.
        """
        sides, dims = self.mesh.case.proportions, x.shape[1]
        lifted = np.concatenate([(x * sides)[self.cells], np.ones((*self.cells.shape, 1))], 2)
        slopes = np.linalg.inv(lifted)[:, :-1]
        products = np.einsum("cai,cbj->ciajb", slopes, slopes)
        along = np.einsum("ciaja,be->cibje", products, np.eye(dims))
        entries = (0.5 + _BULK) * along + products.swapaxes(2, 4) / 2 - products / dims
        dofs = self.cells[..., None] * dims + np.arange(dims)
        rows, columns = np.broadcast_arrays(dofs[..., None, None], dofs[:, None, None])
        entries = entries * sides[:, None, None] * sides
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))

    def _constraints(
        self, x: np.ndarray, levels: list[Level], corners: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Sets of vertices [K], each with a direction [K, dims] and how far it must go that way [K]."""
        axes, is_free, constraints = np.eye(x.shape[1]), np.ones(len(x), bool), []
        for axis, on in enumerate(self.on_face[self.vertices].T):
            constraints.append((np.flatnonzero(on), axes[[axis]], np.zeros(1)))
        for corner, is_at in zip(corners, self.at_corner, strict=True):
            is_free[which := np.flatnonzero(is_at[self.vertices])] = False
            for axis in np.flatnonzero(np.isfinite(corner)).tolist():
                constraints.append((which, axes[[axis]], corner[axis] - x[which, axis]))
        for level, on in zip(levels, self.on_level, strict=True):
            which = np.flatnonzero(on[self.vertices] & (is_free | (not level.is_polygon)))
            nearest = level.project(x[which], self.on_face[self.vertices[which]])
            normal = level.distance_and_normal(nearest)[1]
            constraints.append((which, normal, ((nearest - x[which]) * normal).sum(1)))
        return constraints

    def advanced(self, x: np.ndarray, levels: list[Level], corners: np.ndarray) -> np.ndarray:
        """The vertices x, moved with the least strain onto these levels, along which they may slide."""
        matrix, load, dims = self._stiffness(x), np.zeros(x.size), x.shape[1]
        stiffness = matrix.diagonal().reshape(x.shape).sum(1)
        for which, direction, distance in self._constraints(x, levels, corners):
            weight = np.sqrt(_PENALTY * stiffness[which])
            columns = (which[:, None] * dims + np.arange(dims)).ravel()
            entries = (weight[:, None] * direction).ravel()
            shape = len(which), len(load)
            rows = sparse.csr_array((entries, columns, dims * np.arange(len(which) + 1)), shape)
            matrix, load = matrix + rows.T @ rows, load + rows.T @ (weight * distance)
        return x + splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0).solve(load).reshape(x.shape)

    def settled(self, vertices: np.ndarray, levels: list[Level], corners: np.ndarray) -> np.ndarray:
        """Every node, from the vertices, and exactly on what it must stay on."""
        x, is_held = np.empty_like(self.x), self.on_face.copy()
        x[self.numbers] = self.between @ vertices[self.cells]
        x[self.on_face] = self.x[self.on_face].round()
        for corner, is_at in zip(corners, self.at_corner, strict=True):
            x[is_at] = np.where(np.isnan(corner), x[is_at], corner)
            is_held[is_at] = True
        for _ in range(4 if len(levels) > 1 else 1):  # a node may be on several
            for level, on in zip(levels, self.on_level, strict=True):
                x[on] = level.project(x[on], is_held[on])
        return x


class Morphing:
    """Carries meshes between the shape of one reference case and that of any other."""

    def __init__(self, guides: MeshGuides, reference: Case) -> None:
        self.guides, self.reference = guides, reference

    def _boxes(self, mesh: Boxes, start: Case, end: Case) -> Boxes:
        before, after = (fixed_lines(case, self.guides.in_space) for case in (start, end))
        if before is None or after is None or list(map(len, before)) != list(map(len, after)):
            raise CannotFollow
        lines = [np.interp(*each) for each in zip(mesh.lines, before, after, strict=True)]
        moved = Boxes(lines, end.contains)
        has_same_cells = np.array_equal(moved.index, mesh.index)
        if not has_same_cells or not self._same_sides(mesh, start, moved, end):
            raise CannotFollow
        return moved

    def _same_sides(self, mesh: Mesh, start: Case, moved: Mesh, end: Case) -> bool:
        """Whether each cell is still on its side of every level set, so that none have crossed."""
        before, after = (
            case.evaluate(self.guides.in_space, cells.geometry.mean(1)) > 0
            for case, cells in ((start, mesh), (end, moved))
        )
        return np.array_equal(before, after)

    def _simplices(self, mesh: Simplices, case: Case) -> Simplices:
        nodes = _Nodes(mesh)
        x = nodes.x[nodes.vertices]
        for share in np.sin(np.arange(1, _STAGES + 1) / _STAGES * np.pi / 2):
            on_the_way = Case(case.pde, mesh.case.params + share * (case.params - mesh.case.params))
            levels = [Level(expression, on_the_way) for expression in self.guides.in_space]
            if len(corners := polygon_corners(on_the_way)) != len(mesh.corners):
                raise CannotFollow
            x = nodes.advanced(x, levels, corners)
        x = nodes.settled(nodes.advanced(x, levels, corners), levels, corners)
        moved = mesh.moved(x[nodes.numbers], case, levels, lambda finer: self.to(finer, case))
        if not (moved.nodes(2).determinant / mesh.nodes(2).determinant > _FLATTEST).all():
            raise CannotFollow
        return moved

    def to(self, mesh: Mesh, case: Case) -> Mesh:
        """A mesh of the reference shape, moved to this case's."""
        moving = self.guides.parameters
        if np.array_equal(case.params[moving], self.reference.params[moving]):
            return mesh
        if isinstance(mesh, Boxes):
            return self._boxes(mesh, self.reference, case)
        if isinstance(mesh, PartMesh):
            return mesh.moved_to(case)
        assert isinstance(mesh, Simplices)
        try:
            return self._simplices(mesh, case)
        except (np.linalg.LinAlgError, RuntimeError):  # a cell has collapsed on the way
            raise CannotFollow from None

    def back(self, mesh: Mesh, case: Case) -> Mesh:
        """The inverse of `to`, also for a mesh that has been refined since."""
        if isinstance(mesh, Boxes) and self.guides.parameters:
            return self._boxes(mesh, case, self.reference)
        if isinstance(mesh, PartMesh):
            return mesh.moved_to(self.reference)
        return mesh.unmoved if isinstance(mesh, Simplices) else mesh
