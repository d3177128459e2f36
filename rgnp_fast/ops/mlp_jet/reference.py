from collections.abc import Sequence
from functools import cache

import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from ...symbolic.jets import Layout
from .config import Config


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


def packed(parameters: Sequence[Tensor]) -> list[Tensor]:
    """Layers as back ends take them, from each one's weight [out, in] and then its bias."""
    pairs = zip(parameters[::2], parameters[1::2], strict=True)
    return [torch.cat([weight.mT, bias[None]]) for weight, bias in pairs]


@cache
def sigmoid_polynomial(order: int) -> tuple[float, ...]:
    """The sigmoid s has this derivative s (1 - s) P(2 s - 1). Returns P, highest power first."""
    p, t = Polynomial([1.0]), Polynomial([0.0, 1.0])
    for _ in range(order - 1):
        p = -t * p + (1 - t * t) / 2 * p.deriv()
    return tuple(p.coef[::-1].tolist())


def swish(layout: Layout, z: Tensor) -> Tensor:
    """Swish of the jet z [S, ...]."""
    if len(layout) == 1:
        return torch.nn.functional.silu(z)
    streams = z.unbind()
    s = torch.sigmoid(streams[0])
    slope, t = s * (1 - s), 2 * s - 1
    d, previous = [streams[0] * s], s
    for k in range(1, 1 + max([1] + [len(factors) for _, factors in layout.chain_terms])):
        polynomial: Tensor | float = sigmoid_polynomial(k)[0]
        for coefficient in sigmoid_polynomial(k)[1:]:
            polynomial = polynomial * t + coefficient
        current = slope * polynomial
        d.append(streams[0] * current + k * previous)
        previous = current
    h = [d[0], *(d[1] * stream for stream in streams[1:])]
    for (out, factors), weight in layout.chain_terms.items():
        term = weight * d[len(factors)]
        for factor in factors:
            term = term * streams[factor]
        h[out] = h[out] + term
    return torch.stack(h)


def _affine(h: Tensor, layer: Tensor) -> Tensor:
    z = h @ layer[:-1]
    return torch.cat([z[:1] + layer[-1], z[1:]])


def apply(config: Config, x: Tensor, *layers: Tensor) -> Tensor:
    h = x[None] if config.rows else x.mT
    with torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False):
        for layer in layers[:-1]:
            h = swish(config.layout, _affine(h, layer))
        active = layers[-1].shape[1] - config.passive
        out = _affine(h, layers[-1][:, :active])
        if config.passive:
            out = torch.cat([out, _affine(h.detach(), layers[-1][:, active:])], -1)
    return out[0] if config.rows else out.mT
