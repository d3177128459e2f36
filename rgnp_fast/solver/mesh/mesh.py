"""What every mesh offers: points in its cells and on its facets, and the basis functions there."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...geometry.elements import Shape
from ...symbolic.bisection import Features
from ...symbolic.graph import Expr
from ...symbolic.jets import Axes
from .factored import Factored, Shapes

# In three dimensions, one more degree is the cheapest way to gain up to this much accuracy.
GAIN_OF_A_DEGREE = 5.0
Kept = TypeVar("Kept")


class Facets(NamedTuple):
    """Some facets of a mesh."""

    cells: np.ndarray  # [F]: a cell that each belongs to
    local: np.ndarray  # [F]: which of that cell's facets it is

    def select(self, which: np.ndarray) -> "Facets":
        return Facets(self.cells[which], self.local[which])


class Sites:
    """Points `reference` [C or 1, Q, dims] in each of some cells [C].

    Args:
        picks: [C], which of a few sets of points each cell has, if `reference` is those sets.
    """

    def __init__(
        self,
        mesh: "Mesh",
        cells: np.ndarray,
        reference: np.ndarray,
        picks: np.ndarray | None = None,
    ) -> None:
        self.mesh, self.cells, self._sets, self._picks = mesh, cells, reference, picks
        self.reference = reference if picks is None else reference[picks]
        self.weights = np.ones((len(cells), reference.shape[1]))  # of a quadrature
        self.normal: np.ndarray | None = None  # [C, Q, dims], on facets
        self._values: dict[tuple[int, Axes], np.ndarray] = {}
        self._factored: dict[int, list[Factored]] = {}

    def _shapes(self, degree: int, axes: Axes) -> np.ndarray:
        """A derivative of the shape functions in the reference cell, [C or 1, Q, nodes]."""
        shapes = self.mesh.shape.values(degree, self._sets, axes)
        return shapes if self._picks is None else shapes[self._picks]

    def _map(self, axes: Axes) -> np.ndarray:
        """A derivative of the map from the reference cell, [C, Q, dims]."""
        shapes = self._shapes(self.mesh.geometry_degree, axes)
        nodes = self.mesh.geometry[self.cells]
        if len(shapes) == 1:  # one product for each axis, over all of the cells
            return (np.ascontiguousarray(nodes.transpose(2, 0, 1)) @ shapes[0].T).transpose(1, 2, 0)
        return shapes @ nodes

    @cached_property
    def x(self) -> np.ndarray:
        return self._map(())

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The derivative of the map from the reference cell, [C, Q, of x, by the reference coordinate]"""
        dims = self.mesh.shape.dims
        if not self.mesh.shape.is_simplex:
            return (self.mesh.sides[self.cells][:, :, None] * np.eye(dims))[:, None]
        columns = [self._map((axis,)).transpose(2, 0, 1) for axis in range(dims)]
        return np.array(columns).transpose(2, 3, 1, 0)

    @cached_property
    def _cofactors(self) -> np.ndarray:
        """[3, 3, C, Q], of the Jacobian in a solid. LAPACK is slow on so many small matrices."""
        m = self.jacobian.transpose(2, 3, 0, 1)
        cofactors = np.empty(m.shape)
        for i, j in np.ndindex(3, 3):
            cofactors[i, j] = m[i - 2, j - 2] * m[i - 1, j - 1] - m[i - 2, j - 1] * m[i - 1, j - 2]
        return cofactors

    @cached_property
    def determinant(self) -> np.ndarray:
        if self.mesh.shape.dims < 3:
            return np.linalg.det(self.jacobian)
        return np.einsum("cqj,jcq->cq", self.jacobian[:, :, 0], self._cofactors[0])

    @cached_property
    def inverse(self) -> np.ndarray:
        if self.mesh.shape.dims < 3:
            return np.linalg.inv(self.jacobian)
        with np.errstate(all="ignore"):
            return (self._cofactors / self.determinant).transpose(2, 3, 1, 0)

    def _on_simplex(self, degree: int, axes: Axes) -> np.ndarray:
        dims = range(self.mesh.shape.dims)
        if len(axes) == 1:
            slopes = np.stack([self._shapes(degree, (i,)) for i in dims], -2)
            if len(slopes) == 1:  # one product for each point, over all of the cells
                values = np.empty((*self.inverse.shape[:2], slopes.shape[3]))
                by_point = np.ascontiguousarray(self.inverse[..., axes[0]].swapaxes(0, 1))
                np.matmul(by_point, slopes[0], values.swapaxes(0, 1))
                return values
            return (self.inverse[..., None, :, axes[0]] @ slopes)[..., 0, :]
        if len(axes) > 2:
            raise ValueError("third derivatives need a mesh of boxes")
        total = np.zeros(())
        for i in dims:
            for j in dims:
                bend = self._map((i, j))
                second = self._shapes(degree, (i, j))
                second = second - sum(bend[..., k, None] * self.values(degree, (k,)) for k in dims)
                factor = self.inverse[..., i, axes[0]] * self.inverse[..., j, axes[1]]
                total = total + factor[..., None] * second
        return total

    def values(self, degree: int, axes: Axes = ()) -> np.ndarray:
        """The basis functions' derivatives along the mesh's axes: [C or 1, Q, nodes]."""
        if (degree, axes) not in self._values:
            if axes and self.mesh.shape.is_simplex:
                values = self._on_simplex(degree, axes)
            else:
                values = self._shapes(degree, axes)
                for axis in axes:
                    values = values / self.mesh.sides[self.cells, axis, None, None]
            self._values[degree, axes] = values
        return self._values[degree, axes]

    def shapes(self, degree: int, axes: Axes = ()) -> Shapes:
        """As `values`; but in a solid whose cells share their points, they are not written out."""
        if self.mesh.shape.dims < 3 or len(self.reference) >= len(self.cells) or len(axes) > 1:
            return self.values(degree, axes)
        if degree not in self._factored:
            tables = np.concatenate(
                [self._shapes(degree, slope) for slope in ((), (0,), (1,), (2,))]
            )
            factors = [{0: np.ones((1, 1))}] + [
                {
                    1 + i: self.inverse[..., i, a]
                    for i in range(3)
                    if self.mesh.shape.is_simplex or i == a
                }
                for a in range(3)
            ]
            self._factored[degree] = [Factored(tables, of_cells) for of_cells in factors]
        return self._factored[degree][1 + axes[0] if axes else 0]


def number_rows(keys: np.ndarray) -> np.ndarray:
    """Numbers rows of integers [..., K] from 0, so that equal rows share a number."""
    rows = keys.reshape(math.prod(keys.shape[:-1]), keys.shape[-1])
    numbers = np.zeros(len(rows), int)
    if rows.size:
        order = np.lexsort(rows.T[::-1])
        numbers[order[1:]] = (np.diff(rows[order], axis=0) != 0).any(1).cumsum()
    return numbers.reshape(keys.shape[:-1])


class Mesh(ABC):
    """Cells in unit coordinates, over the axes of space."""

    shape: Shape
    cells: np.ndarray  # [C, vertices of a cell]
    geometry: np.ndarray  # [C, nodes, dims]: where each cell's nodes of `geometry_degree` are
    geometry_degree: int = 1
    _kept: dict[Hashable, Any]

    def __len__(self) -> int:
        return len(self.cells)

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Something that follows from how the cells are joined. It is made once, wherever they are moved."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    @cached_property
    def sides(self) -> np.ndarray:
        """Each cell's extent along each axis, [C, dims]."""
        return np.ptp(self.geometry, axis=1)

    def numbering(self, degree: int) -> np.ndarray:
        """[C, nodes]: the number of each node, which neighbouring cells share."""
        return self.kept(degree, lambda: number_rows(self._node_names(degree)))

    @abstractmethod
    def _node_names(self, degree: int) -> np.ndarray:
        """[C, nodes, K]: integers that are the same for one node in every cell that has it."""

    @abstractmethod
    def locate(self, x: np.ndarray) -> Sites:
        """One site for each point of x [N, dims]."""

    @abstractmethod
    def refined(self, need: np.ndarray, excess: float) -> "Mesh":
        """The mesh, made finer where `need`, each cell's share of the squared error, is large. See `roughness`.

        The error is `excess` times what it should be.
        """

    @cached_property
    def regions(self) -> dict[Expr, np.ndarray]:
        """For each test that holds in whole cells, its value [C] in each."""
        return {}

    def joined(self, degree: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each contact: some nodes [K, n] on one side, each row with a cell [K] that it touches."""
        return []

    def roughness(self, degree: int, nodal: np.ndarray) -> np.ndarray:
        """[C, ways]: how much each way of refining a cell would help a field with values [C, nodes, K].

        The ways are the mesh's own, and `refined` takes the need in the same form.
        """
        return np.ones((len(self), 1))

    def is_smooth(self, need: np.ndarray, excess: float, is_singular: bool) -> bool:
        """Whether a higher degree would cut the error best. See `refined`.

        `is_singular`: most of it has spread from elsewhere, as from a singular point.
        """
        return False

    def misfit(self) -> np.ndarray:
        """[C]: the share of the domain that lies between each cell's facets and the true edges."""
        return np.zeros(len(self))

    @abstractmethod
    def resolving(self, features: Features) -> "Mesh":
        """The mesh with cells no longer than the features.

        One that is NaN along an axis runs the whole way.
        """

    @abstractmethod
    def halved(self) -> "Mesh":
        """The mesh, made finer everywhere."""

    @property
    def positions(self) -> np.ndarray:
        """[C, dims]: numbers that put the cells in order along each axis."""
        return self.geometry.mean(1)

    def facet_numbers(self) -> np.ndarray:
        """The number of each cell's facets, [C, facets of a cell], which neighbours share."""
        return number_rows(np.sort(self.cells[:, self.shape.facets[0]], 2))

    def between(self, side: np.ndarray) -> Facets:
        """The facets that part the cells on one side [C] from the others."""
        numbers = self.facet_numbers()
        parts = np.bincount(numbers[side].ravel(), minlength=numbers.max() + 1) == 1
        parts &= np.bincount(numbers.ravel()) == 2
        return Facets(*np.nonzero(parts[numbers] & side[:, None]))

    def nodes(self, degree: int) -> Sites:
        """The nodes of every cell."""
        return Sites(self, np.arange(len(self)), self.shape.nodes(degree)[None])

    def interior(self, order: int) -> Sites:
        points, weights = self.shape.quadrature(order)
        sites = Sites(self, np.arange(len(self)), points[None])
        sites.weights = weights * np.abs(sites.determinant)
        return sites

    @cached_property
    def facets(self) -> tuple[Facets, Facets]:
        """The facets on the boundary, and those between two cells."""
        if not self.shape.dims:
            return (none := Facets(np.zeros(0, int), np.zeros(0, int))), none
        numbers = self.facet_numbers()
        _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
        every = Facets(*np.divmod(first, numbers.shape[1]))
        return every.select(counts == 1), every.select(counts > 1)

    def _with_normals(
        self, facets: Facets, points: np.ndarray, weights: np.ndarray | float
    ) -> Sites:
        sites = Sites(self, facets.cells, points, facets.local)
        normal = (self.shape.facets[1][facets.local, None, None] @ sites.inverse)[..., 0, :]
        normal = np.broadcast_to(normal, sites.reference.shape)
        stretch = np.linalg.norm(normal, axis=-1)
        sites.normal = normal / stretch[..., None]
        sites.weights = weights * stretch * np.abs(sites.determinant)
        return sites

    def on(self, facets: Facets, order: int) -> Sites:
        """A quadrature over some facets."""
        return self._with_normals(facets, *self.shape.on_facets(order))

    def nodes_on(self, facets: Facets, degree: int) -> tuple[Sites, np.ndarray]:
        """The nodes on some facets, and their numbers [F, nodes on a facet]."""
        local = self.shape.facet_nodes(degree)
        numbers = self.numbering(degree)[facets.cells[:, None], local[facets.local]]
        return self._with_normals(facets, self.shape.nodes(degree)[local], 1.0), numbers


def worst(need: np.ndarray, share: float = 0.7, costs: np.ndarray | float = 1.0) -> np.ndarray:
    """Marks the cheapest entries that hold this share of the total (Dörfler's rule), and their equals."""
    worth = need / costs
    order = np.argsort(-worth, axis=None)
    return (
        worth
        >= 0.99 * worth.flat[order[np.searchsorted(need.flat[order].cumsum(), share * need.sum())]]
    )


def share_to_mark(excess: float) -> float:
    """For `worst`, in a solid. There a mesh that is finer than it need be costs more than a further round."""
    return float(np.clip(0.25 * excess or 1, 0.4, 0.7))
