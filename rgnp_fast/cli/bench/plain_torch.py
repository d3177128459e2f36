"""What the kernels race against: the same work as a careful user would write it in torch."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

EPS = 1e-6


def dense_sums(x: Tensor, v: Tensor, length: Tensor, axes: Sequence[Tensor], kernel: str) -> Tensor:
    """The projection's numerator and denominator [B, C, 2, nodes], from every pair of point and node."""
    nodes = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    square = (x[:, :, None] - nodes).square().sum(-1)[:, None]
    if kernel == "rbf":
        k = (square * (-0.5 / length**2)[:, None, None]).exp()
    else:
        order = int(kernel[-2])
        a = (square + 1e-20).sqrt() * (math.sqrt(order) / length)[:, None, None]
        k = (-a).exp() * (1 if order == 1 else 1 + a if order == 3 else 1 + a + a * a / 3)
    return torch.stack([(k * v.mT[..., None]).sum(2), k.sum(2)], 2)


def factorised_sums(x: Tensor, v: Tensor, length: Tensor, axes: Sequence[Tensor]) -> Tensor:
    """The same for the RBF kernel, which is a product over the axes."""
    rate = (-0.5 / length**2)[:, None, None]
    *leading, last = [
        ((x[:, None, :, d, None] - a).square() * rate).exp() for d, a in enumerate(axes)
    ]
    left = torch.stack([v.mT, torch.ones_like(v.mT)], -1)
    for factor in leading:
        left = (left[..., None] * factor[..., None, :]).flatten(3)
    return (left.mT @ last).view(len(x), len(length), 2, -1)


def projection(
    sums: Callable[..., Tensor],
    x: Tensor,
    v: Tensor,
    length: Tensor,
    axes: Sequence[Tensor],
    piece: int = 0,
) -> Tensor:
    """[B, C, *nodes]. With a `piece`, only that many points' tensors exist at once."""
    if 0 < piece < x.shape[1]:
        pieces = zip(x.split(piece, 1), v.split(piece, 1), strict=True)
        both: Any = sum(
            checkpoint(sums, *some, length, axes, use_reentrant=False) for some in pieces
        )
    else:
        both = sums(x, v, length, axes)
    top, bottom = both.unbind(2)
    return (top / (bottom + EPS)).unflatten(2, [len(axis) for axis in axes])


def distribution_log_prob(value: Tensor, loc: Tensor, factor: Tensor, diag: Tensor) -> Tensor:
    normal = torch.distributions.LowRankMultivariateNormal(loc, factor, diag, validate_args=False)
    return normal.log_prob(value)


class Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return torch.sin(x)


ACTIVATIONS = {"silu": nn.SiLU, "tanh": nn.Tanh, "sin": Sine, "gelu": nn.GELU}


def mlp(*sizes: int, activation: str = "silu") -> nn.Sequential:
    pairs = itertools.pairwise(sizes)
    layers = [m for pair in pairs for m in (nn.Linear(*pair), ACTIVATIONS[activation]())]
    return nn.Sequential(*layers[:-1])


def gradient(u: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def nested_jet(network: nn.Module, x: Tensor, first: int, second: Sequence[int]) -> Tensor:
    """The value, `first` slopes, and the sum of second derivatives along `second`, by nested autograd."""
    at, columns = x.clone().requires_grad_(), []
    for u in network(at).unbind(1):
        slope = gradient(u, at)
        laplacian: Any = sum(gradient(slope[:, a], at)[:, a] for a in second)
        columns.append(torch.stack([u, *slope[:, :first].T, laplacian]))
    return torch.stack(columns, -1)


def _activated(name: str, xp: Any, special: Any, z: Any) -> tuple[Any, Any, Any]:
    """An activation, and its first two derivatives."""
    if name == "sin":
        return xp.sin(z), xp.cos(z), -xp.sin(z)
    if name == "tanh":
        t = xp.tanh(z)
        return t, 1 - t * t, -2 * t * (1 - t * t)
    if name == "gelu":
        phi = (1 + special.erf(z * 0.5**0.5)) / 2
        density = xp.exp(-z * z / 2) * (2 * math.pi) ** -0.5
        return z * phi, phi + z * density, density * (2 - z * z)
    s = special.expit(z)
    return z * s, s + z * s * (1 - s), s * (1 - s) * (2 + z * (1 - 2 * s))


def jet_by_hand(
    xp: Any, special: Any, name: str, x: Any, first: int, second: Sequence[int], *parameters: Any
) -> Any:
    """The same in forward mode, with the activation of this name. `xp` is torch or a library like it.

    The first layer's slopes are rows of its weights, and so cost no product.
    """
    weights, biases = parameters[::2], parameters[1::2]
    z = x @ weights[0].T + biases[0]
    slopes, curvature = [weights[0][:, axis] for axis in range(first)], 0.0
    for weight, bias in zip(weights[1:], biases[1:], strict=True):
        h, once, twice = _activated(name, xp, special, z)
        curvature = (once * curvature + twice * sum(slopes[a] ** 2 for a in second)) @ weight.T
        z, slopes = h @ weight.T + bias, [(once * slope) @ weight.T for slope in slopes]
    return xp.stack([z, *slopes, curvature])
