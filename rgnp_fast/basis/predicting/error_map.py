"""Where in the domain a basis emulator's errors are large: a smooth map for each field and output."""

import heapq
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from ...forward.arrays import Array, Arrays, under

_MOST_ZONES = 48
_FEWEST_IN_ZONE = 48  # errors
_TYPICAL = 0.97  # the errors of a zone count up to this quantile, so that a few cannot set its size
_WORTH_SPLITTING = 12.0  # in log-likelihood; errors go together, so it is well above chance
_OVERLAP = 2.5  # a zone's Gaussian has this many times the variance of its points
_CORRECTIONS = 3
_NARROWEST = 1e-6  # of a zone, in unit coordinates
_NOWHERE = -1e30  # the log-density of a zone that only fills an array
_AT_ONCE = 4096  # points, whose weights then stay in the cache


class _Split(NamedTuple):
    gain: float  # in log-likelihood
    is_above: np.ndarray


def _best_split(x: np.ndarray, squares: np.ndarray) -> _Split:
    """The cut across one axis that best parts these errors into two sets, each of one variance."""
    counts, best, total = np.arange(1, len(x)), _Split(0.0, np.zeros(0, bool)), squares.sum()
    for axis in range(x.shape[1] * (len(x) >= 2 * _FEWEST_IN_ZONE)):
        order = x[:, axis].argsort()
        at, left = x[order, axis], squares[order].cumsum()[:-1]
        right = squares[order][::-1].cumsum()[-2::-1]
        gain = len(x) * np.log(total / len(x)) - counts * np.log(left / counts)
        gain = (gain - counts[::-1] * np.log(right / counts[::-1])) / 2
        gain[(np.minimum(counts, counts[::-1]) < _FEWEST_IN_ZONE) | (np.diff(at) == 0)] = 0
        if gain.max() > best.gain:
            best = _Split(float(gain.max()), x[:, axis] > at[gain.argmax()])
    return best


def _zones(x: np.ndarray, squares: np.ndarray) -> list[np.ndarray]:
    """The rows in each leaf of a regression tree, which is always split where that gains most."""
    leaves: list[tuple[float, int, np.ndarray, np.ndarray]] = []

    def add(rows: np.ndarray) -> None:
        gain, is_above = _best_split(x[rows], squares[rows])
        heapq.heappush(leaves, (-gain, rows[0], rows, is_above))

    add(np.arange(len(x)))
    while len(leaves) < _MOST_ZONES and -leaves[0][0] > _WORTH_SPLITTING:
        *_, rows, is_above = heapq.heappop(leaves)
        add(rows[is_above])
        add(rows[~is_above])
    return [rows for *_, rows, _ in leaves]


def _levels(zones: list[np.ndarray], weights: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each zone's own, and then corrected for what its neighbours add under these weights [N, zones]."""
    typical = np.empty_like(squares)
    for rows in zones:
        typical[rows] = np.minimum(squares[rows], np.quantile(squares[rows], _TYPICAL))
    variances = np.array([typical[rows].mean() for rows in zones])
    for _ in range(_CORRECTIONS):
        variances *= (typical / (weights @ variances)) @ weights / (weights.sum(0) + 1e-300)
    return np.sqrt(variances)


class ErrorMap(Arrays):
    """Each zone has a level, and is spread out as a Gaussian. Variances are blended by those densities."""

    is_mirrored: Tensor  # [columns, D]: the map is even about the middle of that axis
    exponents: Tensor  # [columns, 2 D, zones]: a log-density's factors of x and of x^2
    offsets: Tensor  # [columns, zones]: its constant
    levels: Tensor  # [columns, zones]: the root mean square error

    @classmethod
    def fitted(
        cls, x: Tensor, errors: Tensor, varying: list[list[int]], is_mirrored: Tensor
    ) -> "ErrorMap":
        """For errors [N, columns] at points [N, D], NaN where unknown. A column varies along these axes."""
        exponents = np.zeros((errors.shape[1], 2, x.shape[1], _MOST_ZONES))
        offsets, count = np.full((errors.shape[1], _MOST_ZONES), _NOWHERE), 1
        levels = np.zeros_like(offsets)
        for column, along in enumerate(varying):
            is_known = errors[:, column].isfinite()
            squares = errors[is_known, column].square().numpy()
            if not squares.any():
                continue
            at = _folded(x[is_known], is_mirrored[column]).numpy()
            along = [axis for axis in along if np.ptp(at[:, axis]) > _NARROWEST]
            at, squares = at[:, along], squares + 1e-6 * squares.mean()
            zones = _zones(at, squares)
            own, count = slice(len(zones)), max(count, len(zones))
            centres = np.array([at[rows].mean(0) for rows in zones])
            variances = _OVERLAP * np.array([at[rows].var(0) for rows in zones]) + _NARROWEST**2
            linear, quadratic = (centres / variances).T, -0.5 / variances.T
            spreading = (centres**2 / variances + np.log(variances)).sum(1) / 2
            offsets[column, own] = np.log([*map(len, zones)]) - spreading
            exponents[column, 0, along, own], exponents[column, 1, along, own] = linear, quadratic
            weights = softmax(offsets[column, own] + at @ linear + at**2 @ quadratic, axis=1)
            levels[column, own] = _levels(zones, weights, squares)
        return cls(
            is_mirrored=is_mirrored.clone(),
            exponents=exponents.reshape(len(levels), -1, _MOST_ZONES)[..., :count],
            offsets=offsets[:, :count],
            levels=levels[:, :count],
        )

    def forward(self, column: int, x: Tensor) -> Tensor:
        """The size of one column's error at points [B, N, D]."""
        rows = _folded(x, self.is_mirrored[column]).flatten(0, 1)
        levels, variances = self.levels[column], []
        for some in rows.split(_AT_ONCE if rows.is_cpu else 256 * _AT_ONCE):
            powers = torch.cat([some, some * some], 1)
            densities = torch.addmm(self.offsets[column], powers, self.exponents[column])
            variances.append(densities.softmax(1) @ (levels * levels))
        return torch.cat(variances).sqrt().view(x.shape[:2])


def _folded(x: Tensor, is_mirrored: Tensor) -> Tensor:
    return torch.where(is_mirrored, (x - 0.5).abs(), x)


class SteppedErrorMap(Arrays):
    """The map of format 4: a tree whose node k has the children 2k and 2k + 1, with one level in each leaf."""

    axes: Tensor  # [columns, nodes]
    thresholds: Tensor  # [columns, nodes]; infinite where a node is not split
    levels: Tensor  # [columns, leaves]

    def forward(self, column: int, x: Tensor) -> Tensor:
        axes, thresholds = self.axes[column], self.thresholds[column]
        node = torch.ones_like(x[..., :1], dtype=torch.long)
        for _ in range(len(axes).bit_length() - 1):
            node = 2 * node + (x.gather(2, axes[node]) > thresholds[node])
        return self.levels[column][node[..., 0] - len(axes)]


def restored_map(tensors: Mapping[str, Tensor], prefix: str) -> ErrorMap | SteppedErrorMap:
    arrays = under(tensors, prefix)
    return SteppedErrorMap(**arrays) if "thresholds" in arrays else ErrorMap(**arrays)


def grown(exponent: Tensor) -> Tensor:
    """About exp(exponent), but never far below 1: a few cases cannot show that an error vanishes."""
    return (((2 * exponent).exp() + 1) / 2).sqrt()


class ErrorBars(Arrays):
    """deviation^2 = (norm of the coefficients)^2 ((indicator of_cases(x))^2 + (grown(growth . z) of_mesh(x))^2).

    The first part is from having solved only a few cases, and the second from the mesh and the steps.
    """

    growth: Tensor  # [columns, P], over standard coordinates z

    def __init__(self, of_cases: Arrays, of_mesh: Arrays, **arrays: Array) -> None:
        super().__init__(**arrays)
        self.of_cases, self.of_mesh = of_cases, of_mesh

    def forward(self, column: int, x: Tensor, z: Tensor, indicator: Tensor) -> Tensor:
        """[B, N], for coefficients of norm 1."""
        x = x[:1] if x.stride(0) == 0 else x
        of_mesh = self.of_mesh(column, x) * grown(z @ self.growth[column])[:, None]
        return torch.hypot(self.of_cases(column, x) * indicator[:, None], of_mesh)
