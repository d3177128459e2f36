"""A swish network's value and input derivatives in one pass."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...symbolic.jets import Derivative, as_stream, closure, remembered
from ..dispatch import Op, eager, floating
from . import direct, reference
from .config import MAX_LAYERS, Config
from .reference import packed, seed

op = Op("mlp_jet", reference.apply, Config.parse)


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
    parameters: list[Tensor] = []
    width = x.shape[-1]
    for i, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        if bias.ndim != 1 or weight.shape != (bias.shape[0], width):
            raise ValueError(f"layer {i} gets {width} inputs, but is {weight.shape}, {bias.shape}")
        parameters += weight, bias
        width = bias.shape[0]
    config, picks = _plan(derivatives)
    rows = x if x.ndim == 2 else x.reshape(-1, x.shape[-1])
    if backend in (None, "native") and direct.suits(rows, *parameters):
        out = direct.apply(config, rows, *parameters)
    else:
        named = {f"layer {i}": layer for i, layer in enumerate(packed(parameters))}
        rows, *layers = floating(x=rows, **named)
        out = op(config, backend, seed(rows.mT, config.layout), *layers).mT.contiguous()
    if picks != list(range(len(out))):
        out = torch.stack([out[i] for i in picks])
    return out if x.ndim == 2 else out.view(len(picks), *x.shape[:-1], width)
