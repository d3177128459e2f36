"""A solid part's outside, as small flat triangles to draw."""

import numpy as np

from .curved import CurvedMesh

_ACROSS = 45  # triangles along the part's longest side, so that sorting them by depth hides what is behind
_MOST_PIECES = 24  # along one facet's edge


def _lattice(pieces: int) -> np.ndarray:
    """[pieces^2, 3, 3]: the barycentric corners of a triangle's equal parts."""
    up = [[(i, j), (i + 1, j), (i, j + 1)] for i in range(pieces) for j in range(pieces - i)]
    inner = [(i, j) for i in range(pieces) for j in range(pieces - i - 1)]
    down = [[(i + 1, j + 1), (i, j + 1), (i + 1, j)] for i, j in inner]
    steps = np.array(up + down) / pieces
    return np.concatenate([steps, 1 - steps.sum(2, keepdims=True)], 2)


def flattened(
    mesh: CurvedMesh, nodes: np.ndarray, nets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some facets as points [N, 3] and small triangles [T, 3], with the facet of each of those [T]."""
    controls = (2 * nodes - nodes[mesh.ends].mean(1))[nets]
    facets, weights, triangles = patches(nodes, nets, _ACROSS)
    points = np.einsum("ni,nj,nijd->nd", weights, weights, controls[facets])
    return points, triangles, facets[triangles[:, 0]]


def small_triangles(mesh: CurvedMesh, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their corners [T, 3, 3], and the outer facet of each, with the mesh's nodes where these are."""
    points, triangles, facets = flattened(mesh, nodes, mesh.facet_nets)
    return points[triangles], facets


def patches(
    nodes: np.ndarray, nets: np.ndarray, across: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Curved triangles as small flat ones, about `across` of them along the part's longest side.

    Returns each point's curved triangle [N], its barycentric coordinates there [N, 3], and the small ones [T, 3].
    """
    sizes = np.ptp(nodes[nets], axis=(1, 2)).max(1) / np.ptp(nodes, axis=0).max()
    counts, parts, first = np.ceil(across * sizes).clip(1, _MOST_PIECES).astype(int), [], 0
    for pieces in np.unique(counts):
        weights, corners = np.unique(
            _lattice(pieces).reshape(-1, 3).round(12), axis=0, return_inverse=True
        )
        alike = np.flatnonzero(counts == pieces)
        starts = first + len(weights) * np.arange(len(alike))
        triangles = (starts[:, None] + corners.ravel()).reshape(-1, 3)
        parts.append((alike.repeat(len(weights)), np.tile(weights, (len(alike), 1)), triangles))
        first += len(alike) * len(weights)
    owners, points, triangles = map(np.concatenate, zip(*parts, strict=True))
    return owners, points, triangles
