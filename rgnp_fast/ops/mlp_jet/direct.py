"""The shortest way to the native kernel, for a network whose weights are on the CPU.

The kernel reads the caller's weights as they are, which spares autograd dozens of small operations.
"""

from typing import Any

import torch
from torch import Tensor

from ..dispatch import reference_gradients, transforming
from ..extension import empty_like, kernels, launch, native
from ..torch_private import may_have_tangents, quick_apply
from . import reference
from .config import Config
from .native import room_for

_PLAIN = (Tensor, torch.nn.Parameter)


def suits(*tensors: Tensor) -> bool:
    """Whether the inputs can go straight to the kernel."""
    dtype = tensors[0].dtype
    return (
        not torch.compiler.is_compiling()
        and native is not None
        and not transforming()
        and not may_have_tangents()
        and dtype in (torch.float32, torch.float64)
        and all(type(t) in _PLAIN and t.dtype is dtype and t.is_cpu for t in tensors)
    )


def _reference(config: Config, jet: Tensor, *parameters: Tensor) -> Tensor:
    return reference.apply(config, jet.mT, *reference.packed(parameters)).mT


def _forward(
    config: Config, jet: Tensor, parameters: tuple[Tensor, ...], saved: Tensor | None
) -> Tensor:
    out = jet.new_empty(*jet.shape[:2], parameters[-1].shape[0])
    layers = [p.contiguous() for p in parameters]
    launch(kernels(jet).mlp_jet, jet.mT, layers, *config.for_kernel, saved, out.mT, None, None, [])
    return out


class _Direct(torch.autograd.Function):
    """The kernel under autograd."""

    @staticmethod
    def forward(ctx: Any, config: Config, jet: Tensor, *parameters: Tensor) -> Tensor:
        hidden = [bias.shape[0] for bias in parameters[1:-1:2]]
        saved = room_for(jet, jet.shape[0] * jet.shape[1], hidden)
        ctx.config = config
        ctx.save_for_backward(saved, jet, *parameters)
        return _forward(config, jet, parameters, saved)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        config, (saved, *inputs), needs = ctx.config, ctx.saved_tensors, ctx.needs_input_grad
        if torch.is_grad_enabled() or transforming():
            return None, *reference_gradients(_reference, config, inputs, grad, needs[1:])
        jet, layers = inputs[0].mT, [p.contiguous() for p in inputs[1:]]
        grads = [torch.empty_like(p) for p in layers]
        of_jet = empty_like(jet) if needs[1] else None
        kernel = kernels(jet).mlp_jet
        launch(kernel, jet, layers, *config.for_kernel, saved, None, grad.mT, of_jet, grads)
        return None, None if of_jet is None else of_jet.mT, *grads


_tracked = quick_apply(_Direct)


def apply(config: Config, jet: Tensor, *parameters: Tensor) -> Tensor:
    """Maps a jet [S, P, I], and each layer's weight and bias, to a jet [S, P, O]."""
    if torch.is_grad_enabled() and any(t.requires_grad for t in (*parameters, jet)):
        return _tracked(config, jet, *parameters)
    return _forward(config, jet, parameters, None)
