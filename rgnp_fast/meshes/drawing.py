"""From what a file holds to a `CurvedMesh`: checks it, mends it, and keeps its names."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..errors import ProblemError, warn
from .cell_kinds import KINDS, Simplices, edges_of, simplices_of
from .curved import CurvedMesh, by_nearness, nets_of, numbered, outer_facets

MOST_CELLS = 5_000_000
_SAME = 1e-9  # of the part's size: nodes this close together are one
_FLATTEST = 1e-12  # of a cell's longest edge cubed, or squared: the least volume
_ON_SEAM = 1e-3  # of a facet's size: another that faces it from this close is across a seam
_MOST_NAMES = 1000


@dataclass
class Drawing:
    """A mesh as a file has it, without the cells of lower dimension but for their names."""

    source: str  # for messages
    points: np.ndarray  # [N, 2 or 3]
    blocks: list[tuple[str, np.ndarray]]  # a kind of cell, and the nodes of each
    regions: dict[str, np.ndarray] = field(
        default_factory=dict
    )  # over the cells of all blocks in turn
    facets: dict[str, list[np.ndarray]] = field(default_factory=dict)  # blocks of their corners
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    volume: float = 0.0  # of the solids that it was made from, if it was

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
    if (extents[dims:] > _SAME * extents.max()).any():
        drawing.refuse(
            "it is a surface in space, with no cells inside it. A flat part must lie in a plane of one z"
        )
    found = np.full((len(points), dims), np.nan)
    found[used] = points[used, :dims]
    return found


def _merged(points: np.ndarray) -> np.ndarray:
    """For each point, the first that is at the same place."""
    used, found = np.flatnonzero(~np.isnan(points[:, 0])), np.arange(len(points))
    distances, nearest = KDTree(points[used]).query(
        points[used], 3, distance_upper_bound=_SAME * np.ptp(points[used], axis=0).max()
    )
    rows, columns = np.nonzero(np.isfinite(distances))
    pairs = sparse.coo_array((np.ones(len(rows)), (rows, nearest[rows, columns])), (len(used),) * 2)
    groups = connected_components(pairs, False)[1]
    found[used] = used[np.unique(groups, return_index=True)[1]][groups]
    return found


def _check_volumes(drawing: Drawing, corners: np.ndarray) -> None:
    sides = corners[:, 1:] - corners[:, :1]
    sizes = np.abs(sides).max((1, 2)) ** sides.shape[1]
    if (is_flat := np.abs(np.linalg.det(sides)) <= _FLATTEST * sizes).any():
        place = ", ".join(f"{value:g}" for value in corners[is_flat.argmax()].mean(0))
        drawing.refuse(
            f"the cell at ({place}) has no {'area' if sides.shape[1] == 2 else 'volume'}"
        )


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
    if (
        is_seam := (is_against & ((normals[near] * normals[:, None]).sum(2) < -0.999)).any(1)
    ).any():
        place = ", ".join(f"{value:g}" for value in centres[is_seam.argmax()])
        warn(
            f"{drawing.source}: a seam is left open at ({place}), where cells touch but share no nodes. "
            "Nothing crosses it"
        )


def _named_facets(
    drawing: Drawing, mesh: CurvedMesh, vertex_of: np.ndarray
) -> dict[str, np.ndarray]:
    """Which outer facets each name has. One that lies wholly inside the part has none."""
    outer, found = mesh.facet_nets.diagonal(0, 1, 2), dict[str, np.ndarray]()

    def vertices(nodes: np.ndarray) -> np.ndarray:
        return np.where(
            (nodes >= 0) & (nodes < len(vertex_of)),
            vertex_of[nodes.clip(0, len(vertex_of) - 1)],
            -1,
        )

    for name, nodes in drawing.node_sets.items():
        found[name] = np.isin(outer, vertices(nodes)).min(1)
    for name, blocks in drawing.facets.items():
        # A quadrilateral has been split along one diagonal or the other.
        halves = [
            np.delete(block, k, 1) if block.shape[1] == 4 else block
            for block in map(vertices, blocks)
            for k in range(4 if block.shape[1] == 4 else 1)
        ]
        own = np.concatenate(halves)
        numbers = numbered(np.r_[outer, own[(own >= 0).all(1)]])
        found[name] = np.isin(numbers[: len(outer)], numbers[len(outer) :])
    return found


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
        own = simplices_of(KINDS[kind], first_of[cells], points)
        parts.append(own._replace(parents=own.parents + start))
        start += len(cells)
    parents, cells, middles = Simplices(*map(np.concatenate, zip(*parts, strict=True)))
    _check_volumes(drawing, points[cells])
    # Gmsh writes a cell once for each group that it is in.
    _, kept, same = np.unique(numbered(cells), return_index=True, return_inverse=True)
    kept = kept[by_nearness(points[cells[kept]].mean(1))]
    used, cells = np.unique(cells[kept], return_inverse=True)
    nets = nets_of(cells := cells.reshape(len(kept), -1))
    nodes = np.empty((nets.max() + 1, dims))
    nodes[: len(used)], nodes[nets[:, *edges_of(dims).T]] = points[used], middles[kept]
    mesh, vertex_of = CurvedMesh(nodes, nets, outer_facets(cells)), np.full(len(points), -1)
    if len(mesh.outer) <= dims:
        drawing.refuse("its cells overlap, so that it has no outside")
    vertex_of[used] = np.arange(len(used))
    regions = {
        n: (np.bincount(same, mask[parents]) > 0)[same[kept]] for n, mask in drawing.regions.items()
    }
    _take_names(mesh, "region", regions, taken)
    _take_names(mesh, "boundary", _named_facets(drawing, mesh, vertex_of[first_of]), taken)
    _warn_of_open_seams(drawing, mesh)
    mesh.nodes *= scale
    return mesh
