"""Splits cells of any usual kind into curved triangles or tetrahedra that fit together."""

import itertools
from typing import NamedTuple

import numpy as np


class CellKind(NamedTuple):
    """A reference cell, with its nodes in the order of VTK and meshio."""

    corners: list[tuple[float, ...]]
    faces: list[tuple[int, ...]]  # each with its corners in order; a flat cell is its own one face
    further: list[tuple[int, ...]]  # the corners that each further node lies between
    powers: list[tuple[int, ...]]  # of the monomials in its map

    @property
    def dims(self) -> int:
        return len(self.corners[0])

    def weights_at(self, points: np.ndarray) -> np.ndarray:
        """[..., nodes]: the shape functions at reference points [..., dims]."""
        corners, powers = np.array(self.corners), np.array(self.powers)
        nodes = np.array([*corners, *(corners[list(own)].mean(0) for own in self.further)])
        return (points[..., None, :] ** powers).prod(-1) @ np.linalg.inv(
            (nodes[:, None] ** powers).prod(-1)
        )


def _ring(*corners: int) -> list[tuple[int, ...]]:
    return list(zip(corners, (*corners[1:], corners[0]), strict=True))


def _kinds() -> dict[str, CellKind]:
    def up_to(degree: int, dims: int) -> list[tuple[int, ...]]:
        return list(itertools.product(range(degree + 1), repeat=dims))

    def simplex(degree: int, dims: int) -> list[tuple[int, ...]]:
        return [p for p in up_to(degree, dims) if sum(p) <= degree]

    def serendipity(dims: int) -> list[tuple[int, ...]]:
        return [p for p in up_to(2, dims) if p.count(2) < 2]

    def prism(across: int, along: int) -> list[tuple[int, ...]]:
        return [(*p, k) for p in simplex(across, 2) for k in range(along + 1)]

    three, four = [(0.0, 0.0), (1, 0), (0, 1)], [(0.0, 0.0), (1, 0), (1, 1), (0, 1)]
    triangle = CellKind([*three], [(0, 1, 2)], [], simplex(1, 2))
    quad = CellKind([*four], [(0, 1, 2, 3)], [], up_to(1, 2))
    tetra = CellKind(
        [*((*c, 0) for c in three), (0, 0, 1)],
        list(itertools.combinations(range(4), 3)),
        [],
        simplex(1, 3),
    )
    sides: list[tuple[int, ...]] = [
        (0, 3, 7, 4),
        (1, 2, 6, 5),
        (0, 1, 5, 4),
        (3, 2, 6, 7),
        (0, 1, 2, 3),
        (4, 5, 6, 7),
    ]
    brick = CellKind([(*c, z) for z in (0, 1) for c in four], sides, [], up_to(1, 3))
    brick_edges = [*_ring(0, 1, 2, 3), *_ring(4, 5, 6, 7), *((i, i + 4) for i in range(4))]
    walls: list[tuple[int, ...]] = [(0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)]
    wedge = CellKind(
        [(*c, z) for z in (0, 1) for c in three], [*walls, (0, 1, 2), (3, 4, 5)], [], prism(1, 1)
    )
    wedge_edges = [*_ring(0, 1, 2), *_ring(3, 4, 5), *((i, i + 3) for i in range(3))]
    return {
        "triangle": triangle,
        "triangle6": triangle._replace(further=_ring(0, 1, 2), powers=simplex(2, 2)),
        "quad": quad,
        "quad8": quad._replace(further=_ring(0, 1, 2, 3), powers=serendipity(2)),
        "quad9": quad._replace(further=[*_ring(0, 1, 2, 3), (0, 1, 2, 3)], powers=up_to(2, 2)),
        "tetra": tetra,
        "tetra10": tetra._replace(
            further=[*_ring(0, 1, 2), (0, 3), (1, 3), (2, 3)], powers=simplex(2, 3)
        ),
        "hexahedron": brick,
        "hexahedron20": brick._replace(further=brick_edges, powers=serendipity(3)),
        "hexahedron27": brick._replace(
            further=[*brick_edges, *sides, tuple(range(8))], powers=up_to(2, 3)
        ),
        "wedge": wedge,
        "wedge15": wedge._replace(further=wedge_edges, powers=list({*prism(2, 1), *prism(1, 2)})),
        "wedge18": wedge._replace(further=[*wedge_edges, *walls], powers=prism(2, 2)),
    }


KINDS = _kinds()


class Simplices(NamedTuple):
    """Triangles or tetrahedra, as a file's cells were split."""

    parents: np.ndarray  # [S]: which of those cells each is from
    vertices: np.ndarray  # [S, dims + 1]
    middles: np.ndarray  # [S, edges, coordinates]: of the edges, in the order of `edges_of`


def edges_of(dims: int) -> np.ndarray:
    """[edges, 2]: the pairs of a simplex's vertices."""
    return np.array(list(itertools.combinations(range(dims + 1), 2)))


def _split(kind: CellKind, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each simplex's cell [S], and which corners of that cell it has [S, dims + 1].

    Every face and cell is a fan from its corner of the lowest number, so that neighbours agree.
    """
    every, apex = np.arange(len(corners)), corners.argmin(1)
    cells, local = [], []
    for face in map(np.array, kind.faces):
        turned = face[(corners[:, face].argmin(1)[:, None] + np.arange(len(face))) % len(face)]
        is_far = np.ones(len(corners), bool) if kind.dims == 2 else turned[:, 0] != apex
        for k in range(1, len(face) - 1):
            fan = turned[:, [0, k, k + 1]]
            cells.append(every[is_far])
            local.append((fan if kind.dims == 2 else np.c_[apex, fan])[is_far])
    return np.concatenate(cells), np.concatenate(local)


def simplices_of(kind: CellKind, cells: np.ndarray, points: np.ndarray) -> Simplices:
    """For cells [C, nodes] of one kind, which number these points."""
    corners = np.array(kind.corners)
    parents, local = _split(kind, cells[:, : len(corners)])
    ends = local[:, edges_of(kind.dims)]
    vertices = np.take_along_axis(cells[parents], local, 1)
    if len(kind.powers) == kind.dims + 1:
        first, second = edges_of(kind.dims).T
        return Simplices(
            parents, vertices, (points[vertices[:, first]] + points[vertices[:, second]]) / 2
        )
    between = kind.weights_at((corners[:, None] + corners) / 2)
    return Simplices(
        parents, vertices, between[ends[..., 0], ends[..., 1]] @ points[cells[parents]]
    )
