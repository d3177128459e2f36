"""The shortest way to the native kernel, for a network whose weights are on the CPU.

The kernel reads the caller's weights as they are, which spares autograd dozens of small operations.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...symbolic.jets import Layout
from ..dispatch import reference_gradients, transforming
from ..extension import empty_like, kernels, launch
from ..torch_private import quick_apply
from . import reference
from .config import Config
from .native import room_for


@cache
def _slopes(layout: Layout, inputs: int, size: int) -> np.ndarray:
    return np.array(reference.slopes_of_inputs(layout, inputs), f"f{size}").reshape(-1, inputs)


def _inputs(config: Config, x: Tensor) -> tuple[Tensor, np.ndarray | None]:
    """As the kernel takes them: [streams, I, P], and any derivatives that all points share."""
    if x.ndim == 3:
        return x.mT, None
    return x.T[None], _slopes(config.layout, x.shape[1], x.element_size())


def _reference(config: Config, x: Tensor, *parameters: Tensor) -> Tensor:
    jet = x.mT if x.ndim == 3 else reference.seed(x.mT, config.layout)
    return reference.apply(config, jet, *reference.packed(parameters)).mT


def _forward(
    config: Config, inputs: tuple[Any, ...], parameters: tuple[Tensor, ...], saved: Tensor | None
) -> Tensor:
    out = inputs[0].new_empty(len(config.layout), inputs[0].shape[2], parameters[-1].shape[0])
    launch(
        kernels(out).mlp_jet, *inputs, parameters, *config.for_kernel, saved, out.mT, None, None, []
    )
    return out


class _Direct(torch.autograd.Function):
    """The kernel under autograd."""

    @staticmethod
    def forward(ctx: Any, config: Config, x: Tensor, *parameters: Tensor) -> Tensor:
        hidden = [bias.shape[0] for bias in parameters[1:-1:2]]
        saved = room_for(x, len(config.layout) * x.shape[-2], hidden)
        ctx.config = config
        ctx.save_for_backward(saved, x, *parameters)
        return _forward(config, _inputs(config, x), parameters, saved)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        config, (saved, x, *layers), needs = ctx.config, ctx.saved_tensors, ctx.needs_input_grad
        if torch.is_grad_enabled() or transforming():
            return None, *reference_gradients(_reference, config, [x, *layers], grad, needs[1:])
        grads = [torch.empty_like(p) for p in layers]
        of_x = empty_like(x) if needs[1] else None
        filled = None if of_x is None else _inputs(config, of_x)[0]
        fixed = *_inputs(config, x), layers, *config.for_kernel, saved
        launch(kernels(x).mlp_jet, *fixed, None, grad.mT, filled, grads)
        return None, of_x, *grads


_tracked = quick_apply(_Direct)


def apply(config: Config, x: Tensor, *parameters: Tensor) -> Tensor:
    """Maps points [P, I] or their jet [S, P, I], and each layer's weight and bias, to [S, P, O]."""
    parameters = tuple([p.contiguous() for p in parameters])
    if torch.is_grad_enabled() and any(t.requires_grad for t in (*parameters, x)):
        return _tracked(config, x, *parameters)
    return _forward(config, _inputs(config, x), parameters, None)
