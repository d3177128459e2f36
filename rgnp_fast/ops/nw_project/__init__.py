"""The multi-lengthscale Nadaraya-Watson projection."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..dispatch import Op, floating, transforming
from . import direct, ranks, reference
from .config import KERNELS, Config

op = Op("nw_project", reference.apply, Config.parse, reads_output=True)


def nw_project(
    x: Tensor,
    v: Tensor,
    lengthscale: Tensor,
    axes: Sequence[Tensor],
    *,
    kernel: str = "rbf",
    eps: float = 1e-6,
    mask: Tensor | None = None,
    backend: str | None = None,
    group: "torch.distributed.ProcessGroup | None" = None,
) -> Tensor:
    """Project scattered values onto a lattice: sum(k v) / (sum(k) + eps), channel by channel.

    Large sizes take time in proportion to points plus nodes, unless eps is 0.

    Args:
        x: the points, [B, N, D] with D from 1 to 4.
        v: their values, [B, N, C].
        lengthscale: [C], positive.
        axes: the nodes along each of the D axes, at any spacing. They take no gradient.
        kernel: "rbf", "matern12", "matern32" or "matern52".
        mask: [B, N], True for the points to use. The others may hold NaN.
        group: ranks that each hold some of the points, and the same other arguments. Each gets the
            whole projection. Gradients are those of the mean of the ranks' losses: of its own x and v,
            and the whole of the lengthscales'.

    Returns:
        [B, C, *map(len, axes)]
    """
    if kernel not in KERNELS:
        raise ValueError(f"unknown kernel {kernel!r}; choose from {', '.join(KERNELS)}")
    if not eps >= 0:
        raise ValueError(f"eps must be 0 or more, not {eps}")
    x, v, lengthscale = floating(x=x, v=v, lengthscale=lengthscale)
    if x.ndim != 3 or v.ndim != 3 or x.shape[:2] != v.shape[:2]:
        raise ValueError(f"x and v must be [B, N, D] and [B, N, C], not {x.shape} and {v.shape}")
    if lengthscale.shape != v.shape[2:]:
        raise ValueError(f"v has {v.shape[2]} channels, but lengthscale has {lengthscale.shape}")
    if not 1 <= len(axes) <= 4 or len(axes) != x.shape[2]:
        raise ValueError(
            f"x has {x.shape[2]} coordinates and axes {len(axes)}; give 1 to 4 of each"
        )
    for axis in axes:
        if axis.ndim != 1 or not axis.shape[0] or axis.device != x.device:
            raise ValueError(f"each axis must be a non-empty 1-D tensor on {x.device}")
        if axis.requires_grad:
            raise ValueError("the axes take no gradient; detach them")
    if mask is not None and (mask.dtype != torch.bool or mask.shape != x.shape[:2]):
        raise ValueError(f"mask must be bool of {x.shape[:2]}, not {mask.dtype} of {mask.shape}")
    readable = x.is_cpu and not torch.compiler.is_compiling() and not transforming()
    if readable and not all(value > 0 for value in lengthscale.tolist()):
        raise ValueError(f"lengthscale must be positive, not {lengthscale.min().item()}")
    rest = [axis if axis.dtype == x.dtype else axis.to(x.dtype) for axis in axes]
    if mask is not None:
        rest.append(mask.to(x.device))
    config, inputs = Config(kernel, float(eps)), (v, x, lengthscale, *rest)
    shape = v.shape[0], v.shape[2], *(axis.shape[0] for axis in axes)
    if group is not None:
        out = ranks.project(config, backend, group, *inputs)
    elif backend in (None, "native") and direct.suits(config, inputs):
        return direct.apply(config, shape, *inputs)
    else:
        out = op(config, backend, *inputs)
    # A copy, so that the caller may change it in place: the backward pass reads `out`.
    return out.mT.clone(memory_format=torch.contiguous_format).view(shape)
