"""Expressions with their inputs bound to the rows of tensors."""

import weakref
from collections.abc import Sequence
from typing import Any

import torch

from ...symbolic.graph import Expr, ordered

programs: "weakref.WeakValueDictionary[str, Program]" = weakref.WeakValueDictionary()


class Program:
    """Maps tensors [rows, B or 1, N or 1], whose rows are `inputs`, to [len(outputs), B, N].

    The arithmetic is float64, whatever the widths of the inputs and of the result.
    """

    def __init__(
        self,
        inputs: Sequence[Sequence[Expr]],
        outputs: Sequence[Expr],
        dtype: torch.dtype = torch.float64,
    ) -> None:
        self.inputs, self.outputs, self.dtype = inputs, outputs, dtype
        self.nodes = ordered(outputs)
        self.source = {s: (i, row) for i, rows in enumerate(inputs) for row, s in enumerate(rows)}
        self.compiled: dict[Any, Any] = {}
        self.key = str(id(self))
        programs[self.key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.inputs, self.outputs, self.dtype)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Program":
        return self


def extent(inputs: Sequence[torch.Tensor]) -> tuple[int, int]:
    batch = points = 1
    for tensor in inputs:
        _, b, n = tensor.shape
        batch, points = batch if b == 1 else b, points if n == 1 else n
    return batch, points
