"""The leading modes of a Gaussian process over the unit box (its Karhunen-Loeve expansion).

They are found by Nystrom's method on Gauss's nodes. Equal variances are told apart, and signs are
fixed, by rules that rounding cannot change.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from ..symbolic.series import Modes, gauss

MOST_TERMS = 256
_KEPT = 0.999  # of the variance, by default
_ROUNDING = 1e-12  # a variance below this share of the first is taken as 0
_ALIKE = 1e-4  # variances this close are taken as equal
_MOST_NODES = 640, 2500, 2744  # by the number of axes, if the kernel does not factorise
_NEGLIGIBLE = 1e-9, 1e-4  # a polynomial's coefficient; and a factor's share of the modes


def _correlation(kernel: str, r: np.ndarray) -> np.ndarray:
    if kernel == "rbf":
        return np.exp(-r * r / 2)
    a = r * math.sqrt({"matern12": 1, "matern32": 3, "matern52": 5}[kernel])
    return (1 + a * (kernel != "matern12") + a * a / 3 * (kernel == "matern52")) * np.exp(-a)


def _clusters(variances: np.ndarray) -> list[np.ndarray]:
    """Groups of about equal variances, among decreasing ones."""
    ends = np.flatnonzero(variances[1:] < (1 - _ALIKE) * variances[:-1])
    return np.split(np.arange(len(variances)), ends + 1)


def _nystrom(
    kernel: str, lengths: Sequence[float], counts: Sequence[int], most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Variances, and the modes [terms, *counts] at the nodes, each of unit mean square."""
    lines, weights = zip(*map(gauss, counts), strict=True)
    x = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(counts))
    root = np.sqrt(reduce(np.multiply.outer, weights).ravel())
    matrix = root[:, None] * _correlation(kernel, cdist(x / lengths, x / lengths)) * root
    variances, vectors = eigh(matrix, subset_by_index=[max(len(x) - most, 0), len(x) - 1])
    variances, vectors = variances[::-1], vectors[:, ::-1]
    variances = np.where(variances > _ROUNDING * variances[0], variances, 0)
    # A weight that has none of the box's symmetries.
    uneven = (x - 0.5) ** 2 @ [1, 0.37, 0.11][: len(counts)]
    for alike in _clusters(variances):
        block = vectors[:, alike]
        vectors[:, alike] = block @ np.linalg.eigh(block.T * uneven @ block)[1]
    modes = (vectors / root[:, None]).T
    near_origin = np.abs(modes) > 0.37 * np.abs(modes).max(1, keepdims=True)
    modes *= np.sign(modes[np.arange(len(modes)), near_origin.argmax(1)])[:, None]
    return variances, modes.reshape(-1, *counts)


def _polynomials(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Chebyshev's coefficients through [nodes, rank].

    Coefficients that hardly matter, for factors of these sizes, are cut.
    """
    nodes = 2 * gauss(len(values))[0] - 1
    coefficients = np.linalg.solve(chebyshev.chebvander(nodes, len(values) - 1), values)
    matters = np.abs(coefficients * sizes / sizes.max()).max(1) > _NEGLIGIBLE[0]
    return coefficients[: 1 + np.flatnonzero(matters).max()]


def _count(variances: np.ndarray, terms: int | None, most: int) -> int:
    return terms or min(1 + int(np.searchsorted(variances.cumsum(), _KEPT)), most)


def _factorised(lengths: Sequence[float], terms: int | None, most: int) -> Modes:
    """The Gaussian kernel's modes are products of those of each axis."""
    axes = [
        _nystrom("rbf", [n], [int(min(40 + 5 / n, _MOST_NODES[0]))], MOST_TERMS) for n in lengths
    ]
    leading = [
        np.pad(variances, (0, max(0, most - len(variances))))[:most] for variances, _ in axes
    ]
    fewest = max(most ** (len(axes) == 1), math.ceil(most ** (1 / len(axes))))
    every = reduce(np.multiply.outer, [v[: max(np.count_nonzero(v), fewest)] for v in leading])
    order = np.argsort(-every.ravel(), kind="stable")[: 2 * MOST_TERMS]
    order = np.concatenate([np.sort(order[alike]) for alike in _clusters(every.ravel()[order])])
    order = order[: _count(every.ravel()[order], terms, most)]
    variances, indices = every.ravel()[order], np.array(np.unravel_index(order, every.shape))
    variances = np.where(variances > _ROUNDING * variances.max(), variances, 0)
    indices *= variances > 0
    core = np.zeros((len(order), *indices.max(1) + 1))
    core[np.arange(len(order)), *indices] = np.sqrt(variances)
    factors = [
        _polynomials(modes[:rank].T, np.sqrt(sizes[:rank]))
        for (sizes, modes), rank in zip(axes, core.shape[1:], strict=True)
    ]
    return Modes(core, factors)


def _general(kernel: str, lengths: Sequence[float], terms: int | None, most: int) -> Modes:
    dims, detail = len(lengths), (1 + 1 / np.array(lengths)) ** 0.7
    affordable = detail * (_MOST_NODES[dims - 1] / detail.prod()) ** (1 / dims)
    counts = np.maximum(4, affordable).round().astype(int)
    variances, core = _nystrom(kernel, lengths, counts.tolist(), MOST_TERMS + 8)
    count, factors = _count(variances, terms, most), []
    core = core[:count] * np.sqrt(variances[:count]).reshape(-1, *[1] * dims)
    for nodes in counts:  # Tucker's decomposition, an axis at a time
        root = np.sqrt(gauss(nodes)[1])
        core = np.moveaxis(core, 1, -1) * root
        _, sizes, rows = np.linalg.svd(core.reshape(-1, nodes), full_matrices=False)
        kept = sizes > _NEGLIGIBLE[1] * sizes[0]
        core = core @ rows[kept].T
        factors.append(_polynomials((rows[kept] / root).T, 1e-3 * sizes[kept]))
    return Modes(core, factors)


@lru_cache(16)
def leading_modes(kernel: str, lengths: tuple[float, ...], terms: int | None, most: int) -> Modes:
    """The leading modes of a process with unit variance, each times its deviation.

    Args:
        lengths: the lengthscales, in unit coordinates.
        terms: by default, enough for 99.9% of the variance, but no more than `most`.
    """
    if kernel == "rbf":
        return _factorised(lengths, terms, most)
    return _general(kernel, lengths, terms, most)
