"""Finds the edges of a solid at which the equations let a slope be infinite.

Beside an edge, a solution goes as r^k f(angle). The exponents k are the eigenvalues of a problem in the angle
alone, which follows from the leading coefficients and the conditions on the two faces (Williams, 1952).
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigvals

from ...geometry.meshes.curved import numbered
from ...problem.terms import FieldTerm, field_terms
from ...symbolic.graph import ZERO
from ..assembly.discrete import Discrete
from ..form.slopes import slopes_of
from ..mesh.mesh import Facets

_DEGREE = 16  # of the functions of the angle
# An exponent in this range gives an infinite slope. Beyond it, that shows only far below any real cell's size.
_SINGULAR = 0.02, 0.9
_ALIKE = np.radians(10)  # edges whose angles are this close are taken together


class Wedges(NamedTuple):
    """Edges of the mesh that are alike, each with the facets on its two sides."""

    x: np.ndarray  # [E, 2, 3]: beside one of its ends, in the cell of each facet
    facets: np.ndarray  # [E, 2], among those of `Patches`


def least_exponent(factors: np.ndarray, angle: float, is_held: np.ndarray) -> float:
    """The least one above 0, for a wedge that begins along the first axis and opens towards the second.

    Args:
        factors: [F, 2, F, 2], of each field's slopes in each equation's flux.
        is_held: [2, F], whether each field's value is given on each face. Otherwise its flux is.
    """
    s, weights = legendre.leggauss(2 * _DEGREE)
    # The first two functions are 1 on one face, and the others are 0 on both.
    series = np.eye(_DEGREE + 1) - np.eye(_DEGREE + 1, k=2)
    series[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    values = legendre.legval(s, series)
    slopes = legendre.legval(s, legendre.legder(series)) * 2 / angle
    turn = angle * (s + 1) / 2
    outward, around = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    radial, angular = values[:, None] * outward, slopes[:, None] * around
    is_free = np.ones((len(factors), _DEGREE + 1), bool)
    is_free[:, :2] = ~is_held.T
    factors = factors / np.abs(factors).max((1, 2, 3), keepdims=True)

    def matrix(tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        whole = np.einsum("miq,njq,q,figj->fmgn", tests, trials, weights, factors, optimize=True)
        return whole[is_free][:, is_free]

    first = matrix(angular, radial) - matrix(radial, angular)
    one, zero = np.eye(len(first)), 0 * first
    exponents = eigvals(
        np.block([[zero, one], [matrix(angular, angular), first]]),
        np.block([[one, zero], [zero, matrix(radial, radial)]]),
    ).real
    return float(exponents[exponents > _SINGULAR[0]].min(initial=np.inf))


def _factors(system: Discrete, x: np.ndarray) -> np.ndarray:
    """[F, 3, F, 3], at one point and in the user's units."""
    case, balances = system.case, system.form.balances
    roots = [
        slopes_of(balance.flux.get(i, ZERO)).get(FieldTerm(g, (j,)).symbol, ZERO)
        for balance, i in itertools.product(balances, case.space)
        for g, j in itertools.product(range(len(balances)), case.space)
    ]
    values = case.evaluate(roots, x[None], given={term.symbol: 1.0 for term in field_terms(*roots)})
    return values.reshape(len(balances), 3, -1, 3) * case.lengths[:, None, None] * case.lengths


def _held(system: Discrete) -> tuple[np.ndarray, np.ndarray]:
    """For each facet of the boundary: which fields have given values [F, fields], and if its conditions are plain."""

    def keys(facets: Facets) -> np.ndarray:
        return 8 * facets.cells + facets.local

    every = keys(system.boundary.facets)
    is_held, is_plain = np.zeros((len(every), len(system.form.balances)), bool), every >= 0
    for patch, closure in system.closed:
        is_own = np.isin(every, keys(patch.facets))
        for field, _ in closure.values:
            is_held[is_own, field] = True
        is_plain[is_own] = not (closure.mixed or closure.paired)
    return is_held, is_plain


def singular_wedges(system: Discrete) -> Iterator[Wedges]:
    """Of a solid whose equations are all of the second order. It does not look where materials meet."""
    mesh, lengths, facets = system.mesh, system.case.lengths, system.boundary.facets
    sites, vertices = mesh.nodes_on(facets, 1)
    assert sites.normal is not None
    corners, normals = sites.x * lengths, sites.normal / lengths
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    pairs = np.array(list(itertools.combinations(range(vertices.shape[1]), 2)))
    ends = np.take_along_axis(pairs[None], vertices[:, pairs].argsort(2), 2).reshape(-1, 2)
    keys = numbered(vertices[:, pairs].reshape(-1, 2))
    order = keys.argsort(kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order]) == 0)
    sides = np.c_[order[firsts], order[firsts + 1]]
    (is_held, is_plain), facet, start = _held(system), sides // len(pairs), ends[sides, 0]
    # Each face's normal, and the direction in which it leaves the edge.
    normal, point = normals[facet, start], corners[facet, start]
    along = corners[facet, ends[sides, 1]] - point
    along -= normal * (along * normal).sum(2, keepdims=True)
    away = np.cross(normal, along)
    away *= np.sign(((corners[facet].mean(2) - point) * away).sum(2, keepdims=True))
    away /= np.linalg.norm(away, axis=2, keepdims=True)
    frames = np.stack([away[:, 0], -normal[:, 0]], 1)
    angles = np.arctan2(*(frames @ away[:, 1, :, None])[..., 0].T[::-1]) % (2 * np.pi)
    is_suspect = (is_held[facet[:, 0]] != is_held[facet[:, 1]]).any(1) | (
        angles > np.pi / _SINGULAR[1]
    )
    suspects = np.flatnonzero(is_suspect & is_plain[facet].all(1))
    inward = mesh.geometry[facets.cells[facet]].mean(2) - point / lengths
    x = point / lengths + 1e-3 * inward
    kinds = np.c_[np.round(angles / _ALIKE), is_held[facet].reshape(len(facet), -1)][suspects]
    _, groups = np.unique(kinds, axis=0, return_inverse=True)
    for group in range(groups.max(initial=-1) + 1):
        one = (alike := suspects[groups.ravel() == group])[0]
        factors = np.einsum(
            "figj,ai,bj->fagb", _factors(system, x[one, 0]), frames[one], frames[one]
        )
        is_usable = np.isfinite(factors).all() and factors.any((1, 2, 3)).all()
        if is_usable and least_exponent(factors, angles[one], is_held[facet[one]]) < _SINGULAR[1]:
            yield Wedges(x[alike], facet[alike])
