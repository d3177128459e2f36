"""A part's faces: those of its CAD file, or else the pieces of its outside between sharp edges."""

import itertools
import re
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .curved import CurvedMesh, numbered

FACE_NAME = re.compile(r"face_([1-9][0-9]{0,8})")
_SHARP = np.cos(np.radians(31))  # a polygon of twelve sides is still one face
_ROUNDED = 9  # digits, of the part's size, in which two places must differ
_CLOSER_LOOKS, _CANDIDATES = 24, 64  # in the search for a nearest facet


class Face(NamedTuple):
    """One face, as it is shown to a user."""

    name: str
    description: str
    facets: np.ndarray  # the numbers of its outer facets


def _controls(mesh: CurvedMesh) -> np.ndarray:
    """Those of the outer facets, [F, dims, dims, dims]."""
    return (2 * mesh.nodes - mesh.nodes[mesh.ends].mean(1))[mesh.facet_nets]


def _points(controls: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[F, Q, dims], at barycentric coordinates [F, Q, dims]."""
    return np.einsum("fqi,fqj,fijd->fqd", weights, weights, controls, optimize=True)


def centres(mesh: CurvedMesh) -> np.ndarray:
    """The middle of each outer facet, on its curved surface, [F, dims]."""
    return _controls(mesh).mean((1, 2))


def normals(mesh: CurvedMesh, weights: np.ndarray | None = None) -> np.ndarray:
    """Each outer facet's outward unit normal [F, dims], at these barycentric coordinates or else at its middle."""

    def across(rows: np.ndarray) -> np.ndarray:
        sides = rows[:, 1:] - rows[:, :1]
        return np.cross(*sides.swapaxes(0, 1)) if mesh.dims == 3 else sides[:, 0, ::-1] * [1, -1]

    corners = mesh.nodes[mesh.facet_nets.diagonal(0, 1, 2)]
    outwards = corners[:, 0] - mesh.nodes[mesh.cells[*mesh.outer.T]]
    signs = np.sign((across(corners) * outwards).sum(1))
    weights = np.full(mesh.dims, 1 / mesh.dims) if weights is None else weights
    normal = across(weights @ _controls(mesh))
    return normal * (signs / np.linalg.norm(normal, axis=1).clip(1e-300))[:, None]


def _between_sharp_edges(mesh: CurvedMesh) -> np.ndarray:
    """Faces are numbered by their centres, along x, then y, then z. So the order of a file's cells does not matter."""
    kept = np.flatnonzero(mesh.is_open)
    corners = mesh.facet_nets.diagonal(0, 1, 2)[kept]
    sides = list(itertools.combinations(range(mesh.dims), mesh.dims - 1))
    keys = numbered(np.concatenate([corners[:, side] for side in sides]))
    middles = (np.isin(np.arange(mesh.dims), side) / len(side) for side in sides)
    at_sides = np.concatenate([normals(mesh, middle)[kept] for middle in middles])
    order = keys.argsort()
    first, second = order[:-1], order[1:]
    is_shared = (keys[first] == keys[second]) & (np.bincount(keys)[keys[first]] == 2)
    is_smooth = is_shared & ((at_sides[first] * at_sides[second]).sum(1) > _SHARP)
    pairs = first[is_smooth] % len(kept), second[is_smooth] % len(kept)
    joined = sparse.coo_array((np.ones(is_smooth.sum()), pairs), (len(kept),) * 2)
    count, groups = connected_components(joined, False)
    unit = mesh.nodes[corners] / np.ptp(mesh.nodes, axis=0).max()
    low, high = np.full((count, mesh.dims), np.inf), np.full((count, mesh.dims), -np.inf)
    np.minimum.at(low, groups, unit.min(1))
    np.maximum.at(high, groups, unit.max(1))
    places = np.c_[low + high, high - low].round(_ROUNDED)  # of the box around each
    numbers = np.zeros(len(mesh.outer), int)
    numbers[kept] = 1 + np.lexsort(places.T[::-1]).argsort()[groups]
    return numbers


def face_numbers(mesh: CurvedMesh) -> np.ndarray:
    """The number of each outer facet's face, from 1. It is 0 in a contact."""
    return _between_sharp_edges(mesh) if mesh.cad_faces is None else mesh.cad_faces


def distances(mesh: CurvedMesh, point: np.ndarray) -> np.ndarray:
    """From a point to each outer facet, [F]. They are exact for the nearest, and too large for the others."""
    controls, dims = _controls(mesh), mesh.dims
    steps = np.array([s for s in itertools.product(range(-4, 5), repeat=dims) if not sum(s)]) / 4
    gaps = np.linalg.norm(centres(mesh) - point, axis=1)
    reach = np.linalg.norm(controls - centres(mesh)[:, None, None], axis=3).max((1, 2))
    at_least = gaps - reach
    near = np.argsort(at_least)[: max(_CANDIDATES, int((at_least <= gaps.min()).sum()))]
    best = np.full((len(near), 1, dims), 1 / dims)
    for look in range(_CLOSER_LOOKS):
        weights = (best + steps * 0.5**look).clip(0)
        weights /= weights.sum(2, keepdims=True)
        tried = np.linalg.norm(_points(controls[near], weights) - point, axis=2)
        best = np.take_along_axis(weights, tried.argmin(1)[:, None, None], 1)
        gaps[near] = tried.min(1)
    return gaps


def listed_faces(mesh: CurvedMesh, sizes: np.ndarray) -> list[Face]:
    """`sizes` are those of the outer facets."""
    numbers, places, faces = face_numbers(mesh), centres(mesh), []
    digits = 6 - int(np.ceil(np.log10(np.ptp(mesh.nodes, axis=0).max())))
    order = numbers.argsort(kind="stable")
    for facets in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        if not (number := numbers[facets[0]]):
            continue
        centre = np.average(places[facets], 0, sizes[facets]).round(digits - 1) + 0
        words = f"{('length', 'area')[mesh.dims - 2]} {sizes[facets].sum():.6g}, centre "
        words += f"({', '.join(f'{value:g}' for value in centre)})"
        if names := [name for name, mask in mesh.boundaries.items() if mask[facets].all()]:
            words += f", in {', '.join(n for n in names if n != f'face_{number}')}".removesuffix(
                ", in "
            )
        faces.append(Face(f"face_{number}", words, facets))
    return faces
