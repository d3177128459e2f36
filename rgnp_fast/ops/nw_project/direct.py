"""The shortest way to the native kernel, for a small projection on the CPU.

At the paper's sizes, each view that autograd has to follow costs a tenth as much as the kernel.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..dispatch import reference_gradients, suits_a_kernel, transforming
from ..torch_private import quick_apply
from . import native, reference
from .choice import is_large
from .config import Config


def suits(config: Config, inputs: Sequence[Tensor]) -> bool:
    return suits_a_kernel(*inputs[:3]) and not config.shifted and not is_large(config, inputs)


class _Direct(torch.autograd.Function):
    """The kernel under autograd, with a result of this `shape`: [B, C, *nodes]."""

    @staticmethod
    def forward(ctx: Any, config: Config, shape: Sequence[int], *inputs: Tensor) -> Tensor:
        result = inputs[0].new_empty(shape)
        by_node = result.flatten(2).mT
        out, scale = result.new_empty(by_node.shape), result.new_empty(by_node.shape)
        native.direct_sum(config, inputs, (out, scale))
        by_node.copy_(out)
        ctx.config = config
        ctx.save_for_backward(*inputs, out, scale)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, out, scale = ctx.saved_tensors
        grad, needs = grad.flatten(2).mT, ctx.needs_input_grad[2:]
        if torch.is_grad_enabled() or transforming():
            pulled = reference_gradients(reference.apply, ctx.config, inputs, grad, needs)
            return None, None, *pulled
        grads = native.direct_backward(ctx.config, inputs, (out, scale), grad, needs)
        return None, None, *grads, *[None] * (len(inputs) - 3)


apply = quick_apply(_Direct)
