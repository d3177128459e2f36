"""The projection as a KeOps reduction, which torch differentiates.

KeOps takes seconds to compile a formula, and a formula fixes its variables' sizes. So coordinates are
padded to four, channels go in blocks, and all that belongs to a point is one variable: then one
formula and one gradient serve every shape. A block whose kernels are all short visits only the pairs
of cells that are within their reach.
"""

import contextlib
import math
import sys
from typing import Any

import torch
from pykeops.torch import LazyTensor
from pykeops.torch.cluster import from_matrix
from torch import Tensor
from torch.nn.functional import pad

from .config import KERNELS, Config, lattice_and_mask
from .gaussians import Accuracy, reach_of
from .reference import nodes_of

_BLOCK = 8
_FEWEST_PAIRS = 1 << 22  # of a point and a node in one case, for cells to be worth finding
_MOST_CELLS, _LEAST_IN_A_CELL = 2048, 64


def apply(config: Config, *inputs: Tensor) -> Tensor:
    return with_denominator(config, *inputs)[0]


def with_denominator(config: Config, *inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The projection, and the logarithm of its denominator."""
    with contextlib.redirect_stdout(sys.stderr):  # KeOps reports on its compiler
        return _project(config, *inputs)


def _cells(x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Halves the points x [N, 4] along their longest side, again and again.

    Returns their order, and each cell's range in it [cells, 2], its lowest corner and its highest.
    """
    order = torch.arange(len(x), device=x.device)
    bounds = torch.tensor([0, len(x)], device=x.device)
    while True:
        cell = torch.repeat_interleave(bounds.diff())
        empty, index = x.new_zeros(len(bounds) - 1, 4), cell[:, None].expand(-1, 4)
        low, high = (
            empty.scatter_reduce(0, index, x[order], how, include_self=False)
            for how in ("amin", "amax")
        )
        if len(low) >= min(_MOST_CELLS, len(x) // (2 * _LEAST_IN_A_CELL)):
            return order, torch.stack([bounds[:-1], bounds[1:]], 1).int(), low, high
        by_place = x[order, (high - low).argmax(1)[cell]].argsort(stable=True)
        order = order[by_place[cell[by_place].argsort(stable=True)]]
        bounds = torch.cat([bounds, (bounds[:-1] + bounds[1:]) // 2]).sort().values


def _sums(order: int, places: Tensor, packed: Tensor, ranges: Any = None) -> Tensor:
    """[..., nodes, 2 * _BLOCK], from the nodes with their shifts, and the points with all of theirs."""
    node = LazyTensor(places[..., None, :].contiguous())
    point = LazyTensor(packed[..., None, :, :].contiguous())
    on, value, rates = point[4], point[5 : 5 + _BLOCK], point[5 + _BLOCK : 5 + 2 * _BLOCK]
    distance = (node[0:4] - point[0:4]).sqnorm2()
    distance = distance.sqrt() if order else distance  # KeOps gives sqrt a zero slope at 0
    # A masked point may be nearer than the shift.
    k = (((node[4] - distance) * on) * rates).exp() * on
    if order > 1:
        a = distance * rates
        k = k * (1 + a if order == 2 else 1 + a + a * a / 3)
    both = (k * value).concat(k)
    both.ranges = ranges
    return both.sum(places.ndim - 1)


def _sums_within(order: int, places: Tensor, packed: Tensor, reaches: list[float]) -> Tensor:
    """The same for one case's blocks [blocks, N, ...], of which each is dropped beyond its reach."""
    node_order, node_ranges, node_low, node_high = _cells(places[:, :4].detach())
    point_order, point_ranges, low, high = _cells(packed[0, :, :4].detach())
    apart = (
        torch.maximum(node_low[:, None] - high, low - node_high[:, None]).clamp(min=0).norm(dim=2)
    )
    sums = []
    for block, reach in zip(packed[:, point_order], reaches, strict=True):
        is_near = ~(apart > reach)
        is_near[:, 0] |= ~is_near.any(1)  # KeOps takes no empty row or column
        is_near[0] |= ~is_near.any(0)
        ranges = from_matrix(node_ranges, point_ranges, is_near)
        sums.append(_sums(order, places[node_order], block, ranges))
    return torch.stack(sums)[:, node_order.argsort()]


def _project(config: Config, *inputs: Tensor) -> tuple[Tensor, Tensor]:
    v, x, lengthscale = inputs[:3]
    axes, mask = lattice_and_mask(inputs)
    nodes, (batch, points, channels) = pad(nodes_of(list(axes)), (0, 4 - len(axes))), v.shape
    log_eps = math.log(config.eps) if config.eps else -math.inf
    if not v.numel():
        nothing = (v.sum(1) + x.sum() + 0 * lengthscale)[:, None].expand(-1, len(nodes), -1)
        return nothing, nothing + log_eps
    used = torch.ones_like(x[..., :1]) if mask is None else mask[..., None].to(x.dtype)
    x, v = pad(torch.where(used > 0, x, 0), (0, 4 - len(axes))), torch.where(used > 0, v, 0)
    ranked = lengthscale.argsort()  # so that short kernels share a block
    v, lengthscale = v[..., ranked], lengthscale[ranked]
    order, spare = KERNELS.index(config.kernel), -channels % _BLOCK
    rate = math.sqrt(2 * order - 1) / lengthscale if order else 0.5 / lengthscale**2

    shift, eps = x.new_zeros(batch, len(nodes), 1), x.new_full((), config.eps)
    if config.shifted:
        with torch.no_grad():
            square = (
                LazyTensor(nodes[None, :, None].repeat(batch, 1, 1, 1)) - LazyTensor(x[:, None])
            ).sqnorm2()
            unused = LazyTensor((1 - used[:, None]) * 1e30)
            shift = (square + unused).min(2) * used.amax(1, keepdim=True)
            shift = shift.sqrt() if order else shift
        eps = (log_eps + shift * rate).clamp(max=80).exp()

    blocks = (channels + spare) // _BLOCK
    by_block = [
        pad(t, (0, spare)).reshape(batch, points, blocks, _BLOCK) for t in (v, rate.expand(v.shape))
    ]
    packed = torch.cat(
        [torch.cat([x, used], -1)[:, :, None].expand(-1, -1, blocks, -1), *by_block], -1
    ).transpose(1, 2)
    places = torch.cat([nodes.expand(batch, -1, -1), shift], -1)
    if config.shifted or points * len(nodes) < _FEWEST_PAIRS:
        sums = _sums(order, places.repeat_interleave(blocks, 0), packed.flatten(0, 1))
    else:
        accuracy = Accuracy.of(v.dtype, points, config.eps)
        reaches = [
            reach_of(config.kernel, block[-1].item(), accuracy)
            for block in lengthscale.split(_BLOCK)
        ]
        sums = torch.stack(
            [_sums_within(order, *case, reaches) for case in zip(places, packed, strict=True)]
        )
    sums = sums.view(batch, blocks, len(nodes), 2, _BLOCK)
    top, bottom = sums.permute(3, 0, 2, 1, 4).flatten(3)[..., :channels]
    is_void = (bottom := bottom + eps) == 0
    bottom = torch.where(is_void, 1, bottom)
    log_bottom = (bottom.log() - shift * rate).masked_fill(is_void, -math.inf)
    given = ranked.argsort()
    return (top / bottom)[..., given], log_bottom[..., given]
