"""`CurvedMesh`: a part's triangles or tetrahedra, with its named regions and boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .cell_kinds import edges_of

_MASKS = "regions", "boundaries", "contacts"


def by_nearness(centres: np.ndarray) -> np.ndarray:
    """An order of points in which each aligned run of 2^k of them lies together, as `ops.locate` needs."""
    size = 1 << (len(centres) - 1).bit_length()
    count = len(centres)
    order, at = np.arange(count), np.ascontiguousarray(centres.T)
    while size > 2:
        starts, keys = np.arange(0, count, size), np.full(-(-count // size) * size, np.inf)
        widths = np.maximum.reduceat(at, starts, 1) - np.minimum.reduceat(at, starts, 1)
        keys[:count] = at.take(widths.argmax(0).repeat(size)[:count] * count + np.arange(count))
        halved = (keys.reshape(-1, size).argpartition(size // 2, 1) + starts[:, None]).ravel()
        halved, size = halved[halved < count], size // 2  # the last run may be short
        order, at = order[halved], at.take(halved, 1)
    return order


def numbered(rows: np.ndarray) -> np.ndarray:
    """Numbers sets of vertices [N, K] from 0, so that equal sets share a number."""
    rows, numbers = np.sort(rows, 1).astype(np.int64), np.zeros(len(rows), np.int64)
    size = int(rows.max(initial=0)) + 1
    for column in rows.T:
        if (int(numbers.max(initial=0)) + 1) * size >= 1 << 63:
            numbers = np.unique(numbers, return_inverse=True)[1]
        numbers = numbers * size + column
    return np.unique(numbers, return_inverse=True)[1]


def facets_of(dims: int) -> np.ndarray:
    """[dims + 1, dims]: the vertices of the facet that is opposite each vertex."""
    return np.array([np.delete(np.arange(dims + 1), k) for k in range(dims + 1)])


def facet_numbers(cells: np.ndarray) -> np.ndarray:
    """[C, dims + 1]: a number for the facet opposite each vertex, which the cells on either side share."""
    dims = cells.shape[1] - 1
    return numbered(cells[:, facets_of(dims)].reshape(-1, dims)).reshape(cells.shape)


def outer_facets(numbers: np.ndarray) -> np.ndarray:
    """[F, 2]: each facet that only one cell has, as that cell and its vertex opposite. It takes `facet_numbers`."""
    return np.argwhere(np.bincount(numbers.ravel())[numbers] == 1)


def nets_of(cells: np.ndarray) -> np.ndarray:
    """[C, dims + 1, dims + 1]: the node between each pair of a cell's vertices, numbered after those."""
    first, second = edges_of(cells.shape[1] - 1).T
    edges = numbered(np.stack([cells[:, first].ravel(), cells[:, second].ravel()], 1))
    nets = np.repeat(cells[:, :, None], cells.shape[1], 2).astype(np.int32)
    nets[:, first, second] = nets[:, second, first] = (
        cells.max() + 1 + edges.reshape(len(cells), -1)
    )
    return nets


def control_points(places: np.ndarray, nets: np.ndarray) -> np.ndarray:
    """[N, dims]: the Bezier points that `ops.locate` takes, from the `places` [C, K, K, dims] of the nets' nodes."""
    corners = places.diagonal(0, 1, 2).swapaxes(1, 2)
    controls = np.zeros((nets.max() + 1, places.shape[-1]))
    controls[nets] = 2 * places - (corners[:, :, None] + corners[:, None]) / 2
    return controls


@dataclass(eq=False)
class CurvedMesh:
    """Simplices of degree two, in the order of `by_nearness`.

    Attributes:
        contacts: under "K 0" and "K 1", the outer facets on either side of contact number K.
        renamed: for each name that could not be written in a problem, what the file has.
        inner: the names of facets that are all inside the part, and so are of no use.
        misfit: the relative difference of its volume from a CAD file's. No refinement removes that.
        cad_faces: the number in that file of the face that each outer facet lies in, or 0. It is not stored.
    """

    nodes: np.ndarray  # [N, dims]: the vertices, and then the middles of the edges
    nets: np.ndarray  # see `nets_of`
    outer: np.ndarray  # see `outer_facets`
    regions: dict[str, np.ndarray] = field(default_factory=dict)  # which cells each has, [C]
    boundaries: dict[str, np.ndarray] = field(default_factory=dict)  # which outer facets, [F]
    contacts: dict[str, np.ndarray] = field(default_factory=dict)
    renamed: dict[str, str] = field(default_factory=dict)
    inner: list[str] = field(default_factory=list)
    misfit: float = 0.0
    cad_faces: np.ndarray | None = None

    @property
    def dims(self) -> int:
        return self.nodes.shape[1]

    @cached_property
    def cells(self) -> np.ndarray:
        """Their vertices, [C, dims + 1]."""
        return np.ascontiguousarray(self.nets.diagonal(0, 1, 2))

    @cached_property
    def ends(self) -> np.ndarray:
        """[N, 2]: the vertices that each node lies between."""
        ends = np.repeat(np.arange(len(self.nodes))[:, None], 2, 1)
        for i, j in edges_of(self.dims):
            ends[self.nets[:, i, j]] = self.cells[:, [i, j]]
        return ends

    @cached_property
    def facet_nets(self) -> np.ndarray:
        """As `nets`, for the outer facets: [F, dims, dims]."""
        corners = facets_of(self.dims)[self.outer[:, 1]]
        return self.nets[self.outer[:, :1, None], corners[:, :, None], corners[:, None]]

    @property
    def is_open(self) -> np.ndarray:
        """Which outer facets are the part's outside, and so in no contact."""
        return ~np.any([np.zeros(len(self.outer), bool), *self.contacts.values()], 0)

    @property
    def extent(self) -> str:
        ends = zip("xyz", self.nodes.min(0), self.nodes.max(0), strict=False)
        return "The part has " + ", ".join(
            f"{c} from {low:.6g} to {high:.6g}" for c, low, high in ends
        )

    @property
    def pieces(self) -> int:
        """How many separate bodies it has."""
        graph = sparse.coo_array((np.ones(len(self.ends)), self.ends.T), (len(self.nodes),) * 2)
        return len(np.unique(connected_components(graph, False)[1][self.cells[:, 0]]))

    def arrays(self) -> dict[str, np.ndarray]:
        """What `restore` needs."""
        arrays = {"nodes": self.nodes, "nets": self.nets, "outer": self.outer}
        arrays["misfit"] = np.array([self.misfit], np.float32)
        return arrays | {
            f"{kind}.{n}": mask for kind in _MASKS for n, mask in getattr(self, kind).items()
        }

    def has_all_of(self, other: "CurvedMesh") -> bool:
        """Whether it has the other's cells and names, in any order. It may have further names."""
        ours, theirs = self._by_name(), other._by_name()
        return all(
            name in ours and np.array_equal(ours[name], corners) for name, corners in theirs.items()
        )

    def _by_name(self) -> dict[str, np.ndarray]:
        """The corners of the cells or facets under each name, in an order that depends on nothing else."""
        facets = self.facet_nets.diagonal(0, 1, 2)
        named = {"": self.cells} | {name: self.cells[mask] for name, mask in self.regions.items()}
        named |= {name: facets[mask] for name, mask in self.boundaries.items()}
        rows = {
            name: np.sort(self.nodes[corners], 1).reshape(len(corners), -1)
            for name, corners in named.items()
        }
        return {name: table[np.lexsort(table.T)] for name, table in rows.items()}

    @classmethod
    def restore(cls, arrays: Mapping[str, np.ndarray]) -> "CurvedMesh":
        mesh = cls(
            arrays["nodes"], arrays["nets"], arrays["outer"], misfit=float(arrays["misfit"][0])
        )
        for key, mask in arrays.items():
            if (kind := key.partition(".")[0]) in _MASKS:
                getattr(mesh, kind)[key.removeprefix(f"{kind}.")] = mask
        return mesh
