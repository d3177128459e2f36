"""The Jacobians of curved simplices: which cells are folded or overlap, and how to unfold or turn them.

Nets are as `curved.nets_of` gives them.
"""

import itertools

import numpy as np

from ..elements import lattice
from .cell_kinds import determinants, edges_of
from .curved import CurvedMesh, facets_of

_STEPS = 4  # along a cell's edge, between the points at which its Jacobian is looked at
_LEAST = 1e-9  # of the straight cell's Jacobian; a quarter-point cell has none at its tip
_SLIGHT = 0.03  # of a cell's least height: an edge that bows by less cannot fold it
_KEPT, _ROUNDS = 0.7, 40  # of an edge's bow, in each round of unfolding
_AT_ONCE = 1 << 14  # cells


def _jacobians(nodes: np.ndarray, nets: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The determinants [C, Q] at barycentric points [Q, dims + 1]."""
    pieces = [np.zeros((0, len(points)))]
    for first in range(0, len(nets), _AT_ONCE):
        net = nodes[nets[first : first + _AT_ONCE]]
        corners = np.moveaxis(net.diagonal(0, 1, 2), 2, 1)
        controls = 2 * net - (corners[:, :, None] + corners[:, None]) / 2
        rows = (points @ controls.reshape(*net.shape[:2], -1)).reshape(len(net), -1, *net.shape[2:])
        pieces.append(determinants(2 * (rows[:, :, 1:] - rows[:, :, :1])))
    return np.concatenate(pieces)


def at_nodes(nodes: np.ndarray, nets: np.ndarray) -> np.ndarray:
    """The determinant at each vertex of each cell, [C, dims + 1]."""
    return _jacobians(nodes, nets, np.eye(nets.shape[1]))


def _straight(nodes: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return determinants(nodes[cells[:, 1:]] - nodes[cells[:, :1]])


def volumes(nodes: np.ndarray, nets: np.ndarray) -> np.ndarray:
    """Roughly those of the cells, up to a common factor. Where one is folded, that part counts against it."""
    signs = np.sign(_straight(nodes, nets.diagonal(0, 1, 2)))
    return signs * _jacobians(nodes, nets, lattice(nodes.shape[1], _STEPS)).mean(1)


def folded(nodes: np.ndarray, nets: np.ndarray) -> np.ndarray:
    """[C]: whether a cell's Jacobian anywhere has another sign than that of the straight cell."""
    cells = nets.diagonal(0, 1, 2)
    dims = nodes.shape[1]
    (first, second) = edges_of(nodes.shape[1]).T
    straight, start, end = _straight(nodes, cells), nodes[cells[:, first]], nodes[cells[:, second]]
    height = np.abs(straight) / np.linalg.norm(end - start, axis=2).max(1) ** (dims - 1)
    bow = np.linalg.norm(nodes[nets[:, first, second]] - (start + end) / 2, axis=2).max(1)
    is_folded = bow > _SLIGHT * height
    ratios = _jacobians(nodes, nets[is_folded], lattice(dims, _STEPS)) / straight[is_folded, None]
    is_folded[is_folded] = ratios.min(1) < -_LEAST
    return is_folded


def unfolded(mesh: CurvedMesh) -> np.ndarray:
    """The mesh's nodes, with the edges of folded cells made just straight enough."""
    nodes, chords, nets = mesh.nodes.copy(), mesh.nodes[mesh.ends].mean(1), mesh.nets
    for _ in range(_ROUNDS):
        if not len(moved := np.unique(nets[folded(nodes, nets)])):
            break
        nodes[moved] = chords[moved] + _KEPT * (nodes[moved] - chords[moved])
        nets = mesh.nets[np.isin(mesh.nets, moved[moved > mesh.cells.max()]).any((1, 2))]
    return nodes


def overlapping(nodes: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The cells that lie on the same side of a facet as their neighbour. `facets` are their `facet_numbers`."""
    dims, signs = nodes.shape[1], np.sign(_straight(nodes, cells)).astype(np.int8)
    sides = np.empty(cells.shape, np.int8)
    for opposite, facet in enumerate(facets_of(dims)):
        swaps = sum(cells[:, a] > cells[:, b] for a, b in itertools.combinations(facet, 2))
        sides[:, opposite] = signs * (1 - 2 * ((swaps + opposite) % 2))
    counts, balance = np.bincount(facets.ravel()), np.bincount(facets.ravel(), sides.ravel())
    return np.flatnonzero(((counts > 2) | (np.abs(balance) > 1))[facets].any(1))


def turned_outwards(nodes: np.ndarray, nets: np.ndarray) -> np.ndarray:
    """The same cells, each numbered so that its volume is positive."""
    swap = np.r_[1, 0, 2 : nets.shape[1]]
    is_inside_out = _straight(nodes, nets.diagonal(0, 1, 2)) < 0
    return np.where(is_inside_out[:, None, None], nets[:, swap][:, :, swap], nets)
