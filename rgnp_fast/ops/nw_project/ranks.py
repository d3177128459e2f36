"""The projection of points that are shared out among the ranks of a `torch.distributed` group.

Each rank projects its own points, with its part of eps. The whole is the mean of those projections,
weighted by their denominators.
"""

import importlib
import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..backends import choose
from ..dispatch import eager
from .config import KERNELS, Config, lattice_and_mask


def _check_alike(config: Config, inputs: Sequence[Tensor], group: "dist.ProcessGroup") -> None:
    """Ranks that differ would hang, or give a sum that means nothing."""
    v, lengthscale, axes = inputs[0], inputs[2], lattice_and_mask(inputs)[0]
    sizes = [v.shape[0], v.shape[2], *map(len, axes), *[0] * (4 - len(axes)), v.element_size()]
    settings = v.new_tensor([*sizes, KERNELS.index(config.kernel), config.eps], dtype=torch.float64)
    for what, facts in (
        ("cases, channels, lattice, dtype, kernel and eps", settings),
        ("lengthscales and axes", torch.cat([lengthscale, *axes])),
    ):
        ends = torch.stack([facts, -facts]).nan_to_num()
        dist.all_reduce(ends, dist.ReduceOp.MAX, group)
        if not torch.allclose(ends[0], -ends[1], rtol=1e-5, atol=0):
            raise ValueError(f"the ranks of `group` must have the same {what}")


def _log_denominator(config: Config, lengthscale: Tensor, results: Sequence[Tensor]) -> Tensor:
    """Of a kernel's results, in float64. See csrc/nw_project/dense.h for the shift."""
    scale = results[1].double()
    if not config.shifted:
        return -scale.log()
    order, length = KERNELS.index(config.kernel), lengthscale.double()
    rate = math.sqrt(2 * order - 1) / length if order else 0.5 / length**2
    return torch.where(scale == 0, -math.inf, -scale.log() - rate * results[2][..., None])


class _Shared(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, config: Config, backend: Any, group: "dist.ProcessGroup", *inputs: Tensor
    ) -> Tensor:
        _check_alike(config, inputs, group)
        config = config._replace(eps=config.eps / dist.get_world_size(group))
        if hasattr(backend, "apply"):
            results = backend.with_denominator(config, *inputs)
            log_weight = results[1].double()
        else:
            results = backend.allocate(config, inputs, any(ctx.needs_input_grad))
            backend.forward(config, inputs, results)
            log_weight = _log_denominator(config, inputs[2], results)
        largest = log_weight.clamp(min=torch.finfo(torch.float64).min).contiguous()
        dist.all_reduce(largest, dist.ReduceOp.MAX, group)
        weight = (log_weight - largest).exp_().to(results[0].dtype)
        sums = torch.stack([weight * results[0], weight])
        dist.all_reduce(sums, group=group)
        total = sums[1].clamp(min=1)  # it is below 1 only where no rank has any weight
        out = sums[0] / total
        ctx.call, ctx.count = (config, backend, group), len(inputs)
        ctx.save_for_backward(*inputs, out, weight / total, *results[1:])
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (config, backend, group), needs = ctx.call, ctx.needs_input_grad[3:]
        saved = ctx.saved_tensors
        inputs, (out, share, scale, *rest) = saved[: ctx.count], saved[ctx.count :]
        grad = grad.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(grad, group=group)
        grad *= share / dist.get_world_size(group)
        if hasattr(backend, "apply"):
            with torch.enable_grad():
                leaves = [t.detach().requires_grad_() for t in inputs[:3]]
                projected, log_weight = backend.with_denominator(config, *leaves, *inputs[3:])
                pulls = grad, grad * (projected.detach() - out)
                grads = torch.autograd.grad(
                    (projected, log_weight), leaves, pulls, materialize_grads=True
                )
        else:  # a kernel's gradient is the whole projection's, if it is told the whole result
            grads = backend.backward(config, inputs, [out, scale, *rest], grad, needs)[:3]
        dist.all_reduce(grads[2], group=group)
        return None, None, None, *grads, *[None] * (ctx.count - 3)


@eager
def project(
    config: Config, backend: str | None, group: "dist.ProcessGroup", *inputs: Tensor
) -> Tensor:
    """[B, nodes, C], the same on every rank."""
    name = choose(backend, "nw_project", inputs[0].device.type, inputs[0].numel())
    return _Shared.apply(config, importlib.import_module(f"{__package__}.{name}"), group, *inputs)
