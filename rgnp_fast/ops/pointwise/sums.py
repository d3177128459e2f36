"""The series in a program. They are matrix products, so torch takes them before the program runs."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...symbolic.graph import ONE, Expr, apply
from ...symbolic.series import Modes

Run = Callable[[Sequence[Expr]], Tensor]  # expressions with no series, as [rows, B or 1, N or 1]
Source = dict[Expr, tuple[int, int]]  # a symbol's tensor among the inputs, and its row


class _Axis(NamedTuple):
    """The distinct factors that some series take along one axis."""

    polynomials: list[Expr]  # Chebyshev's, of each distinct coordinate in turn
    matrix: np.ndarray  # [orders * rank, degree + 1]
    picks: list[int]  # for each series, its coordinate and order as one index


def _axis(axis: int, modes: Modes, nodes: Sequence[Expr]) -> _Axis:
    places = list(dict.fromkeys(node.args[axis] for node in nodes))
    orders, polynomials = 1 + max(node.value.orders[axis] for node in nodes), []
    for place in places:
        s = 2 * apply("min", apply("max", place, -1e-9), 1 + 1e-9) - 1
        low, high = ONE, s
        for _ in modes.factors[axis]:
            polynomials.append(low)
            low, high = high, 2 * s * high - low
    matrix = np.vstack([modes.factor(axis, order).T for order in range(orders)])
    picks = [places.index(node.args[axis]) * orders + node.value.orders[axis] for node in nodes]
    return _Axis(polynomials, matrix, picks)


class Sums:
    """The series of one function's modes and coefficients, at any coordinates."""

    def __init__(self, nodes: Sequence[Expr], source: Source) -> None:
        self.modes: Modes = nodes[0].value.modes
        dims, by_gains = len(self.modes.factors), defaultdict(list)
        for node in nodes:
            by_gains[node.value.gains].append(node)
        self.nodes = [node for group in by_gains.values() for node in group]
        self._coefficients = source[nodes[0].args[dims]]
        self._axes = [_axis(axis, self.modes, self.nodes) for axis in range(dims)]
        self._gains = np.array([gains or np.ones(len(self.modes)) for gains in by_gains])
        # The first axis is summed once for each pair of gains and a factor along it.
        self._firsts = 1 + max(self._axes[0].picks)
        gains = list(by_gains)
        self._pairs = [
            pick * len(gains) + gains.index(node.value.gains)
            for pick, node in zip(self._axes[0].picks, self.nodes, strict=True)
        ]
        self._tensors: dict[torch.device, list[Tensor]] = {}

    def _constants(self, device: torch.device) -> list[Tensor]:
        if device not in self._tensors:
            arrays = [self.modes.core.reshape(len(self.modes), -1), self._gains, self._pairs]
            arrays += [part for axis in self._axes for part in (axis.matrix, axis.picks)]
            with torch.inference_mode(False):
                self._tensors[device] = [torch.tensor(array, device=device) for array in arrays]
        return self._tensors[device]

    def __call__(self, run: Run, inputs: Sequence[Tensor]) -> Tensor:
        """Their values, [len(nodes), B, N]."""
        (tensor, row), ranks = self._coefficients, self.modes.core.shape[1:]
        core, gains, pairs, *per_axis = self._constants(inputs[0].device)
        coefficients = inputs[tensor][row : row + len(self.modes), :, 0].T
        cores = ((coefficients[:, None] * gains) @ core).unflatten(2, (ranks[0], -1))
        factors = []  # for each axis, [coordinates * orders, rank, B, N]
        for axis, matrix, rank in zip(self._axes, per_axis[::2], ranks, strict=True):
            polynomials = run(axis.polynomials)
            sums = matrix @ polynomials.flatten(1).unflatten(0, (-1, matrix.shape[1]))
            factors.append(
                sums.flatten(0, 1).unflatten(0, (-1, rank)).unflatten(2, polynomials.shape[1:])
            )
        first = factors[0][: self._firsts]
        values = torch.einsum("vabn,bgar->vgrbn", first, cores.expand(first.shape[2], -1, -1, -1))
        values = values.contiguous().flatten(0, 1).index_select(0, pairs)
        for factor, picks in zip(factors[1:], per_axis[3::2], strict=True):
            values = values.unflatten(1, (factor.shape[1], -1))
            values = (values * factor.index_select(0, picks)[:, :, None]).sum(1)
        return values[:, 0]


class Cellwise:
    """One function of a mesh's cells, which must find its points there."""

    def __init__(self, node: Expr) -> None:
        self.nodes, self._operands = [node], list(node.args)

    def __call__(self, run: Run, inputs: Sequence[Tensor]) -> Tensor:
        return self.nodes[0].value.of_rows(run(self._operands))[None]


def sums_of(nodes: Sequence[Expr], source: Source) -> list[Sums | Cellwise]:
    """The series among some nodes, grouped by function; and the functions of cells."""
    functions = defaultdict(list)
    for node in nodes:
        if node.op == "series":
            functions[node.value.modes, node.args[-1]].append(node)
    of_cells = (Cellwise(node) for node in nodes if node.op == "cellwise")
    return [*(Sums(group, source) for group in functions.values()), *of_cells]
