import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...symbolic.curve import Curve
from ...symbolic.graph import FUNCTIONS, Expr
from .program import Program, extent

_TORCH: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in FUNCTIONS if hasattr(torch, name)},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "pow")},
    "div": operator.truediv,
    "softplus": lambda x: torch.nn.functional.softplus(x, threshold=40),
    "step": lambda x: (x > 0).to(x.dtype),
    "outline": lambda x: x,
    "atan2": torch.atan2,
    "min": torch.minimum,
    "max": torch.maximum,
    "gate": lambda test, value: torch.where(test > 0, value, 0),
}
_NEED_TENSORS = ("atan2", "min", "max", "gate")


def _look_up(curve: Curve, x: Tensor) -> Tensor:
    knots = x.new_tensor(curve.x)
    piece = torch.searchsorted(knots, x.detach().contiguous(), right=True)
    s = x.clamp(curve.x[0], curve.x[-1]) - knots[(piece - 1).clamp(min=0)]
    c = x.new_tensor(curve.pieces)[piece].unbind(-1)
    return c[0] + s * (c[1] + s * (c[2] + s * c[3]))


def apply(program: Program, *inputs: Tensor) -> Tensor:
    rows = [tensor.double().unbind() for tensor in inputs]
    values: dict[Expr, Any] = {}
    for node in program.nodes:
        args = [values[arg] for arg in node.args]
        if node.op in _NEED_TENSORS:
            args = [a if isinstance(a, Tensor) else rows[0][0].new_full((), a) for a in args]
        if node.op == "lookup":
            values[node] = _look_up(node.value, args[0])
        elif args:
            values[node] = _TORCH[node.op](*args)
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
