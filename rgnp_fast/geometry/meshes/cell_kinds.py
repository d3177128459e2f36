"""Splits cells of any usual kind into curved triangles or tetrahedra that fit together."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..elements import ShapeTable

_COMPARED = 256  # cells from which the order of a block's nodes is found


class CellKind(NamedTuple):
    """A reference cell, with its nodes in the order of VTK and meshio."""

    corners: list[tuple[float, ...]]
    faces: list[tuple[int, ...]]  # each with its corners in order; a flat cell is its own one face
    further: list[tuple[int, ...]]  # the corners that each further node lies between
    powers: list[tuple[int, ...]]  # of the monomials in its map

    @property
    def dims(self) -> int:
        return len(self.corners[0])

    @property
    def nodes(self) -> int:
        return len(self.corners) + len(self.further)

    def weights_at(self, points: np.ndarray) -> np.ndarray:
        """[..., nodes]: the shape functions at reference points [..., dims]."""
        corners, powers = np.array(self.corners), np.array(self.powers)
        nodes = np.array([*corners, *(corners[list(between)].mean(0) for between in self.further)])
        return ShapeTable.through(powers, nodes).values(points, (), powers.max())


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
    triples: list[tuple[int, ...]] = list(itertools.combinations(range(4), 3))
    tetra = CellKind([*((*c, 0) for c in three), (0, 0, 1)], triples, [], simplex(1, 3))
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
    slopes = [(*pair, 4) for pair in _ring(0, 1, 2, 3)]
    pyramid = CellKind([*brick.corners[:5]], [(0, 1, 2, 3), *slopes], [], [])  # see `_AS_BRICK`
    pyramid_edges = [*_ring(0, 1, 2, 3), *((i, 4) for i in range(4))]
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
        "pyramid": pyramid,
        "pyramid13": pyramid._replace(further=pyramid_edges),
        "pyramid14": pyramid._replace(further=[*pyramid_edges, (0, 1, 2, 3)]),
    }


KINDS = _kinds()
# A pyramid is a hexahedron whose top has shrunk to a point. The node in its base is not used.
_AS_BRICK = {"pyramid": ("hexahedron", [0, 1, 2, 3, 4, 4, 4, 4])}
_AS_BRICK["pyramid13"] = _AS_BRICK["pyramid14"] = (
    "hexahedron20",
    [*_AS_BRICK["pyramid"][1], 5, 6, 7, 8, 4, 4, 4, 4, 9, 10, 11, 12],
)
_LOWER_DIMS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2, "pixel": 2}


def family_of(kind: str) -> str:
    """A kind of cell, whatever its order."""
    return kind.rstrip("0123456789")


def dims_of(kind: str) -> int:
    """Of any kind that meshio names."""
    return _LOWER_DIMS.get(family_of(kind), 3)


def kind_with(dims: int, nodes: int) -> str | None:
    return next((n for n, kind in KINDS.items() if (kind.dims, kind.nodes) == (dims, nodes)), None)


def in_order(kind: CellKind, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Cells [C, nodes] with the nodes beyond their corners in VTK's order, whichever order they came in.

    Formats differ in that, and so do the programs that write one format. Each node goes where it is nearest.
    """
    if not kind.further:
        return cells
    nodes, first = points[cells[:: 1 + len(cells) // _COMPARED]], len(kind.corners)
    places = np.stack([nodes[:, list(between)].mean(1) for between in kind.further], 1)
    squares = np.square(places[:, :, None] - nodes[:, None, first:]).sum(3)
    costs = (squares / (squares.max((1, 2), keepdims=True) + 1e-300)).sum(0)
    order = linear_sum_assignment(costs - 1e-9 * np.eye(len(costs)))[1]
    return cells[:, np.r_[:first, first + order]]


class Simplices(NamedTuple):
    """Triangles or tetrahedra, as a file's cells were split."""

    parents: np.ndarray  # [S]: which of those cells each is from
    vertices: np.ndarray  # [S, dims + 1]
    middles: np.ndarray  # [S, edges, coordinates]: of the edges, in the order of `edges_of`
    senses: np.ndarray  # [S]: the sign of its volume in the reference cell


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


def _shortest_edges(kind: CellKind, cells: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The corners [S, edges, 2] at the ends of edges, in cells [S, corners] where one node is several corners."""
    corners = np.array(kind.corners)
    is_end = cells[:, None, None] == np.take_along_axis(cells[:, None], ends, 2)[..., None]
    lengths = np.abs(corners[:, None] - corners).sum(2)
    lengths = np.where(is_end[:, :, 0, :, None] & is_end[:, :, 1, None], lengths, np.inf)
    return np.stack(np.divmod(lengths.reshape(*ends.shape[:2], -1).argmin(2), len(corners)), 2)


def _repeats(rows: np.ndarray) -> np.ndarray:
    return (np.diff(np.sort(rows, 1)) == 0).any(1)


def simplices_of(name: str, cells: np.ndarray, points: np.ndarray) -> Simplices:
    """For cells [C, nodes] of one kind, which number these points. A cell may be collapsed."""
    cells = in_order(KINDS[name], cells, points)
    name, nodes = _AS_BRICK.get(name, (name, slice(None)))
    kind, cells = KINDS[name], cells[:, nodes]
    corners, (first, second) = np.array(kind.corners), edges_of(kind.dims).T
    if len(kind.powers) == kind.dims + 1:
        middles = (points[cells[:, first]] + points[cells[:, second]]) / 2
        return Simplices(np.arange(len(cells)), cells, middles, np.ones(len(cells)))
    parents, local = _split(kind, cells[:, : len(corners)])
    vertices = np.take_along_axis(cells[parents], local, 1)
    ends = local[:, edges_of(kind.dims)]
    if (is_collapsed := _repeats(cells[:, : len(corners)])[parents]).any():
        collapsed = cells[parents[is_collapsed], : len(corners)]
        ends[is_collapsed] = _shortest_edges(kind, collapsed, ends[is_collapsed])
        # A cell with no volume at all keeps its simplices, for which it is refused.
        is_kept = ~_repeats(vertices)
        is_kept |= np.bincount(parents, is_kept)[parents] == 0
        parents, local, vertices, ends = (
            part[is_kept] for part in (parents, local, vertices, ends)
        )
    between = kind.weights_at((corners[:, None] + corners) / 2)
    middles = between[ends[..., 0], ends[..., 1]] @ points[cells[parents]]
    senses = np.sign(determinants(corners[local[:, 1:]] - corners[local[:, :1]]))
    return Simplices(parents, vertices, middles, senses)


def determinants(rows: np.ndarray) -> np.ndarray:
    """Of matrices [..., 2, 2] or [..., 3, 3]. LAPACK is slow on so many small ones."""
    m = np.moveaxis(rows, (-2, -1), (0, 1))
    if len(m) == 2:
        return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    minors = (m[1, j - 2] * m[2, j - 1] - m[1, j - 1] * m[2, j - 2] for j in range(3))
    return sum((m[0, j] * minor for j, minor in enumerate(minors)), np.zeros(()))
