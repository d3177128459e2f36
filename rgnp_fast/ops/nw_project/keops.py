"""The projection as a KeOps reduction, which torch differentiates.

KeOps takes seconds to compile a formula, and a formula fixes its variables' sizes. So coordinates are
padded to four, channels go in blocks, and all that belongs to a point is one variable: then one
formula and one gradient serve every shape.
"""

import contextlib
import math
import sys

import torch
from pykeops.torch import LazyTensor
from torch import Tensor
from torch.nn.functional import pad

from .config import KERNELS, Config, lattice_and_mask
from .reference import nodes_of

_BLOCK = 8


def apply(config: Config, *inputs: Tensor) -> Tensor:
    with contextlib.redirect_stdout(sys.stderr):  # KeOps reports on its compiler
        return _project(config, *inputs)


def _project(config: Config, *inputs: Tensor) -> Tensor:
    v, x, lengthscale = inputs[:3]
    axes, mask = lattice_and_mask(inputs)
    nodes, (batch, points, channels) = pad(nodes_of(list(axes)), (0, 4 - len(axes))), v.shape
    if not v.numel():
        return (v.sum(1) + x.sum() + 0 * lengthscale)[:, None].expand(-1, len(nodes), -1)
    used = torch.ones_like(x[..., :1]) if mask is None else mask[..., None].to(x.dtype)
    x, v = pad(torch.where(used > 0, x, 0), (0, 4 - len(axes))), torch.where(used > 0, v, 0)
    order, spare = KERNELS.index(config.kernel), -channels % _BLOCK
    rate = math.sqrt(2 * order - 1) / lengthscale if order else 0.5 / lengthscale**2

    shift, eps = x.new_zeros(batch, len(nodes), 1), x.new_full((), config.eps)
    if config.shifted:
        with torch.no_grad():
            square = (
                LazyTensor(nodes[None, :, None].repeat(batch, 1, 1, 1)) - LazyTensor(x[:, None])
            ).sqnorm2()
            shift = (square + LazyTensor((1 - used[:, None]) * 1e30)).min(2) * used.amax(
                1, keepdim=True
            )
            shift = shift.sqrt() if order else shift
        eps = (
            ((math.log(config.eps) if config.eps else -math.inf) + shift * rate).clamp(max=80).exp()
        )

    blocks = (channels + spare) // _BLOCK
    by_block = [
        pad(t, (0, spare)).reshape(batch, points, blocks, _BLOCK) for t in (v, rate.expand(v.shape))
    ]
    packed = torch.cat(
        [torch.cat([x, used], -1)[:, :, None].expand(-1, -1, blocks, -1), *by_block], -1
    )
    point = LazyTensor(packed.transpose(1, 2).reshape(batch * blocks, 1, points, -1).contiguous())
    places = torch.cat([nodes.expand(batch, -1, -1), shift], -1).repeat_interleave(blocks, 0)
    node = LazyTensor(places[:, :, None])

    on, value, rates = point[4], point[5 : 5 + _BLOCK], point[5 + _BLOCK : 5 + 2 * _BLOCK]
    distance = (node[0:4] - point[0:4]).sqnorm2()
    distance = distance.sqrt() if order else distance  # KeOps gives sqrt a zero slope at 0
    k = (
        ((node[4] - distance) * on) * rates
    ).exp() * on  # a masked point may be nearer than the shift
    if order > 1:
        a = distance * rates
        k = k * (1 + a if order == 2 else 1 + a + a * a / 3)
    sums = (k * value).concat(k).sum(2).view(batch, blocks, len(nodes), 2, _BLOCK)
    top, bottom = sums.permute(3, 0, 2, 1, 4).flatten(3)[..., :channels]
    bottom = bottom + eps
    return top / torch.where(bottom == 0, 1, bottom)
