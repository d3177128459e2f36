"""A fully connected network's value and input derivatives in one pass."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...symbolic.jets import Derivative
from ..dispatch import Op, floating, suits_a_kernel
from ..layouts import closure_of, place_of
from . import direct, reference
from .config import MAX_LAYERS, Config, check_activation
from .reference import packed, seed

op = Op("mlp_jet", reference.apply, Config.parse)


def through_layers(
    config: Config, backend: str | None, x: Tensor, parameters: Sequence[Tensor]
) -> Tensor:
    """Maps points [P, I], or their jet [S, P, I], to a jet [S, P, O].

    `parameters` are each layer's weight, and then its bias.
    """
    if backend in (None, "native") and suits_a_kernel(x, *parameters):
        return direct.apply(config, x, *parameters)
    named = {f"layer {i}": layer for i, layer in enumerate(packed(parameters))}
    x, *layers = floating(x=x, **named)
    jet = x.mT if x.ndim == 3 else seed(x.mT, config.layout)
    return op(config, backend, jet, *layers).mT.contiguous()


def mlp_jet(
    x: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    derivatives: Sequence[Derivative] = (),
    *,
    backend: str | None = None,
    activation: str = "silu",
) -> Tensor:
    """A fully connected network, and its input derivatives.

    Args:
        x: [..., I]
        weights, biases: of each layer, [out, in] and [out], as `torch.nn.Linear` holds them.
        derivatives: each is the input axes to differentiate along, up to eight: (0,), (0, 0),
            (0, 1). A dict is a weighted sum at the cost of one: {(0, 0): 1, (1, 1): 1}.
        activation: between the layers: "silu" (swish), "tanh", "sin" or "gelu".

    Returns:
        [1 + len(derivatives), ..., O]: the value, then each derivative.
    """
    check_activation(activation)
    if not 1 <= len(weights) == len(biases) <= MAX_LAYERS:
        raise ValueError(f"expected 1 to {MAX_LAYERS} weights, and a bias for each")
    parameters: list[Tensor] = []
    width = x.shape[-1]
    for i, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        if bias.ndim != 1 or weight.shape != (bias.shape[0], width):
            raise ValueError(f"layer {i} gets {width} inputs, but is {weight.shape}, {bias.shape}")
        parameters += weight, bias
        width = bias.shape[0]
    layout = closure_of(derivatives)
    picks = [0, *[place_of(layout, derivative) for derivative in derivatives]]
    rows = x if x.ndim == 2 else x.reshape(-1, x.shape[-1])
    out = through_layers(Config(layout, activation=activation), backend, rows, parameters)
    if picks != list(range(len(out))):
        out = torch.stack([out[i] for i in picks])
    return out if x.ndim == 2 else out.view(len(picks), *x.shape[:-1], width)
