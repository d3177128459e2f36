"""The projection as KeOps reductions, which torch differentiates."""

import contextlib
import math
import sys

import torch
from pykeops.torch import LazyTensor
from torch import Tensor

from .config import KERNELS, Config, lattice_and_mask
from .reference import nodes_of


def apply(config: Config, *inputs: Tensor) -> Tensor:
    with contextlib.redirect_stdout(sys.stderr):  # KeOps reports on its compiler
        return _project(config, *inputs)


def _project(config: Config, *inputs: Tensor) -> Tensor:
    v, x, lengthscale = inputs[:3]
    axes, mask = lattice_and_mask(inputs)
    nodes, channels = nodes_of(list(axes)), v.shape[2]
    if not v.numel():
        return (v.sum(1) + x.sum() + 0 * lengthscale)[:, None].expand(-1, len(nodes), -1)
    used = torch.ones_like(x[..., :1]) if mask is None else mask[..., None].to(x.dtype)
    x, v = torch.where(used > 0, x, 0), torch.where(used > 0, v, 0)

    def of_points(t: Tensor) -> LazyTensor:
        return LazyTensor(t[:, None].contiguous())

    def of_nodes(t: Tensor) -> LazyTensor:
        return LazyTensor(t[:, :, None].contiguous())

    order = KERNELS.index(config.kernel)
    rate = math.sqrt(2 * order - 1) / lengthscale if order else 0.5 / lengthscale**2
    # A copy per case: KeOps does not sum a broadcast variable's gradient over the batch.
    rates = LazyTensor(rate.expand(len(x), 1, 1, channels).contiguous())
    distance = (of_nodes(nodes.expand(len(x), -1, -1)) - of_points(x)).sqnorm2()
    distance = distance.sqrt() if order else distance  # KeOps gives sqrt a zero slope at 0
    a, eps = distance * rates, x.new_full((), config.eps)
    exponent = -a
    if config.shifted:
        with torch.no_grad():
            nearest = (distance + of_points((1 - used) * 1e30)).min(2) * used.amax(1, keepdim=True)
        exponent = (of_nodes(nearest) - distance) * rates
        exponent = exponent * of_points(used)  # a masked point may be nearer still
        eps = (
            ((math.log(config.eps) if config.eps else -math.inf) + nearest * rate)
            .clamp(max=80)
            .exp()
        )
    k = exponent.exp() * of_points(used)
    if order > 1:
        k = k * (1 + a if order == 2 else 1 + a + a * a / 3)
    top, bottom = (k * of_points(v)).concat(k).sum(2).split(channels, -1)
    bottom = bottom + eps
    return top / torch.where(bottom == 0, 1, bottom)
