"""The sizes of a mesh's cells and facets, and of what its names stand for."""

from collections.abc import Iterator

import numpy as np

from ..elements import gauss_rule
from .curved import CurvedMesh
from .faces import listed_faces

GAUSS_ORDERS = {1: 9, 2: 6, 3: 4}  # by the dimension of a cell or a facet


def sizes_of(mesh: CurvedMesh) -> list[np.ndarray]:
    """The volume or the area of each cell, and then the area or the length of each outer facet."""
    controls, both = 2 * mesh.nodes - mesh.nodes[mesh.ends].mean(1), []
    for nets in (controls[mesh.nets], controls[mesh.facet_nets]):
        sizes, dims = np.zeros(len(nets)), nets.shape[1] - 1
        for point, weight in zip(*gauss_rule(dims, GAUSS_ORDERS[dims]), strict=True):
            rows = point @ nets
            tangents = 2 * (rows[:, 1:] - rows[:, :1])
            sizes += weight * np.linalg.det(tangents @ tangents.swapaxes(1, 2)).clip(0) ** 0.5
        both.append(sizes)
    return both


def described(mesh: CurvedMesh) -> Iterator[str]:
    """Its names and its faces, each with its size in the file."""
    pieces = f", in {mesh.pieces} separate pieces" * (mesh.pieces > 1 and not mesh.contacts)
    yield f"{len(mesh.cells):,} {('triangles', 'tetrahedra')[mesh.dims - 2]}{pieces}. {mesh.extent}"
    (of_cells, of_facets), measures = sizes_of(mesh), ("length", "area", "volume")
    yield f"all of it: {measures[mesh.dims - 1]} {of_cells.sum():.6g}"
    for kind, masks, sizes, measure in (
        ("region", mesh.regions, of_cells, measures[mesh.dims - 1]),
        ("boundary", mesh.boundaries, of_facets, measures[mesh.dims - 2]),
    ):
        for name, mask in masks.items():
            written = f"; the file calls it {mesh.renamed[name]!r}" if name in mesh.renamed else ""
            yield f"{kind} {name}: {measure} {sizes[mask].sum():.6g}{written}"
    for face in listed_faces(mesh, of_facets):
        yield f"{face.name}: {face.description}"
    yield from (f"{name!r} lies inside the part, and so is no boundary" for name in mesh.inner)
    if mesh.misfit > 1e-6:
        yield f"its volume is {mesh.misfit:.1e} off the CAD file's, and no error is taken to be less"
