from collections.abc import Sequence

import torch
from torch import Tensor

from ...symbolic.jets import Layout
from ..layouts import check_axes
from ..torch_private import constant
from .activations import activated
from .config import Config


@constant
def slopes_of_inputs(layout: Layout, inputs: int) -> list[list[float]]:
    """Each derivative of each input, which is the same at every point."""
    check_axes(layout, inputs)
    rows = [[0.0] * inputs for _ in layout.streams[1:]]
    for row, stream in zip(rows, layout.streams[1:], strict=True):
        for axes, weight in stream:
            if len(axes) == 1:
                row[axes[0]] += weight
    return rows


def seed(x: Tensor, layout: Layout) -> Tensor:
    """The jet of x [I, ...] along its own features: [S, I, ...]."""
    if len(layout) == 1:
        return x[None]
    slopes = x.new_tensor(slopes_of_inputs(layout, int(x.shape[0])))
    return torch.cat(
        [x[None], slopes.view(*slopes.shape, *[1] * (x.ndim - 1)).expand(-1, *x.shape)]
    )


def packed(parameters: Sequence[Tensor]) -> list[Tensor]:
    """Layers as back ends take them, from each one's weight [out, in] and then its bias."""
    pairs = zip(parameters[::2], parameters[1::2], strict=True)
    return [torch.cat([weight.mT, bias[None]]) for weight, bias in pairs]


def _affine(h: Tensor, layer: Tensor) -> Tensor:
    z = h @ layer[:-1]
    return torch.cat([z[:1] + layer[-1], z[1:]])


def apply(config: Config, x: Tensor, *layers: Tensor) -> Tensor:
    h = x[None] if config.rows else x.mT
    with torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False):
        for layer in layers[:-1]:
            h = activated(config.activation, config.layout, _affine(h, layer))
        active = layers[-1].shape[1] - config.passive
        out = _affine(h, layers[-1][:, :active])
        if config.passive:
            out = torch.cat([out, _affine(h.detach(), layers[-1][:, active:])], -1)
    return out[0] if config.rows else out.mT
