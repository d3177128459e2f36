"""Finds what a matrix allows: rows that only give a value, fields that can be solved in turn, and symmetry."""

import graphlib
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..assembly.cell_jacobian import CellJacobian

_ALONE = 1e-11  # of its diagonal: a row with no more than this beside it just gives a value
_SYMMETRIC = 300  # times the precision: how far a matrix may be from its transpose


class Group(NamedTuple):
    """Fields that act on each other, and on no earlier group.

    Attributes:
        has: which unknowns are theirs, and not given.
        weights: for each of those, a factor of its row that makes the group's matrix symmetric with a positive
            diagonal. None if there is none.
    """

    has: np.ndarray
    weights: np.ndarray | None


class Structure(NamedTuple):
    """That of one matrix."""

    diagonal: np.ndarray
    is_given: np.ndarray
    groups: list[Group]  # in the order in which they are solved


def _weights(
    across: np.ndarray, back: np.ndarray, diagonal: np.ndarray, fields: np.ndarray, eps: float
) -> np.ndarray | None:
    """One group's. `across` and `back` [n, F] are the matrix and its transpose, times a probe in each field."""
    by_field = np.zeros(across.shape[1])
    by_field[0] = np.sign(diagonal[fields == 0].sum())
    for _ in range(len(by_field) - 1):
        for f in np.flatnonzero(by_field):
            here, there = across[fields == f], back[fields == f]
            overlaps, sizes = (here * there).sum(0), np.square(there).sum(0)
            is_new = (by_field == 0) & (sizes > 0)
            by_field[is_new] = by_field[f] * overlaps[is_new] / sizes[is_new]
    weights = by_field[fields]
    if not (weights * diagonal > 0).all():
        return None
    here, there = (
        part / np.sqrt(weights * diagonal)[:, None]
        for part in (weights[:, None] * across, by_field * back)
    )
    is_close = np.linalg.norm(here - there, axis=0) <= _SYMMETRIC * eps * np.linalg.norm(
        here, axis=0
    )
    return weights if is_close.all() else None


def structure_of(matrix: Any, fields: np.ndarray) -> Structure:
    """`fields` has a number for each unknown. The matrix is probed with one vector for each."""
    is_in_cells, diagonal = isinstance(matrix, CellJacobian), matrix.diagonal()
    rest, dtype = (matrix.rest, matrix.values.dtype) if is_in_cells else (matrix, matrix.dtype)
    is_given = abs(rest) @ np.ones(len(fields)) < (1 + _ALONE) * np.abs(rest.diagonal())
    is_given &= matrix.is_taken if is_in_cells else True
    count = fields.max() + 1
    noise = np.random.default_rng(0).random(len(fields)) - 0.5
    noise /= np.sqrt(np.where(diagonal == 0, 1, np.abs(diagonal)))
    probes = ((fields[:, None] == np.arange(count)) & ~is_given[:, None]) * noise[:, None]
    across = matrix @ probes
    back = matrix.times(probes, transposed=True) if is_in_cells else matrix.T @ probes
    reads = np.array([across[(fields == f) & ~is_given].any(0) for f in range(count)])
    labels = connected_components(reads, connection="strong")[1]
    needs = {a: set(labels[reads[labels == a].any(0)]) - {a} for a in set(labels)}
    groups = []
    for label in graphlib.TopologicalSorter(needs).static_order():
        if not (has := (labels[fields] == label) & ~is_given).any():
            continue
        own, numbers = np.unique(fields[has], return_inverse=True)
        products = across[has][:, own], back[has][:, own]
        eps = float(np.finfo(dtype).eps)
        weights = None if dtype.kind == "c" else _weights(*products, diagonal[has], numbers, eps)
        groups.append(Group(has, weights))
    return Structure(diagonal, is_given, groups)
