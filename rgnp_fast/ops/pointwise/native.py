"""Compiles a program for the register machine in `csrc/pointwise`."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...symbolic.calculus import adjoint
from ...symbolic.graph import Expr, ordered, symbol
from ..extension import launch, native
from .program import Program, extent

Code = tuple[np.ndarray, np.ndarray, int]


def _compile(inputs: Sequence[Sequence[Expr]], outputs: Sequence[Sequence[Expr]]) -> Code:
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
            constants += [
                len(node.value.x),
                *node.value.x.tolist(),
                *node.value.pieces.ravel().tolist(),
            ]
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


def allocate(program: Program, inputs: Sequence[Tensor], keep: bool) -> list[Tensor]:
    return [inputs[0].new_empty((len(program.outputs), *extent(inputs)), dtype=program.dtype)]


def forward(program: Program, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    if None not in program.compiled:
        program.compiled[None] = _compile(program.inputs, [program.outputs])
    _execute(program.compiled[None], [*inputs, *results], results[0].shape[1:])


def backward(
    program: Program,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    """Runs the adjoint program, which recomputes what it needs of the forward one."""
    wanted = tuple(i for i, need in enumerate(needs) if need)
    if wanted not in program.compiled:
        seeds = [symbol("seed", row) for row in range(len(program.outputs))]
        flat = iter(adjoint(program.outputs, seeds, [s for i in wanted for s in program.inputs[i]]))
        outputs = [[next(flat) for _ in program.inputs[i]] for i in wanted]
        program.compiled[wanted] = _compile([*program.inputs, seeds], outputs)
    shape = grad.shape[1:]
    full = {i: inputs[i].new_empty((len(inputs[i]), *shape)) for i in wanted}
    _execute(program.compiled[wanted], [*inputs, grad, *full.values()], shape)
    return [full[i].sum_to_size(t.shape) if i in full else None for i, t in enumerate(inputs)]
