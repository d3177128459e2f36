"""From what a file holds to a `CurvedMesh`: checks it, mends it, and keeps its names."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...errors import ProblemError, warn
from .cell_kinds import KINDS, Simplices, determinants, edges_of, in_order, simplices_of
from .curved import CurvedMesh, by_nearness, facet_numbers, nets_of, numbered, outer_facets
from .jacobians import folded, overlapping, unfolded, volumes

MOST_CELLS, MOST_BYTES = 5_000_000, 1 << 30
SAME = 1e-9  # of the part's size: nodes this close together are one
_FLATTEST = 1e-12  # of a cell's longest edge cubed, or squared: the least volume
_ON_SEAM = 1e-3  # of a facet's size: another that faces it from this close is across a seam
_MOST_NAMES = 1000
_FEW_OFF_PLANE = 3, 0.1  # nodes, and their share of all, that a flat part may have beside its plane
_MOST_MENDED = 1e-3  # of the volume: what straightening the edges of folded cells may change


class Faces(NamedTuple):
    """Which face of a CAD file each of some triangles lies in."""

    corners: np.ndarray  # [F, 3]
    numbers: np.ndarray  # [F], from 1


@dataclass
class Drawing:
    """A mesh as a file has it, without the cells of lower dimension but for their names."""

    source: str  # for messages
    points: np.ndarray  # [N, 2 or 3]
    blocks: list[tuple[str, np.ndarray]]  # a kind of cell, and the nodes of each
    regions: dict[str, np.ndarray] = field(default_factory=dict)  # masks over all cells in turn
    facets: dict[str, list[np.ndarray]] = field(default_factory=dict)  # blocks of their corners
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    volume: float = 0.0  # of the solids that it was made from, if it was
    faces: Faces | None = None

    @property
    def is_from_cad(self) -> bool:
        return self.volume > 0

    def refuse(self, reason: str) -> NoReturn:
        raise ProblemError(f"{self.source}: {reason}")


def _flattened(drawing: Drawing, dims: int) -> np.ndarray:
    points = np.asarray(drawing.points, float)
    used = np.unique(np.concatenate([cells.ravel() for _, cells in drawing.blocks]))
    if used[0] < 0 or used[-1] >= len(points) or points.ndim != 2 or points.shape[1] < dims:
        drawing.refuse("a cell names a node that is not there; the file may be truncated")
    if not (np.abs(points[used]) < 1e30).all():
        drawing.refuse("a node's coordinates are not finite")
    extents = np.ptp(points[used], axis=0)
    if (extents[dims:] > SAME * extents.max()).any():
        drawing.refuse(
            "it is a surface in space, with no cells inside it. A flat part must lie in a plane of one z"
        )
    is_off_plane = (np.abs(points[:, dims:] - points[used[0], dims:]) > SAME * extents.max()).any(1)
    if is_off_plane.sum() > max(_FEW_OFF_PLANE[0], _FEW_OFF_PLANE[1] * len(points)):
        drawing.refuse(
            f"its cells are flat, but {is_off_plane.sum():,} of its {len(points):,} nodes are not in their "
            "plane. It seems to be a solid whose cells were not saved"
        )
    flat = np.full((len(points), dims), np.nan)
    flat[used] = points[used, :dims]
    return flat


def _merged(points: np.ndarray) -> np.ndarray:
    """For each point, the first that is at the same place."""
    used, first_of = np.flatnonzero(~np.isnan(points[:, 0])), np.arange(len(points))
    distances, nearest = KDTree(points[used]).query(
        points[used], 3, distance_upper_bound=SAME * np.ptp(points[used], axis=0).max()
    )
    rows, columns = np.nonzero(np.isfinite(distances))
    pairs = sparse.coo_array((np.ones(len(rows)), (rows, nearest[rows, columns])), (len(used),) * 2)
    groups = connected_components(pairs, False)[1]
    first_of[used] = used[np.unique(groups, return_index=True)[1]][groups]
    return first_of


def _place(corners: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:g}" for value in corners.mean(0).round(14) + 0) + ")"


def _check_volumes(drawing: Drawing, corners: np.ndarray, simplices: Simplices) -> None:
    """A cell may be numbered either way round, but all of it the same way."""
    sides = corners[:, 1:] - corners[:, :1]
    sizes, signed = np.abs(sides).max((1, 2)) ** sides.shape[1], determinants(sides)
    if (is_flat := np.abs(signed) <= _FLATTEST * sizes).any():
        what = "area" if sides.shape[1] == 2 else "volume"
        drawing.refuse(f"the cell at {_place(corners[is_flat.argmax()])} has no {what}")
    signed = signed * simplices.senses
    is_twisted = signed * np.bincount(simplices.parents, signed)[simplices.parents] <= 0
    if is_twisted.any():
        drawing.refuse(
            f"the cell at {_place(corners[is_twisted.argmax()])} is twisted or folded: its Jacobian "
            "changes sign. Its corners may be in the wrong order"
        )


def _mend_folds(drawing: Drawing, mesh: CurvedMesh) -> None:
    """A mesher may curve a thin cell's edge too far. That is undone, if the shape hardly changes."""
    if not (is_folded := folded(mesh.nodes, mesh.nets)).any():
        return
    nodes, place = unfolded(mesh), _place(mesh.nodes[mesh.cells[is_folded.argmax()]])
    before, after = volumes(mesh.nodes, mesh.nets), volumes(nodes, mesh.nets)
    if not drawing.is_from_cad:  # there, the change counts in the mesh's misfit
        if np.abs(after - before).sum() > _MOST_MENDED * after.sum():
            drawing.refuse(
                f"the curved cell at {place} is folded: its Jacobian changes sign. A node on one of its "
                "edges is out of place"
            )
        warn(
            f"{drawing.source}: {is_folded.sum():,} curved cell(s) were folded, as at {place}, so their "
            "edges were made straighter"
        )
    mesh.nodes = nodes


def _warn_of_open_seams(drawing: Drawing, mesh: CurvedMesh) -> None:
    """Outer facets that lie against each other, from cells on either side, but share no nodes."""
    corners = mesh.nodes[mesh.facet_nets.diagonal(0, 1, 2)]
    centres, sides = corners.mean(1), corners[:, 1:] - corners[:, :1]
    normals = np.cross(sides[:, 0], sides[:, 1]) if mesh.dims == 3 else sides[:, 0, ::-1] * [1, -1]
    outwards = centres - mesh.nodes[mesh.cells[mesh.outer[:, 0], mesh.outer[:, 1]]]
    normals *= (np.sign((normals * outwards).sum(1)) / np.linalg.norm(normals, axis=1))[:, None]
    near = KDTree(centres).query(centres, min(4, len(centres)))[1]
    gaps, size = centres[near] - centres[:, None], np.abs(sides).max((1, 2))[:, None]
    is_against = (np.abs((gaps * normals[:, None]).sum(2)) < _ON_SEAM * size) & (
        np.abs(gaps).max(2) < size / 2
    )
    is_seam = (is_against & ((normals[near] * normals[:, None]).sum(2) < -0.999)).any(1)
    if is_seam.any():
        place = ", ".join(f"{value:g}" for value in centres[is_seam.argmax()])
        warn(
            f"{drawing.source}: a seam is left open at ({place}), where cells touch but share no nodes. "
            "Nothing crosses it"
        )


def _faces_among(
    nodes: np.ndarray, drawing: Drawing, first_of: np.ndarray, is_outer: np.ndarray
) -> list[np.ndarray]:
    """Blocks of the corners of the faces that a set of nodes has whole, in the cells that touch the outside."""
    is_member, faces = np.zeros(len(first_of), bool), []
    is_member[first_of[nodes[(nodes >= 0) & (nodes < len(first_of))]]] = True
    starts = np.cumsum([len(cells) for _, cells in drawing.blocks])[:-1]
    for (name, cells), is_own in zip(drawing.blocks, np.split(is_outer, starts), strict=True):
        kind, cells = KINDS[name], cells[is_own]
        has = (
            is_member[first_of[in_order(kind, cells, drawing.points)]] if len(cells) else cells > 0
        )
        first, ring = len(kind.corners), kind.faces[0]
        # At an edge of the part, a face that is not meant can have all of its corners in the set.
        further = kind.further if has[:, first:].any() else []
        for face in kind.faces if kind.dims == 3 else zip(ring, np.roll(ring, -1), strict=True):
            on_edges = [
                first + k
                for k, ends in enumerate(further)
                if len(ends) == 2 and set(ends) <= set(face)
            ]
            faces.append(cells[has[:, [*face, *on_edges]].all(1)][:, list(face)])
    return faces


def _named_facets(
    drawing: Drawing, mesh: CurvedMesh, vertex_of: np.ndarray
) -> dict[str, np.ndarray]:
    """Which outer facets each name has. One that lies wholly inside the part has none."""
    outer, masks = mesh.facet_nets.diagonal(0, 1, 2), dict[str, np.ndarray]()

    def vertices(nodes: np.ndarray) -> np.ndarray:
        is_there = (nodes >= 0) & (nodes < len(vertex_of))
        return np.where(is_there, vertex_of[nodes.clip(0, len(vertex_of) - 1)], -1)

    for name, blocks in drawing.facets.items():
        # A quadrilateral has been split along one diagonal or the other.
        halves = [
            np.delete(block, k, 1) if block.shape[1] == 4 else block
            for block in map(vertices, blocks)
            for k in range(4 if block.shape[1] == 4 else 1)
        ]
        named = np.concatenate([outer[:0], *halves])
        numbers = numbered(np.r_[outer, named[(named >= 0).all(1)]])
        masks[name] = np.isin(numbers[: len(outer)], numbers[len(outer) :])
    return masks


def _face_numbers(faces: Faces, mesh: CurvedMesh, vertex_of: np.ndarray) -> np.ndarray:
    """That of each outer facet."""
    outer = mesh.facet_nets.diagonal(0, 1, 2)
    keys = numbered(np.r_[outer, vertex_of[faces.corners].clip(0)])
    by_key = np.zeros(keys.max() + 1, int)
    by_key[keys[len(outer) :]] = faces.numbers
    return by_key[keys[: len(outer)]]


def _take_names(
    mesh: CurvedMesh, kind: str, masks: dict[str, np.ndarray], taken: Collection[str]
) -> None:
    """Gives each a name that a problem can write, and that nothing else has."""
    for written, mask in masks.items():
        if not mask.any():
            mesh.inner += [written] * (kind == "boundary")
            continue
        name = re.sub(r"\W", "_", written.strip())
        name = name if name.isidentifier() else f"{kind}_{re.sub(r'[^0-9A-Za-z_]', '_', name)}"
        while name in taken or name in mesh.regions or name in mesh.boundaries:
            name += f"_{kind}"
        (mesh.regions if kind == "region" else mesh.boundaries)[name] = mask
        mesh.renamed |= {name: written} if name != written else {}


def curved_mesh(drawing: Drawing, scale: float, taken: Collection[str]) -> CurvedMesh:
    """`taken` are names that the problem uses for something else."""
    if (count := sum(len(cells) for _, cells in drawing.blocks)) > MOST_CELLS:
        drawing.refuse(f"it has {count:,} cells; the limit is {MOST_CELLS:,}")
    if not count:
        drawing.refuse("it has no triangles, quadrilaterals, tetrahedra, hexahedra or wedges")
    if len(drawing.regions) + len(drawing.facets) + len(drawing.node_sets) > _MOST_NAMES:
        drawing.refuse(f"it has more names than the limit of {_MOST_NAMES:,}")
    dims = KINDS[drawing.blocks[0][0]].dims
    first_of = _merged(points := _flattened(drawing, dims))
    parts, start = [], 0
    for kind, cells in drawing.blocks:
        split = simplices_of(kind, first_of[cells], points)
        parts.append(split._replace(parents=split.parents + start))
        start += len(cells)
    parents, cells, middles, _ = simplices = Simplices(
        *map(np.concatenate, zip(*parts, strict=True))
    )
    _check_volumes(drawing, points[cells], simplices)
    # Gmsh writes a cell once for each group that it is in.
    _, kept, same = np.unique(numbered(cells), return_index=True, return_inverse=True)
    kept = kept[by_nearness(points[cells[kept]].mean(1))]
    used, cells = np.unique(cells[kept], return_inverse=True)
    nets = nets_of(cells := cells.reshape(len(kept), -1))
    nodes = np.empty((nets.max() + 1, dims))
    nodes[: len(used)], nodes[nets[:, *edges_of(dims).T]] = points[used], middles[kept]
    facets = facet_numbers(cells)
    if len(tangled := overlapping(nodes, cells, facets)):
        drawing.refuse(
            f"its cells overlap at {_place(nodes[cells[tangled[0]]])}, where one is inside out or lies in another"
        )
    mesh, vertex_of = CurvedMesh(nodes, nets, outer_facets(facets)), np.full(len(points), -1)
    if any(len(KINDS[kind].powers) != dims + 1 for kind, _ in drawing.blocks):
        _mend_folds(drawing, mesh)
    vertex_of[used] = np.arange(len(used))
    is_outer = np.bincount(parents[kept[mesh.outer[:, 0]]], minlength=count) > 0
    for name, members in drawing.node_sets.items():
        drawing.facets[name] = _faces_among(members, drawing, first_of, is_outer)
    regions = {
        n: (np.bincount(same, mask[parents]) > 0)[same[kept]] for n, mask in drawing.regions.items()
    }
    _take_names(mesh, "region", regions, taken)
    _take_names(mesh, "boundary", _named_facets(drawing, mesh, vertex_of[first_of]), taken)
    if drawing.faces is not None:
        mesh.cad_faces = _face_numbers(drawing.faces, mesh, vertex_of[first_of])
    _warn_of_open_seams(drawing, mesh)
    mesh.nodes *= scale
    return mesh
