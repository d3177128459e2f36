"""Expressions with their inputs bound to the rows of tensors."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch

from ...symbolic.calculus import adjoint
from ...symbolic.graph import Expr, ordered, substitute, symbol
from .sums import sums_of

Rows = Sequence[Sequence[Expr]]  # for each tensor, what its rows hold
programs: "weakref.WeakValueDictionary[str, Program]" = weakref.WeakValueDictionary()


class Program:
    """Maps tensors [rows, B or 1, N or 1], whose rows are `inputs`, to [len(outputs), B, N].

    The arithmetic is float64, whatever the widths of the inputs and of the result.
    """

    def __init__(
        self,
        inputs: Rows,
        outputs: Sequence[Expr],
        dtype: torch.dtype = torch.float64,
    ) -> None:
        self.inputs, self.outputs, self.dtype = inputs, outputs, dtype
        self.nodes = ordered(outputs)
        self.source = {s: (i, row) for i, rows in enumerate(inputs) for row, s in enumerate(rows)}
        self.sums = sums_of(self.nodes, self.source)
        self.compiled: dict[Any, Any] = {}
        self._others: dict[int, Program] = {}
        self.key = str(id(self))
        programs[self.key] = self

    @cached_property
    def after_sums(self) -> "Program":
        """The same, with each of `sums` as one more input."""
        rows = [[symbol("sum", i, k) for k in range(len(s.nodes))] for i, s in enumerate(self.sums)]
        values: dict[Expr, Expr | float] = {}
        for sums, names in zip(self.sums, rows, strict=True):
            values |= zip(sums.nodes, names, strict=True)
        return Program([*self.inputs, *rows], substitute(self.outputs, values), self.dtype)

    def of(self, outputs: Sequence[Expr]) -> "Program":
        """Other expressions of the same inputs. The list itself names them, so keep it."""
        if id(outputs) not in self._others:
            self._others[id(outputs)] = Program(self.inputs, outputs)
        return self._others[id(outputs)]

    def adjoint(self, wanted: Sequence[int]) -> tuple[Rows, Rows]:
        """The inputs and outputs of the backward pass. It takes the outputs' gradient as one more
        input, recomputes what it needs, and gives the gradients of the `wanted` inputs."""
        seeds = [symbol("seed", row) for row in range(len(self.outputs))]
        flat = iter(adjoint(self.outputs, seeds, [s for i in wanted for s in self.inputs[i]]))
        return [*self.inputs, seeds], [[next(flat) for _ in self.inputs[i]] for i in wanted]

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.inputs, self.outputs, self.dtype)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Program":
        return self


def extent(inputs: Sequence[torch.Tensor]) -> tuple[int, int]:
    """The shape [B, N] to which the inputs broadcast."""
    batch = points = 1
    for tensor in inputs:
        _, b, n = tensor.shape
        batch, points = batch if b == 1 else b, points if n == 1 else n
    return batch, points
