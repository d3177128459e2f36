"""Parts a mesh where two regions touch, so that a field can jump there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .curved import CurvedMesh, facet_numbers, facets_of, nets_of, outer_facets


def parted(mesh: CurvedMesh, pairs: Sequence[tuple[str, str]]) -> CurvedMesh:
    """The mesh with its own nodes on either side of each pair's border. See `CurvedMesh.contacts`."""
    of_facet, corners = facets_of(mesh.dims), mesh.dims + 1
    numbers = facet_numbers(mesh.cells).ravel()
    order = numbers.argsort()
    is_shared = np.diff(numbers[order]) == 0
    # A facet is numbered as cell * corners + the opposite corner.
    sides = np.stack([order[:-1][is_shared], order[1:][is_shared]])
    sides = np.c_[sides, sides[::-1]]
    touching = [
        mesh.regions[a][sides[0] // corners] & mesh.regions[b][sides[1] // corners]
        for a, b in pairs
    ]
    is_contact = np.isin(sides, sides[:, np.any(touching, 0)]).any(0)
    # A cell's corner stays one with its neighbour's if a facet that is no contact joins them.
    cells, opposite = np.divmod(sides[:, ~is_contact], corners)
    slots = cells[..., None] * corners + of_facet[opposite]
    slots = np.take_along_axis(slots, mesh.cells.ravel()[slots].argsort(2), 2).reshape(2, -1)
    links = sparse.coo_array((np.ones(slots.shape[1]), slots), (mesh.cells.size,) * 2)
    vertices = connected_components(links, False)[1].reshape(mesh.cells.shape)
    nets, outer = nets_of(vertices), outer_facets(facet_numbers(vertices))
    nodes = np.empty((nets.max() + 1, mesh.dims))
    nodes[nets] = mesh.nodes[mesh.nets]
    before, after = mesh.outer @ [corners, 1], outer @ [corners, 1]
    boundaries = {name: np.isin(after, before[mask]) for name, mask in mesh.boundaries.items()}
    contacts = {
        f"{number} {side}": np.isin(after, sides[side, is_touching])
        for number, is_touching in enumerate(touching)
        for side in (0, 1)
    }
    apart = replace(
        mesh, nodes=nodes, nets=nets, outer=outer, boundaries=boundaries, contacts=contacts
    )
    if mesh.cad_faces is not None:
        by_facet = np.zeros(mesh.cells.size, int)
        by_facet[before] = mesh.cad_faces
        apart.cad_faces = by_facet[after]
    return apart
