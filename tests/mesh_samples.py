"""Meshes that the tests write, of shapes whose sizes and solutions are known."""

import itertools

import meshio
import numpy as np

from rgnp_fast import Problem
from rgnp_fast.geometry.meshes.cell_kinds import KINDS
from rgnp_fast.geometry.meshes.measures import sizes_of
from rgnp_fast.problem.problem import pde_of

KEYS = {"fields": ["T"], "equations": ["laplacian(T) = 1"]}
# VTK's cells, from the corners of a lattice's boxes in the order of itertools.product.
SPLITS = {
    "triangle": [[0, 2, 3], [0, 1, 3]],
    "quad": [[0, 2, 3, 1]],
    "tetra": [[0, a, a + b, 7] for a, b in itertools.permutations((1, 2, 4), 2)],
    "hexahedron": [[0, 4, 6, 2, 1, 5, 7, 3]],
    "wedge": [[0, 4, 6, 1, 5, 7], [0, 6, 2, 1, 7, 3]],
}


def lattice(kind, counts, shape=lambda *x: x):
    """Points and cells: the unit box in equal parts, taken through `shape`. Each cell has its own nodes."""
    boxes = np.array(list(itertools.product(*map(range, counts))))
    corners = boxes[:, None] + np.array(list(itertools.product((0, 1), repeat=len(counts))))
    corners = corners[:, SPLITS[kind.rstrip("0123456789")]].reshape(
        -1, len(KINDS[kind].corners), len(counts)
    )
    further = [corners[:, own].mean(1, keepdims=True) for own in KINDS[kind].further]
    nodes = np.concatenate([corners, *further], 1) / counts
    points = np.stack(shape(*nodes.reshape(-1, len(counts)).T), 1)
    return points, np.arange(len(points)).reshape(len(nodes), -1)


def ring(s, a, *z):
    """A quarter of a tube, of radii 1 and 2."""
    return (1 + s) * np.cos(np.pi / 2 * a), (1 + s) * np.sin(np.pi / 2 * a), *z


def written(path, kind, counts, shape=lambda *x: x, **options):
    points, cells = lattice(kind, counts, shape)
    meshio.write(
        path,
        meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - len(counts)))), [(kind, cells)]),
        **options,
    )
    return str(path)


def mesh_of(path, **keys):
    return pde_of(Problem(geometry=path, **KEYS | keys)).domain.mesh


def sizes(mesh):
    """Of the whole, and of each name."""
    cells, facets = sizes_of(mesh)
    named = {name: cells[own].sum() for name, own in mesh.regions.items()}
    return (
        {"": cells.sum()}
        | named
        | {name: facets[own].sum() for name, own in mesh.boundaries.items()}
    )
