"""The projection in C++. See csrc/nw_project."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..extension import kernels, launch, view
from .choice import Methods, allocate
from .config import KERNELS, Config, lattice_and_mask
from .linear import Bell, Points
from .plan import Stencil

__all__ = ["allocate", "backward", "forward"]


def direct_sum(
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


def direct_backward(
    config: Config,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    v, x, lengthscale = inputs[:3]
    grad_x = x.new_zeros(x.shape) if needs[1] else None
    grad_v, grad_lengthscale = v.new_zeros(v.shape), v.new_zeros(lengthscale.shape)
    direct_sum(config, inputs, results, (grad, grad_x, grad_v, grad_lengthscale))
    return [grad_v, grad_x, grad_lengthscale]


class _Kernels:
    """See `linear.Kernels`."""

    def spread(
        self, points: Points, stencil: Stencil, axes: list[np.ndarray], sums: Tensor
    ) -> None:
        self.gather(points, stencil, axes, sums, None, None, False)

    def gather(
        self,
        points: Points,
        stencil: Stencil,
        axes: list[np.ndarray],
        grad: Tensor,
        grad_v: Tensor | None,
        grad_x: Tensor | None,
        of_width: bool,
    ) -> float:
        series = None if stencil.series is None else points.v.new_tensor(stencil.series)
        shape = stencil.channels, axes, stencil.tiles, stencil.width, stencil.reach, series
        return launch(kernels(grad).windowed, *points, *shape, grad, grad_x, grad_v, of_width)

    def blur(
        self,
        values: Tensor,
        source: np.ndarray,
        target: np.ndarray,
        bell: Bell,
        out: Tensor,
        adds: bool,
    ) -> None:
        launch(kernels(values).blur, values, source, target, *bell, out, adds)


_methods = Methods(direct_sum, direct_backward, _Kernels())
forward, backward = _methods.forward, _methods.backward
