"""The shortest way to the native kernel, for small float32 jets on the CPU.

The kernel takes microseconds there, so each Python call on the way shows in the time.
"""

from typing import Any

import torch
from torch import Tensor, empty_like, float32, get_num_threads

from ...symbolic.jets import Layout
from ..dispatch import reference_gradients, transforming
from ..extension import LARGE, native
from ..torch_private import quick_apply
from . import reference

_kernel = native and native.f32.hard_boundary


def suits(layout: Layout, b: Tensor, d: Tensor, n: Tensor) -> bool:
    """Whether the inputs can go straight to the kernel."""
    return (
        type(b) is type(d) is type(n) is Tensor
        and b.dtype is d.dtype is n.dtype is float32
        and b.is_cpu is d.is_cpu is n.is_cpu is True
        and b.shape == d.shape == (shape := n.shape) != ()
        and shape[0] == len(layout.streams)
        and n.nbytes < LARGE
        and _kernel is not None
        and not transforming()
    )


class _Direct(torch.autograd.Function):
    """The kernel under autograd, without the general dispatch."""

    @staticmethod
    def forward(ctx: Any, layout: Layout, b: Tensor, d: Tensor, n: Tensor) -> Tensor:
        ctx.layout = layout
        ctx.save_for_backward(d, n)
        b, d, n = b.contiguous(), d.contiguous(), n.contiguous()
        u = empty_like(n)
        _kernel(*layout.product_table, b, d, n, u, None, None, None, get_num_threads())
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        layout, (d, n), needs = ctx.layout, ctx.saved_tensors, ctx.needs_input_grad
        if torch.is_grad_enabled() or transforming():  # no gradient depends on B's values
            return None, *reference_gradients(reference.apply, layout, (d, d, n), grad, needs[1:])
        grad, d, n = grad.contiguous(), d.contiguous(), n.contiguous()
        of_d, of_n = empty_like(d) if needs[2] else None, empty_like(n)
        _kernel(*layout.product_table, None, d, n, None, grad, of_d, of_n, get_num_threads())
        return None, grad, of_d, of_n


apply = quick_apply(_Direct)
