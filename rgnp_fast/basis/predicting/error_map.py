"""Where in the domain a basis emulator's errors are large: a regression tree for each field and output."""

import numpy as np
import torch
from torch import Tensor

from ...forward.arrays import Array, Arrays

_DEPTH = 8
_FEWEST_IN_LEAF = 48  # errors
_TYPICAL = 0.97  # the errors of a leaf count up to this quantile, so that a few cannot set its size
_WORTH_SPLITTING = 12.0  # in log-likelihood; errors go together, so it is well above chance


def _best_split(x: np.ndarray, squares: np.ndarray) -> tuple[int, float] | None:
    """The axis and the position that best part these errors into two sets, each of one variance."""
    counts, best, split = np.arange(1, len(x)), _WORTH_SPLITTING, None
    total = squares.sum()
    for axis in range(x.shape[1] * (len(x) >= 2 * _FEWEST_IN_LEAF)):
        order = x[:, axis].argsort()
        at, left = x[order, axis], squares[order].cumsum()[:-1]
        right = squares[order][::-1].cumsum()[-2::-1]
        gain = len(x) * np.log(total / len(x)) - counts * np.log(left / counts)
        gain = (gain - counts[::-1] * np.log(right / counts[::-1])) / 2
        gain[(np.minimum(counts, counts[::-1]) < _FEWEST_IN_LEAF) | (np.diff(at) == 0)] = 0
        if gain.max() > best:
            best, split = gain.max(), (axis, float(at[gain.argmax() :][:2].mean()))
    return split


class ErrorMap(Arrays):
    """Node k has the children 2k and 2k + 1. One that is not split sends every point to the first."""

    axes: Tensor  # [columns, nodes]
    thresholds: Tensor  # [columns, nodes]
    levels: Tensor  # [columns, leaves]: the root mean square error

    @classmethod
    def fitted(cls, x: Tensor, errors: Tensor, varying: list[list[int]]) -> "ErrorMap":
        """For errors [N, columns] at points [N, D], NaN where unknown. A column varies along these axes."""
        shape = errors.shape[1], 1 << _DEPTH
        axes = np.zeros(shape, np.int64)
        thresholds = np.full(shape, np.inf)
        levels = np.zeros(shape)
        for column, along in enumerate(varying):
            is_known = errors[:, column].isfinite()
            squares = errors[is_known, column].square().numpy()
            if not squares.any():
                continue
            waiting = [(1, x[is_known][:, along].numpy(), squares + 1e-6 * squares.mean())]
            while waiting:
                node, at, in_node = waiting.pop()
                if split := _best_split(at, in_node) if node < shape[1] else None:
                    axes[column, node], thresholds[column, node] = along[split[0]], split[1]
                    is_above = at[:, split[0]] > split[1]
                    waiting += [
                        (2 * node + k, at[is_above == k], in_node[is_above == k]) for k in (0, 1)
                    ]
                else:
                    leaf = node << (_DEPTH + 1 - node.bit_length())
                    levels[column, leaf - shape[1]] = np.sqrt(
                        np.minimum(in_node, np.quantile(in_node, _TYPICAL)).mean()
                    )
        return cls(axes=axes, thresholds=thresholds, levels=levels)

    def forward(self, column: int, x: Tensor) -> Tensor:
        """The size of one column's error at points [B, N, D]."""
        axes, thresholds = self.axes[column], self.thresholds[column]
        node = torch.ones_like(x[..., :1], dtype=torch.long)
        for _ in range(len(axes).bit_length() - 1):
            node = 2 * node + (x.gather(2, axes[node]) > thresholds[node])
        return self.levels[column][node[..., 0] - len(axes)]


def grown(exponent: Tensor) -> Tensor:
    """About exp(exponent), but never far below 1: a few cases cannot show that an error vanishes."""
    return (((2 * exponent).exp() + 1) / 2).sqrt()


class ErrorBars(Arrays):
    """deviation^2 = (norm of the coefficients)^2 ((indicator of_cases(x))^2 + (grown(growth . z) of_mesh(x))^2).

    The first part is from having solved only a few cases, and the second from the mesh and the steps.
    """

    growth: Tensor  # [columns, P], over standard coordinates z

    def __init__(self, of_cases: ErrorMap, of_mesh: ErrorMap, **arrays: Array) -> None:
        super().__init__(**arrays)
        self.of_cases, self.of_mesh = of_cases, of_mesh

    def forward(self, column: int, x: Tensor, z: Tensor, indicator: Tensor) -> Tensor:
        """[B, N], for coefficients of norm 1."""
        x = x[:1] if x.stride(0) == 0 else x
        of_mesh = self.of_mesh(column, x) * grown(z @ self.growth[column])[:, None]
        return torch.hypot(self.of_cases(column, x) * indicator[:, None], of_mesh)
