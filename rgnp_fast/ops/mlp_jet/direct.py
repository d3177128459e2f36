"""The shortest way to the native kernel, for float32 networks in training on the CPU.

The kernel reads the caller's weights as they are, which spares autograd dozens of small operations.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...symbolic.jets import Layout
from ..dispatch import reference_gradients, transforming
from ..extension import launch, native
from ..torch_private import quick_apply
from . import reference
from .config import Config
from .native import room_for

_PLAIN = (Tensor, torch.nn.Parameter)


def suits(*tensors: Tensor) -> bool:
    """Whether the inputs can go straight to the kernel."""
    return (
        not torch.compiler.is_compiling()
        and native is not None
        and torch.is_grad_enabled()
        and not transforming()
        and all(type(t) in _PLAIN and t.dtype is torch.float32 and t.is_cpu for t in tensors)
        and tensors[-1].requires_grad
    )


@cache
def _derivatives_of_x(layout: Layout, inputs: int) -> Tensor:
    return reference.seed(torch.zeros(inputs, 1, dtype=torch.float32, device="cpu"), layout)[1:]


def _reference(config: Config, x: Tensor, *parameters: Tensor) -> Tensor:
    return reference.apply(
        config, reference.seed(x.mT, config.layout), *reference.packed(parameters)
    ).mT


class _Direct(torch.autograd.Function):
    """The kernel under autograd, from x [P, I], and each layer's weight and bias, to a jet [S, P, O]."""

    @staticmethod
    def forward(ctx: Any, config: Config, x: Tensor, *parameters: Tensor) -> Tensor:
        (points, inputs), layout = x.shape, config.layout
        jet = torch.cat([x.mT[None], _derivatives_of_x(layout, inputs).expand(-1, -1, points)])
        *hidden, outputs = (bias.shape[0] for bias in parameters[1::2])
        saved = room_for(x, len(layout) * points, hidden)
        out = x.new_empty(len(layout), points, outputs)
        layers = [p.contiguous() for p in parameters]
        launch(
            native.f32.mlp_jet, jet, layers, *layout.chain_table, 0, saved, out.mT, None, None, []
        )
        ctx.config = config
        ctx.save_for_backward(jet, saved, x, *parameters)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        config, (jet, saved, *inputs), needs = ctx.config, ctx.saved_tensors, ctx.needs_input_grad
        if torch.is_grad_enabled() or transforming():
            return None, *reference_gradients(_reference, config, inputs, grad, needs[1:])
        layers = [p.contiguous() for p in inputs[1:]]
        grads = [torch.empty_like(p) for p in layers]
        of_jet = torch.empty_like(jet) if needs[1] else None
        table = config.layout.chain_table
        launch(native.f32.mlp_jet, jet, layers, *table, 0, saved, None, grad.mT, of_jet, grads)
        return None, None if of_jet is None else of_jet[0].mT, *grads


apply = quick_apply(_Direct)
