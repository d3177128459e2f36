import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...symbolic.graph import FUNCTIONS, Expr
from .program import Program, extent

_TORCH: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in FUNCTIONS if name != "softplus"},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "pow")},
    "div": operator.truediv,
    "softplus": lambda x: torch.nn.functional.softplus(x, threshold=40),
}


def apply(program: Program, *inputs: Tensor) -> Tensor:
    rows = [tensor.double().unbind() for tensor in inputs]
    values: dict[Expr, Any] = {}
    for node in program.nodes:
        if node.args:
            values[node] = _TORCH[node.op](*(values[arg] for arg in node.args))
        elif node.op == "symbol":
            tensor, row = program.source[node]
            values[node] = rows[tensor][row]
        else:
            values[node] = node.value
    shape = extent(inputs)
    outputs = [
        inputs[0].new_full(shape, out.value, dtype=program.dtype)
        if out.op == "number"
        else values[out].to(program.dtype).expand(shape)
        for out in program.outputs
    ]
    return torch.stack(outputs)
