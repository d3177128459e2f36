"""The strongest rivals of `mlp_jet`: the same forward-mode derivatives written out by hand, under
`torch.compile` and under JAX's `jit`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch


def jet(
    xp: Any, sigmoid: Callable, x: Any, first: int, second: Sequence[int], *parameters: Any
) -> Any:
    """The value, `first` slopes, and the sum of second derivatives along `second`. `xp` is torch
    or jax.numpy. The first layer's slopes are rows of its weights, and so cost no product."""
    weights, biases = parameters[::2], parameters[1::2]
    z = x @ weights[0].T + biases[0]
    slopes, curvature = [weights[0][:, axis] for axis in range(first)], 0.0
    for weight, bias in zip(weights[1:], biases[1:], strict=True):
        s = sigmoid(z)
        once, twice = s + z * s * (1 - s), s * (1 - s) * (2 + z * (1 - 2 * s))
        curvature = (once * curvature + twice * sum(slopes[a] ** 2 for a in second)) @ weight.T
        z, slopes = (z * s) @ weight.T + bias, [(once * slope) @ weight.T for slope in slopes]
    return xp.stack([z, *slopes, curvature])


def compiled(x: torch.Tensor, first: int, second: Sequence[int]) -> Callable:
    torch.compiler.reset()
    return torch.compile(
        partial(jet, torch, torch.sigmoid, x, first, second), fullgraph=True, dynamic=False
    )


def jitted(
    x: torch.Tensor, first: int, second: Sequence[int], leaves: Sequence[torch.Tensor]
) -> Callable[[], list]:
    """Both ways in one program, from the gradient that `race.both_ways` uses."""
    import jax

    shape = 2 + first, len(x), len(leaves[-1])
    seed = torch.randn(shape, generator=torch.Generator().manual_seed(1))
    arrays = [jax.numpy.asarray(t.detach().cpu().numpy()) for t in (x, seed, *leaves)]

    @jax.jit
    def both_ways(x: Any, seed: Any, *parameters: Any) -> list:
        out, pull = jax.vjp(partial(jet, jax.numpy, jax.nn.sigmoid, x, first, second), *parameters)
        return [out, *pull(seed)]

    return lambda: [torch.from_numpy(np.array(a)).to(x.device) for a in both_ways(*arrays)]
