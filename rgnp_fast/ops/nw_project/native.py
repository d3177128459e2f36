from collections.abc import Sequence

from torch import Tensor

from ..extension import kernels, launch, view
from .config import KERNELS, Config, allocate, lattice_and_mask

__all__ = ["allocate", "backward", "forward"]


def forward(
    config: Config,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    gradients: Sequence[Tensor | None] = (None,) * 4,
) -> None:
    v, x, lengthscale = inputs[:3]
    axes, mask = lattice_and_mask(inputs)
    launch(
        kernels(v).nw_project,
        view(x),
        view(v),
        view(lengthscale),
        [view(axis) for axis in axes],
        view(mask),
        KERNELS.index(config.kernel),
        config.eps,
        view(results[0]),
        view(results[1]),
        view(results[2]) if config.shifted else None,
        *map(view, gradients),
    )


def backward(
    config: Config,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    v, x, lengthscale = inputs[:3]
    grad_x = x.new_zeros(x.shape) if needs[1] else None
    grad_v, grad_lengthscale = v.new_zeros(v.shape), v.new_zeros(lengthscale.shape)
    forward(config, inputs, results, (grad, grad_x, grad_v, grad_lengthscale))
    return [grad_v, grad_x, grad_lengthscale, *[None] * (len(inputs) - 3)]
