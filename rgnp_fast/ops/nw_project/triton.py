"""The projection in Triton. In the direct sum a program owns one channel of one case, and one tile of the lattice
(forward) or of the points (backward), so nothing is atomic and results repeat exactly."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._triton import launch, pieces
from . import triton_dense, triton_factorised, triton_linear
from .choice import Methods, allocate
from .config import KERNELS, Config, lattice_and_mask
from .reference import nodes_of

__all__ = ["allocate", "backward", "forward"]
_TILE = 32


def _arguments(
    config: Config, inputs: Sequence[Tensor], results: Sequence[Tensor]
) -> tuple[Any, ...]:
    """The kernels, their leading arguments and constants, and the lattice's tiles."""
    v, x, lengthscale = (t.contiguous() for t in inputs[:3])
    axes, mask = lattice_and_mask(inputs)
    used = (
        torch.ones_like(x[..., 0], dtype=torch.int8)
        if mask is None
        else mask.to(torch.int8).contiguous()
    )
    # In a tensor, since Triton would pass a Python float as float32.
    eps = x.new_full(
        (1,), (math.log(config.eps) if config.eps else -math.inf) if config.shifted else config.eps
    )
    shared = v, x, lengthscale, used, eps, results[0], results[1]
    sizes, constants = (v.shape[1], v.shape[2]), {"DIMS": len(axes), "TILE": _TILE}
    if config.kernel == "rbf" and not config.shifted and len(axes) > 1:
        rows, last = nodes_of(list(axes[:-1])).contiguous(), axes[-1].contiguous()
        tiles = pieces(len(rows), _TILE) * pieces(len(last), _TILE)
        return (
            triton_factorised,
            (*shared, rows, last, *sizes, len(rows), len(last)),
            constants,
            tiles,
        )
    nodes = nodes_of(list(axes)).contiguous()
    constants |= {"KERNEL": KERNELS.index(config.kernel), "SHIFTED": config.shifted}
    return (
        triton_dense,
        (*shared, nodes, results[-1], *sizes, len(nodes)),
        constants,
        pieces(len(nodes), _TILE),
    )


def _direct(config: Config, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    kernels, arguments, constants, tiles = _arguments(config, inputs, results)
    batch, _, channels = inputs[0].shape
    launch(kernels.forward, batch * channels * tiles, *arguments, **constants)


def _direct_backward(
    config: Config,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    kernels, arguments, constants, _ = _arguments(config, inputs, results)
    v, dims = inputs[0], inputs[1].shape[2]
    batch, points, channels = v.shape
    grad_v = v.new_empty(v.shape)
    of_length = v.new_empty(v.shape)
    of_x = v.new_empty(*v.shape, dims)
    programs = batch * channels * pieces(points, _TILE)
    launch(
        kernels.backward,
        programs,
        *arguments,
        grad.contiguous(),
        grad_v,
        of_length,
        of_x,
        **constants,
    )
    return [grad_v, of_x.sum(2), of_length.sum((0, 1))]


_methods = Methods(_direct, _direct_backward, triton_linear.Kernels())
forward, backward = _methods.forward, _methods.backward
