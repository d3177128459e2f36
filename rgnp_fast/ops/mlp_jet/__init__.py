"""A swish network's value and input derivatives in one pass."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._dispatch import Op, eager, floating
from .._jets import Derivative, Layout, as_stream, closure, remembered
from . import reference
from .config import MAX_LAYERS, Config

op = Op("mlp_jet", reference.apply, Config.parse)


def seed(x: Tensor, layout: Layout) -> Tensor:
    """The jet of x [I, ...] along its own features: [S, I, ...]."""
    constant = x.new_zeros(len(layout) - 1, len(x), *[1] * (x.ndim - 1))
    for row, stream in enumerate(layout.streams[1:]):
        for axes, weight in stream:
            if not all(0 <= axis < len(x) for axis in axes):
                raise ValueError(f"derivative {axes} names an axis outside 0 to {len(x) - 1}")
            if len(axes) == 1:
                constant[row, axes[0]] += weight
    return torch.cat([x[None], constant.expand(-1, *x.shape)])


@eager
@remembered
def _plan(derivatives: Sequence[Derivative]) -> tuple[Config, list[int]]:
    layout = closure(derivatives)
    return Config(layout), [0, *(layout.streams.index(as_stream(d)) for d in derivatives)]


def mlp_jet(
    x: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    derivatives: Sequence[Derivative] = (),
    *,
    backend: str | None = None,
) -> Tensor:
    """A fully connected network with swish (SiLU) between its layers, and its input derivatives.

    Args:
        x: [..., I]
        weights, biases: of each layer, [out, in] and [out], as `torch.nn.Linear` holds them.
        derivatives: each is the input axes to differentiate along, up to eight: (0,), (0, 0),
            (0, 1). A dict is a weighted sum at the cost of one: {(0, 0): 1, (1, 1): 1}.

    Returns:
        [1 + len(derivatives), ..., O]: the value, then each derivative.
    """
    if not 1 <= len(weights) == len(biases) <= MAX_LAYERS:
        raise ValueError(f"expected 1 to {MAX_LAYERS} weights, and a bias for each")
    layers, width = {}, x.shape[-1]
    for i, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        if bias.ndim != 1 or weight.shape != (bias.shape[0], width):
            raise ValueError(f"layer {i} gets {width} inputs, but is {weight.shape}, {bias.shape}")
        layers[f"layer {i}"], width = torch.cat([weight.mT, bias[None]]), bias.shape[0]
    x, *packed = floating(x=x, **layers)
    config, picks = _plan(derivatives)
    out = op(config, backend, seed(x.reshape(-1, x.shape[-1]).mT, config.layout), *packed)
    if picks != list(range(len(out))):
        out = torch.stack([out[i] for i in picks])
    return out.mT.contiguous().view(len(picks), *x.shape[:-1], width)
