"""A computation as a list of simple operations on arrays of fixed shape, all in float64.

A test is 0 or 1, and an index is a whole number. `onnx_graph.py` and the page's script both read this form.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

Shape = tuple[int, ...]
UNARY = "abs", "exp", "log", "sqrt", "sin", "tanh", "atan", "erf", "sign", "floor"
BINARY = "add", "sub", "mul", "div", "pow", "minimum", "maximum", "gt", "ge", "eq"
# The others:
#   input, constant
#   view(a): the numbers at `offset + strides . index` in a's own order
#   where(test, a, b), which broadcasts as the binary ones do
#   matmul(a, b): [B, I, K] by [B, K, J]
#   sum(a), amax(a), argmax(a), largest(a): along the last axis; `largest` gives indices, in falling order
#   cat(a, ...): along the first axis
#   take(a, indices), put(a, indices, values): in a's own order


class Unexportable(InputError):
    """A prediction cannot be written as a fixed graph. The message says why."""


class Node(NamedTuple):
    op: str
    inputs: tuple[int, ...]
    shape: Shape
    detail: Any = None  # a constant's array; a view's strides and offset; an input's position


@dataclass
class Graph:
    """Each node comes after its inputs."""

    nodes: list[Node] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)

    def work_of(self, node: Node) -> float:
        """About how many numbers it reads and writes."""
        if node.op == "matmul":
            return math.prod(node.shape) * (1 + self.nodes[node.inputs[0]].shape[2] / 3)
        read = () if node.op in ("view", "take") else node.inputs
        reads = sum(math.prod(self.nodes[i].shape) for i in read)
        return 0 if node.op == "constant" else max(math.prod(node.shape), reads / 2) + 100

    @property
    def work(self) -> float:
        return sum(map(self.work_of, self.nodes))

    def pruned(self, outputs: Sequence[int]) -> "Graph":
        """Only what these need."""
        needed = set(outputs)
        for number in reversed(range(len(self.nodes))):
            needed.update(self.nodes[number].inputs if number in needed else ())
        new = {old: number for number, old in enumerate(sorted(needed))}
        nodes = [
            self.nodes[old]._replace(inputs=tuple(new[i] for i in self.nodes[old].inputs))
            for old in new
        ]
        return Graph(nodes, [new[old] for old in outputs])


def indices_of(shape: Shape, strides: Shape, offset: int) -> np.ndarray:
    """The positions that a view reads."""
    if not shape:
        return np.array(offset)
    return offset + np.tensordot(np.array(strides, int), np.indices(shape), 1)
