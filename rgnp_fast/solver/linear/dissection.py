"""Nested dissection: an order in which to eliminate a mesh's unknowns, and what that will cost."""

from typing import NamedTuple

import numpy as np

from ..assembly.unknowns import Unknowns
from ..mesh.mesh import Mesh

# Dissection stops at pieces of this many cells.
_LEAF = 2
# A piece with no more unknowns than this is eliminated as one front.
_LEAF_UNKNOWNS = 200
# By the dimension: the shares of a piece's cells at which a cut is tried.
_SHARES = {2: (0.5,), 3: (0.5, 0.44, 0.56, 0.38, 0.62)}


class Ordering(NamedTuple):
    """The unknowns between two halves of a piece come after those within them."""

    order: np.ndarray  # the unknowns, in turn
    fronts: np.ndarray  # for each of those, the number of the set that it is eliminated with


def _halvings(mesh: Mesh) -> np.ndarray:
    """A code for each cell, with one bit for the side that it is on in each halving."""
    centres, code = mesh.positions, np.zeros(len(mesh), np.int64)
    vertices, shares = mesh.cells.max() + 1, _SHARES[mesh.shape.dims]
    for _ in range(int(np.log2(max(len(mesh) / _LEAF, 1))) + 2):
        _, group, counts = np.unique(code, return_inverse=True, return_counts=True)
        first, best, upper = counts.cumsum() - counts, np.full(len(counts), np.inf), 0 * code
        keys, corners = np.unique(group[:, None] * vertices + mesh.cells, return_inverse=True)
        corners, around = corners.reshape(mesh.cells.shape), np.bincount(corners.ravel())
        for column in centres.T:
            ranked = column[np.lexsort((column, group))]
            for wanted in shares:
                above = column >= ranked[first + (wanted * counts).astype(int)][group]
                held = np.bincount(corners[above].ravel(), minlength=len(keys))
                shared = np.bincount(keys // vertices, (held > 0) & (held < around))
                share = np.bincount(group, above) / counts
                with np.errstate(all="ignore"):
                    cost = (shared + 0.1) / (share * (1 - share))
                upper, best = np.where((cost < best)[group], above, upper), np.minimum(cost, best)
        code = 2 * code + upper
    return code


def dissection(unknowns: Unknowns) -> Ordering | None:
    """The cells are halved again and again. None on a line, where SuperLU's own order is as good."""
    mesh, key = unknowns.mesh, ("ordering", unknowns.size, *unknowns.degrees)
    return None if mesh.shape.dims < 2 else mesh.kept(key, lambda: _dissection(unknowns))


def _dissection(unknowns: Unknowns) -> Ordering:
    mesh, nodal = unknowns.mesh, slice(unknowns.starts[-1])
    code = mesh.kept("halvings", lambda: _halvings(mesh))
    low, high = np.full(unknowns.size, code.max()), np.zeros(unknowns.size, np.int64)
    for start, degree in zip(unknowns.starts, unknowns.degrees, strict=False):
        np.minimum.at(low, start + mesh.numbering(degree), code[:, None])
        np.maximum.at(high, start + mesh.numbering(degree), code[:, None])
    for nodes, cells in mesh.joined(unknowns.degree):
        np.minimum.at(low, nodes, code[cells, None])
        np.maximum.at(high, nodes, code[cells, None])
    low[nodal.stop :], high[nodal.stop :] = code.min(), code.max()  # these may touch any cell
    height = np.frexp(low ^ high)[1].astype(np.int64)  # of the smallest piece that holds it
    merged = height.copy()
    for level in range(1, int(height.max()) + 1):
        is_within = height <= level
        counts = np.bincount(high[is_within] >> level, minlength=(code.max() >> level) + 1)
        merged[is_within & (counts[high >> level] <= _LEAF_UNKNOWNS)] = level
    late = np.zeros(unknowns.size, int)  # these have no diagonal until the others have gone
    for f in unknowns.form.multipliers:
        late[unknowns.of_field(f)] = 1
    late[nodal.stop :] = 2
    order = np.lexsort((late, height, high | ((1 << height) - 1)))
    keys = ((high | ((1 << merged) - 1)) * 64 + merged)[order]
    return Ordering(order, np.r_[0, (np.diff(keys) != 0).cumsum()])


def fill(unknowns: Unknowns) -> int:
    """The number of entries in the LU factors, at most, without assembling anything."""
    return unknowns.mesh.kept(("fill", *unknowns.degrees), lambda: _fill(unknowns))


def _fill(unknowns: Unknowns) -> int:
    ordering = dissection(unknowns)
    assert ordering is not None
    rank, mesh = np.argsort(ordering.order), unknowns.mesh
    dofs = (s + mesh.numbering(d) for s, d in zip(unknowns.starts, unknowns.degrees, strict=False))
    cells = rank[np.concatenate(list(dofs), 1)]
    ends = np.searchsorted(ordering.fronts, np.arange(ordering.fronts[-1] + 1), "right")
    waiting: list[list[np.ndarray]] = [[] for _ in ends]
    for cell, front in zip(cells, ordering.fronts[cells.min(1)], strict=True):
        waiting[front].append(cell)
    total, is_used = 0, np.zeros(len(rank), bool)
    for parts, end in zip(waiting, ends, strict=True):
        for part in parts:
            is_used[part] = True
        every = np.flatnonzero(is_used)
        is_used[every] = False
        if len(later := every[every >= end]):
            waiting[ordering.fronts[later[0]]].append(later)
        total += len(every) ** 2 - len(later) ** 2
    return total
