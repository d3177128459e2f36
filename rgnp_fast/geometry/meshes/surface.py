"""A solid part's outside, as small flat triangles to draw."""

import numpy as np

from .curved import CurvedMesh

_ACROSS = 45  # triangles along the part's longest side, so that sorting them by depth hides what is behind
_MOST_PIECES = 24  # along one facet's edge


def _lattice(pieces: int) -> np.ndarray:
    """[pieces^2, 3, 3]: the barycentric corners of a triangle's equal parts."""
    up = [[(i, j), (i + 1, j), (i, j + 1)] for i in range(pieces) for j in range(pieces - i)]
    down = [
        [(i + 1, j + 1), (i, j + 1), (i + 1, j)]
        for i in range(pieces)
        for j in range(pieces - i - 1)
    ]
    steps = np.array(up + down) / pieces
    return np.concatenate([steps, 1 - steps.sum(2, keepdims=True)], 2)


def small_triangles(mesh: CurvedMesh, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their corners [T, 3, 3], and the outer facet of each, with the mesh's nodes where these are."""
    controls = (2 * nodes - nodes[mesh.ends].mean(1))[mesh.facet_nets]
    sizes = np.ptp(controls, axis=(1, 2)).max(1) / np.ptp(nodes, axis=0).max()
    counts, triangles, facets = np.ceil(_ACROSS * sizes).clip(1, _MOST_PIECES).astype(int), [], []
    for pieces in np.unique(counts):
        own, weights = np.flatnonzero(counts == pieces), _lattice(pieces)
        triangles.append(
            np.einsum("tci,tcj,fijd->ftcd", weights, weights, controls[own]).reshape(-1, 3, 3)
        )
        facets.append(own.repeat(len(weights)))
    return np.concatenate(triangles), np.concatenate(facets)


def patches(
    nodes: np.ndarray, nets: np.ndarray, across: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Curved triangles as small flat ones, about `across` of them along the part's longest side.

    Returns each point's curved triangle [N], its barycentric coordinates there [N, 3], and the small ones [T, 3].
    """
    sizes = np.ptp(nodes[nets], axis=(1, 2)).max(1) / np.ptp(nodes, axis=0).max()
    counts, found, first = np.ceil(across * sizes).clip(1, _MOST_PIECES).astype(int), [], 0
    for pieces in np.unique(counts):
        weights, corners = np.unique(
            _lattice(pieces).reshape(-1, 3).round(12), axis=0, return_inverse=True
        )
        own = np.flatnonzero(counts == pieces)
        starts = first + len(weights) * np.arange(len(own))
        found.append(
            (
                own.repeat(len(weights)),
                np.tile(weights, (len(own), 1)),
                (starts[:, None] + corners.ravel()).reshape(-1, 3),
            )
        )
        first += len(own) * len(weights)
    owners, points, triangles = map(np.concatenate, zip(*found, strict=True))
    return owners, points, triangles
