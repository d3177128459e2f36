"""Lagrange elements of any degree on a reference cube or simplex, in up to three dimensions.

scikit-fem's own stop at degree four and give no second derivatives, which fourth-order equations
and outputs such as a bending moment need. The quadrature rules are scikit-fem's.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import roots_jacobi

from ..symbolic.jets import Axes

_MOST_ORDER = 19  # of scikit-fem's rules on a triangle
# By the degree that each is exact for: those of its rules on a tetrahedron that have no negative weight.
_ON_TETRAHEDRA = {2: 2, 5: 6, 6: 7}
# A symmetric rule of degree 7 on a tetrahedron, with 35 points, solved from its moments. Each row is the
# barycentric coordinates but the last of one point, which stands for all their orders, and its share of the volume.
_SEVENTH = (
    ((0.25, 0.25, 0.25), 0.09548528946413241),
    ((0.31570114977820324,) * 3, 0.04232958120996628),
    ((0.050489822598396364, 0.050489822598396364, 0.4495101774016036), 0.03189692783285759),
    ((0.18883383102600126, 0.18883383102600126, 0.5751716375869992), 0.037207130728334675),
    ((0.021265472541483373, 0.021265472541483373, 0.8108302410985481), 0.008110770829903406),
)


def _index_tuples(count: int, dims: int) -> np.ndarray:
    indices = np.array(list(itertools.product(range(count), repeat=dims)), int)
    return indices.reshape(count**dims, dims)


def _conical(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Stroud's rule on a tetrahedron, with this many points along each axis."""
    picks = _index_tuples(count, 3)
    points, weights, left = np.zeros(picks.shape), np.ones(len(picks)), np.ones(len(picks))
    for axis, pick in enumerate(picks.T):
        x, w = roots_jacobi(count, 2 - axis, 0)
        points[:, axis] = left * (x[pick] + 1) / 2
        left, weights = left - points[:, axis], weights * w[pick] / 2 ** (3 - axis)
    return points, weights


@cache
def _seventh() -> tuple[np.ndarray, np.ndarray]:
    orbits = [set(itertools.permutations(np.round([*at, 1 - sum(at)], 14))) for at, _ in _SEVENTH]
    weights = np.repeat([share / 6 for _, share in _SEVENTH], list(map(len, orbits)))
    return np.concatenate([sorted(orbit) for orbit in orbits])[:, :3], weights


class ShapeTable(NamedTuple):
    """The shape functions of one element, as sums of monomials in 2 r - 1 for reference coordinates r.

    Its arrays are NumPy's in the solver, and torch's in a basis, which stores them.
    """

    powers: Any  # [L, dims]: of each monomial
    to_shapes: Any  # [L, L]: from the monomials to the shape functions

    @classmethod
    def through(cls, powers: np.ndarray, nodes: np.ndarray) -> "ShapeTable":
        """The one in which each function is 1 at one of the nodes [L, dims], and 0 at the others."""
        return cls(powers, np.linalg.inv(((2 * nodes[:, None] - 1) ** powers).prod(2)))

    def values(self, points: Any, axes: Axes, degree: int, is_grid: bool = False) -> Any:
        """Each function's derivative along `axes` at points [..., dims]: [..., L].

        `is_grid`: the nodes are a grid, in the order of `Shape.indices`.
        """
        library: Any = np if isinstance(points, np.ndarray) else torch
        count, dims = degree + 1, points.shape[-1]
        # On a grid they are products of those along each axis, which costs far less than the whole table.
        # The functions along the other axes sum to 1, so a sum over those gives one axis's own.
        is_product = is_grid and dims > 1
        along_one = self.to_shapes[:count].reshape(count, -1, count).sum(1) if is_product else None
        product = library.ones_like(points.sum(-1))[..., None]
        for axis in range(dims):
            order, s = axes.count(axis), 2 * points[..., axis] - 1
            rising = [library.ones_like(s)]
            for _ in range(degree - order):
                rising.append(rising[-1] * s)
            if order:
                rising = [
                    2**order * math.perm(k, order) * rising[max(k - order, 0)] for k in range(count)
                ]
            monomials = library.stack(rising, -1)
            if is_product:
                product = product[..., None] * (monomials @ along_one)[..., None, :]
                product = product.reshape(*s.shape, count ** (axis + 1))
            else:
                product = product * monomials[..., self.powers[:, axis]]
        return product if is_product else product @ self.to_shapes


@dataclass(frozen=True)
class Shape:
    """The unit cube or the unit simplex. With no dimensions it is a point."""

    dims: int
    is_simplex: bool

    def indices(self, degree: int) -> np.ndarray:
        """[nodes, dims]: each node's steps along each axis, which are also each monomial's powers."""
        every = _index_tuples(degree + 1, self.dims)
        return every[every.sum(1) <= degree] if self.is_simplex else every

    @cache  # noqa: B019  (there are only six shapes)
    def nodes(self, degree: int) -> np.ndarray:
        if self.is_simplex:
            return self.indices(degree) / degree
        return (1 - np.cos(np.pi * self.indices(degree) / degree)) / 2

    @cached_property
    def vertices(self) -> np.ndarray:
        return self.indices(1).astype(float)

    @cached_property
    def net_nodes(self) -> np.ndarray:
        """[dims + 1, dims + 1]: the node of degree two between each pair of a simplex's vertices.

        Those are the origin, and then the ends of the axes.
        """
        vertices = np.r_[np.zeros((1, self.dims), int), np.eye(self.dims, dtype=int)]
        return ((vertices[:, None] + vertices)[:, :, None] == self.indices(2)).all(3).argmax(2)

    @cache  # noqa: B019
    def quadrature(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Points [Q, dims] and weights [Q], exact for polynomials of this degree."""
        from skfem.quadrature import get_quadrature
        from skfem.refdom import RefTet, RefTri

        if self.is_simplex and self.dims == 3 and order > max(_ON_TETRAHEDRA):
            return _seventh() if order == 7 else _conical(order // 2 + 1)
        if self.is_simplex and self.dims > 1:
            if self.dims == 3:
                order = next(rule for exact, rule in _ON_TETRAHEDRA.items() if exact >= order)
            rule = get_quadrature((RefTri, RefTet)[self.dims - 2], min(order, _MOST_ORDER))
            return rule[0].T, rule[1]
        x, w = np.polynomial.legendre.leggauss(order // 2 + 1)
        picks = _index_tuples(len(x), self.dims)
        return (x[picks] + 1) / 2, (w[picks] / 2).prod(1)

    @cached_property
    def facets(self) -> tuple[np.ndarray, np.ndarray]:
        """Each facet's vertices [F, V], and its outward normal [F, dims] times its measure over that
        of a reference facet."""
        axes = np.eye(self.dims)
        if self.is_simplex:
            normals, heights = np.r_[-axes, [np.ones(self.dims)]], [0] * self.dims + [1]
        else:
            normals, heights = np.r_[-axes, axes], [0] * self.dims + [1] * self.dims
        on = np.isclose(normals @ self.vertices.T, np.array(heights)[:, None])
        return np.array([np.flatnonzero(row) for row in on], int), normals

    def on_facets(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Quadrature points [F, Q, dims] on each facet, and their weights [Q]."""
        facet = Shape(self.dims - 1, self.is_simplex)
        points, weights = facet.quadrature(order)
        return facet.values(1, points) @ self.vertices[self.facets[0]], weights

    @cache  # noqa: B019
    def facet_nodes(self, degree: int) -> np.ndarray:
        """The nodes on each facet, [F, nodes on a facet]."""
        corners, normals = self.facets
        heights = (self.vertices[corners[:, 0]] * normals).sum(1)
        on = np.isclose(normals @ self.nodes(degree).T, heights[:, None])
        return np.array([np.flatnonzero(row) for row in on], int)

    @cache  # noqa: B019
    def table(self, degree: int) -> ShapeTable:
        return ShapeTable.through(self.indices(degree), self.nodes(degree))

    def values(self, degree: int, points: np.ndarray, axes: Axes = ()) -> np.ndarray:
        """Each shape function's derivative along `axes` at points [..., dims]: [..., nodes]."""
        return self.table(degree).values(points, axes, degree, not self.is_simplex)

    def outside(self, points: np.ndarray) -> np.ndarray:
        """How far points [..., dims] are outside a simplex; negative inside."""
        return np.maximum(-points.min(-1), points.sum(-1) - 1)


@cache
def gauss_rule(dims: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points [Q, dims + 1] of a simplex, and their weights."""
    from skfem.quadrature import get_quadrature
    from skfem.refdom import RefLine, RefTet, RefTri

    points, weights = get_quadrature((RefLine, RefTri, RefTet)[dims - 1], order)
    return np.c_[1 - points.sum(0), points.T], weights


@cache
def lattice(dims: int, steps: int) -> np.ndarray:
    """Evenly spaced barycentric points [Q, dims + 1], with the vertices."""
    every = itertools.product(range(steps + 1), repeat=dims + 1)
    return np.array([point for point in every if sum(point) == steps]) / steps
