"""Lagrange elements of any degree on a reference cube or simplex, in up to three dimensions.

scikit-fem's own stop at degree four and give no second derivatives, which fourth-order equations
and outputs such as a bending moment need. The quadrature rules are scikit-fem's.
"""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import perm, roots_jacobi

from ..symbolic.jets import Axes

_MOST_ORDER = 19  # of scikit-fem's rules on a triangle
# By the degree that each is exact for: those of its rules on a tetrahedron that have no negative weight.
_ON_TETRAHEDRA = {2: 2, 5: 6, 6: 7}


def _lattice(count: int, dims: int) -> np.ndarray:
    return np.array(list(itertools.product(range(count), repeat=dims)), int).reshape(
        count**dims, dims
    )


def _conical(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Stroud's rule on a tetrahedron, with this many points along each axis."""
    picks = _lattice(count, 3)
    points, weights, left = np.zeros(picks.shape), np.ones(len(picks)), np.ones(len(picks))
    for axis, pick in enumerate(picks.T):
        x, w = roots_jacobi(count, 2 - axis, 0)
        points[:, axis] = left * (x[pick] + 1) / 2
        left, weights = left - points[:, axis], weights * w[pick] / 2 ** (3 - axis)
    return points, weights


@dataclass(frozen=True)
class Shape:
    """The unit cube or the unit simplex. With no dimensions it is a point."""

    dims: int
    is_simplex: bool

    def indices(self, degree: int) -> np.ndarray:
        """[nodes, dims]: each node's steps along each axis, which are also each monomial's powers."""
        every = _lattice(degree + 1, self.dims)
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
            return _conical(order // 2 + 1)
        if self.is_simplex and self.dims > 1:
            if self.dims == 3:
                order = next(own for exact, own in _ON_TETRAHEDRA.items() if exact >= order)
            rule = get_quadrature((RefTri, RefTet)[self.dims - 2], min(order, _MOST_ORDER))
            return rule[0].T, rule[1]
        x, w = np.polynomial.legendre.leggauss(order // 2 + 1)
        picks = _lattice(len(x), self.dims)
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

    def _monomials(self, degree: int, points: np.ndarray, axes: Axes) -> np.ndarray:
        out, powers = np.ones((*points.shape[:-1], 1)), np.arange(degree + 1)
        for axis, column in enumerate(self.indices(degree).T):
            k = axes.count(axis)
            factors = np.where(powers > k, 2 * points[..., axis, None] - 1, 1)
            table = factors.cumprod(-1)
            out = out * (table * perm(powers, k) * 2**k)[..., column]
        return out

    @cache  # noqa: B019
    def _coefficients(self, degree: int) -> np.ndarray:
        return np.linalg.inv(self._monomials(degree, self.nodes(degree), ()))

    def values(self, degree: int, points: np.ndarray, axes: Axes = ()) -> np.ndarray:
        """Each basis function's derivative along `axes` at points [..., dims]: [..., nodes]."""
        return self._monomials(degree, points, axes) @ self._coefficients(degree)

    def outside(self, points: np.ndarray) -> np.ndarray:
        """How far points [..., dims] are outside a simplex; negative inside."""
        return np.maximum(-points.min(-1), points.sum(-1) - 1)
