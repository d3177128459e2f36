"""The projection as its formula reads, a piece of the lattice at a time."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..dispatch import transforming
from .config import Config, lattice_and_mask

_PIECE = 1 << 24  # entries of the points x nodes x channels tensor that exist at once


def nodes_of(axes: list[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def _log_kernel(kernel: str, square: Tensor, lengthscale: Tensor) -> Tensor:
    if kernel == "rbf":
        return -0.5 * square / lengthscale**2
    apart = square != 0  # the square root's gradient is infinite on a node
    r = torch.where(apart, torch.where(apart, square, 1).sqrt(), 0) / lengthscale
    if kernel == "matern12":
        return -r
    a = r * math.sqrt(3 if kernel == "matern32" else 5)
    return torch.log1p(a if kernel == "matern32" else a + a * a / 3) - a


def apply(config: Config, *inputs: Tensor) -> Tensor:
    return _by_pieces(config, inputs, False)


def with_denominator(config: Config, *inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The projection, and the logarithm of its denominator."""
    out, log_denominator = _by_pieces(config, inputs, True).tensor_split(2, 2)
    return out, log_denominator


def _by_pieces(config: Config, inputs: Sequence[Tensor], adds_denominator: bool) -> Tensor:
    v, x, lengthscale = inputs[:3]
    axes, mask = lattice_and_mask(inputs)
    if mask is not None:
        x, v = torch.where(mask[..., None], x, 0), torch.where(mask[..., None], v, 0)
    log_eps = math.log(config.eps) if config.eps else torch.finfo(x.dtype).min

    def project(nodes: Tensor, v: Tensor, x: Tensor, lengthscale: Tensor) -> Tensor:
        square = (x[:, :, None] - nodes).square().sum(-1, keepdim=True)
        log_k = _log_kernel(config.kernel, square, lengthscale)  # [B, N, nodes, C]
        if mask is not None:
            log_k = log_k.masked_fill(~mask[..., None, None], -math.inf)
        # eps is one more weight, on a value of 0.
        extra = log_k.new_full((len(x), 1, *log_k.shape[2:]), log_eps)
        log_k = torch.cat([log_k, extra], 1)
        out = (log_k.softmax(1)[:, :-1] * v[:, :, None]).sum(1)
        return torch.cat([out, log_k.logsumexp(1)], 2) if adds_denominator else out

    pieces = nodes_of(list(axes)).split(max(1, _PIECE // max(1, v.numel())))
    if len(pieces) == 1 or transforming():
        return torch.cat([project(nodes, v, x, lengthscale) for nodes in pieces], 1)
    return torch.cat(
        [checkpoint(project, nodes, v, x, lengthscale, use_reentrant=False) for nodes in pieces], 1
    )
