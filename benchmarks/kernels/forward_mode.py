"""The strongest rivals of `mlp_jet`: the same forward-mode derivatives written out by hand, under
`torch.compile` and under JAX's `jit`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch


def _activated(name: str, xp: Any, special: Any, z: Any) -> tuple[Any, Any, Any]:
    """An activation, and its first two derivatives."""
    if name == "sin":
        return xp.sin(z), xp.cos(z), -xp.sin(z)
    if name == "tanh":
        t = xp.tanh(z)
        return t, 1 - t * t, -2 * t * (1 - t * t)
    if name == "gelu":
        phi, density = (1 + special.erf(z * 0.5**0.5)) / 2, xp.exp(-z * z / 2) * (2 * np.pi) ** -0.5
        return z * phi, phi + z * density, density * (2 - z * z)
    s = special.expit(z)
    return z * s, s + z * s * (1 - s), s * (1 - s) * (2 + z * (1 - 2 * s))


def jet(
    xp: Any, special: Any, name: str, x: Any, first: int, second: Sequence[int], *parameters: Any
) -> Any:
    """The value, `first` slopes, and the sum of second derivatives along `second`. `xp` is torch
    or jax.numpy. The first layer's slopes are rows of its weights, and so cost no product."""
    weights, biases = parameters[::2], parameters[1::2]
    z = x @ weights[0].T + biases[0]
    slopes, curvature = [weights[0][:, axis] for axis in range(first)], 0.0
    for weight, bias in zip(weights[1:], biases[1:], strict=True):
        h, once, twice = _activated(name, xp, special, z)
        curvature = (once * curvature + twice * sum(slopes[a] ** 2 for a in second)) @ weight.T
        z, slopes = h @ weight.T + bias, [(once * slope) @ weight.T for slope in slopes]
    return xp.stack([z, *slopes, curvature])


def compiled(name: str, x: torch.Tensor, first: int, second: Sequence[int]) -> Callable:
    torch.compiler.reset()
    return torch.compile(
        partial(jet, torch, torch.special, name, x, first, second), fullgraph=True, dynamic=False
    )


def jitted(
    name: str, x: torch.Tensor, first: int, second: Sequence[int], leaves: Sequence[torch.Tensor]
) -> Callable[[], list]:
    """Both ways in one program, from the gradient that `race.both_ways` uses."""
    import jax

    shape = 2 + first, len(x), len(leaves[-1])
    seed = torch.randn(shape, generator=torch.Generator().manual_seed(1))
    arrays = [jax.numpy.asarray(t.detach().cpu().numpy()) for t in (x, seed, *leaves)]

    @jax.jit
    def both_ways(x: Any, seed: Any, *parameters: Any) -> list:
        out, pull = jax.vjp(
            partial(jet, jax.numpy, jax.scipy.special, name, x, first, second), *parameters
        )
        return [out, *pull(seed)]

    return lambda: [torch.from_numpy(np.array(a)).to(x.device) for a in both_ways(*arrays)]
