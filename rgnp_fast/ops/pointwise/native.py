"""Compiles a program for the register machine in `csrc/pointwise`."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...symbolic.graph import Expr, ordered
from ..extension import launch, native
from .machine import Machine, allocate
from .program import Rows

__all__ = ["allocate", "backward", "forward"]
Code = tuple[np.ndarray, np.ndarray, int]


def _compile(inputs: Rows, outputs: Rows) -> Code:
    source = {s: (i, row) for i, rows in enumerate(inputs) for row, s in enumerate(rows)}
    stores = defaultdict(list)
    for i, rows in enumerate(outputs, len(inputs)):
        for row, node in enumerate(rows):
            stores[node].append((i, row))

    def immediate(node: Expr) -> bool:
        return node.op in ("add", "mul") and node.args[0].op == "number"

    nodes = ordered(stores)
    reads = {node: node.args[1:] if immediate(node) else node.args for node in nodes}
    remaining = Counter(arg for node in nodes for arg in reads[node])
    code, size = [], 0
    constants: list[float] = []
    free: list[int] = []
    register: dict[Expr, int] = {}
    for node in nodes:
        if not remaining[node] and node not in stores:
            continue
        name, operands = node.op, [register[arg] for arg in reads[node]] or [0]
        if name == "symbol":
            name, operands = "load", list(source[node])
        elif name == "lookup":
            operands.append(len(constants))
            curve = node.value
            constants += [len(curve.x), *curve.x.tolist(), *curve.pieces.ravel().tolist()]
        elif name == "outline":
            name, operands = "mulc", [operands[0], len(constants)]
            constants.append(1.0)
        elif name == "number" or immediate(node):
            constants.append(node.args[0].value if node.args else node.value)
            name, operands = name + "c" * bool(node.args), [operands[0], len(constants) - 1]
        for arg in reads[node]:
            remaining[arg] -= 1
            if not remaining[arg]:
                free.append(register[arg])
        register[node] = target = free.pop() if free else size
        size = max(size, target + 1)
        code.append([native.OPERATIONS.index(name), target, operands[0], operands[-1]])
        code += [[native.OPERATIONS.index("store"), target, *at] for at in stores.get(node, ())]
        if not remaining[node]:
            free.append(target)
    return np.array(code, np.int32).reshape(-1, 4), np.array(constants, float), size


def _execute(code: Code, tensors: Sequence[Tensor], shape: Sequence[int]) -> None:
    launch(native.pointwise, *code, tensors, *shape)


_machine = Machine(_compile, _execute)
forward, backward = _machine.forward, _machine.backward
