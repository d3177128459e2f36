"""Nested dissection: an order in which to eliminate a mesh's unknowns, and what that will cost."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..assembly.unknowns import Unknowns
from ..mesh.mesh import Mesh

# Dissection stops at pieces of about this many cells.
_LEAF = 2
# A piece with more cells than this may be cut unevenly, by up to so many thousandths, where that is shorter.
_EVEN_BELOW, _UNEVEN = 96, 300
# METIS tries this many cuts of such a piece.
_TRIES = 3
# A piece with no more unknowns than this is eliminated as one front.
_LEAF_UNKNOWNS = 128
_BITS = 52  # of a cell's code, all of which a float holds


class Ordering(NamedTuple):
    """The unknowns between two halves of a piece come after those within them."""

    order: np.ndarray  # the unknowns, in turn
    fronts: np.ndarray  # for each of those, the number of the set that it is eliminated with

    def only(self, is_kept: np.ndarray) -> "Ordering":
        """That of some of the unknowns."""
        kept = is_kept[self.order]
        return Ordering(self.order[kept], np.unique(self.fronts[kept], return_inverse=True)[1])


class Fill(NamedTuple):
    """The size of some LU factors. Cholesky's are half of that."""

    entries: int
    products: float  # the multiplications that they take


def _neighbours(mesh: Mesh) -> sparse.csr_array:
    """The cells that share a facet, or that a contact joins."""
    facets = mesh.facet_numbers()
    cells = np.arange(len(mesh)).repeat(facets.shape[1])
    has = sparse.csr_array((np.ones(facets.size), (cells, facets.ravel())))
    graph = has @ has.T
    for nodes, others in mesh.joined(1):
        owners = np.zeros(mesh.numbering(1).max() + 1, int)
        owners[mesh.numbering(1)] = np.arange(len(mesh))[:, None]
        pairs = sparse.csr_array((np.ones(len(others)), (owners[nodes[:, 0]], others)), graph.shape)
        graph = graph + pairs + pairs.T
    graph.setdiag(0)
    graph.eliminate_zeros()
    return graph


def _parts(graph: sparse.csr_array, count: int, **options: int) -> np.ndarray:
    """The part of each vertex, by METIS. Its numbers follow the halvings."""
    import pymetis

    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    cut = pymetis.part_graph(count, adjacency, recursive=True, options=pymetis.Options(**options))
    return np.asarray(cut.vertex_part, np.int64)


def _halvings(mesh: Mesh) -> np.ndarray:
    """A code for each cell, with one bit for the side that it is on in each halving, from the highest bit down."""
    code = np.zeros(len(mesh), np.int64)
    waiting = [(np.arange(len(mesh)), _neighbours(mesh), _BITS)]
    while waiting:
        cells, graph, bits = waiting.pop()
        levels = min(int(np.log2(max(len(cells) / _LEAF, 1))), bits)
        if len(cells) <= _EVEN_BELOW or levels == bits:
            code[cells] |= _parts(graph, 1 << levels) << (bits - levels) if levels else 0
            continue
        sides = _parts(graph, 2, ufactor=_UNEVEN, ncuts=_TRIES)
        code[cells] |= sides << (bits - 1)
        halves = (np.flatnonzero(sides == side) for side in (0, 1))
        waiting += [(cells[half], graph[half][:, half], bits - 1) for half in halves]
    return code


def dissection(unknowns: Unknowns) -> Ordering | None:
    """The cells are halved again and again. None on a line, where SuperLU's own order is as good."""
    mesh, key = unknowns.mesh, ("ordering", unknowns.size, *unknowns.degrees)
    return None if mesh.shape.dims < 2 else mesh.kept(key, lambda: _dissection(unknowns))


def _merged(heights: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each unknown, the height of the largest piece around it that is small enough to be one front."""
    keys, pieces, counts = np.unique(64 * ends + heights, return_inverse=True, return_counts=True)
    (ends, heights), merged = np.divmod(keys, 64), keys % 64
    for level in range(1, _BITS + 1):
        around = np.unique(ends >> level, return_inverse=True)[1]
        totals = np.bincount(around, counts * (heights <= level))
        merged[(heights <= level) & (totals[around] <= _LEAF_UNKNOWNS)] = level
    return merged[pieces]


def _dissection(unknowns: Unknowns) -> Ordering:
    mesh, nodal = unknowns.mesh, slice(unknowns.starts[-1])
    code = mesh.kept("halvings", lambda: _halvings(mesh))
    low, high = np.full(unknowns.size, code.max()), np.zeros(unknowns.size, np.int64)
    for start, degree in zip(unknowns.starts, unknowns.degrees, strict=False):
        nodes = mesh.numbering(degree)
        np.minimum.at(low, start + nodes.ravel(), code.repeat(nodes.shape[1]))
        np.maximum.at(high, start + nodes.ravel(), code.repeat(nodes.shape[1]))
    for nodes, cells in mesh.joined(unknowns.degree):
        np.minimum.at(low, nodes, code[cells, None])
        np.maximum.at(high, nodes, code[cells, None])
    low[nodal.stop :], high[nodal.stop :] = code.min(), code.max()  # these may touch any cell
    height = np.frexp(low ^ high)[1].astype(np.int64)  # of the smallest piece that holds it
    ends = high | ((1 << height) - 1)
    late = np.zeros(unknowns.size, int)  # these have no diagonal until the others have gone
    for f in unknowns.form.multipliers:
        late[unknowns.of_field(f)] = 1
    late[nodal.stop :] = 2
    # Within a front, what one smaller piece touches stands together, so that it is added in long runs.
    order, merged = np.lexsort((high, low, late, height, ends)), _merged(height, ends)
    keys = ((high | ((1 << merged) - 1)) * 64 + merged)[order]
    return Ordering(order, np.r_[0, (np.diff(keys) != 0).cumsum()])


def fill(unknowns: Unknowns) -> Fill:
    """At most, without assembling anything."""
    return unknowns.mesh.kept(("fill", *unknowns.degrees), lambda: _fill(unknowns))


def _fill(unknowns: Unknowns) -> Fill:
    ordering = dissection(unknowns)
    assert ordering is not None
    rank, mesh = np.argsort(ordering.order), unknowns.mesh
    dofs = (s + mesh.numbering(d) for s, d in zip(unknowns.starts, unknowns.degrees, strict=False))
    cells = rank[np.concatenate(list(dofs), 1)]
    ends = np.searchsorted(ordering.fronts, np.arange(ordering.fronts[-1] + 1), "right")
    by_first = np.argsort(firsts := cells.min(1))
    waiting = [
        [some.ravel()]
        for some in np.split(cells[by_first], np.searchsorted(firsts[by_first], ends))
    ]
    entries, products = 0, 0.0
    for parts, end in zip(waiting, ends, strict=False):
        every = merged_sets(parts)
        if len(later := every[every >= end]):
            waiting[ordering.fronts[later[0]]].append(later)
        entries += len(every) ** 2 - len(later) ** 2
        products += (len(every) ** 3 - len(later) ** 3) / 3
        parts.clear()
    return Fill(entries, products)


def merged_sets(parts: list[np.ndarray]) -> np.ndarray:
    """The integers in any of these, in order. `np.unique` takes several times as long."""
    every = np.concatenate(parts)
    every.sort()
    return every[np.concatenate([[True], every[1:] != every[:-1]])] if len(every) else every
