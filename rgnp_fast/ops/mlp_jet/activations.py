"""Each activation's derivatives, and the chain rule on jets, in plain torch."""

import math
from collections.abc import Callable, Sequence

import torch
from numpy.polynomial import Polynomial
from torch import Tensor
from torch.nn import functional

from ...symbolic.jets import MAX_ORDER, Layout
from ..layouts import chain_terms

FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": functional.silu,
    "tanh": torch.tanh,
    "sin": torch.sin,
    "gelu": functional.gelu,
}
_T = Polynomial([0.0, 1.0])


def _family(following: Callable[[Polynomial], Polynomial]) -> list[tuple[float, ...]]:
    """Polynomials 0, 1, and each later one from the last. Coefficients come highest power first."""
    family = [Polynomial([0.0]), Polynomial([1.0])]
    for _ in range(MAX_ORDER + 1):
        family.append(following(family[-1]))
    return [tuple(p.coef[::-1].tolist()) for p in family]


# From k = 1, the sigmoid s has the k-th derivative s (1 - s) SIGMOID[k](2 s - 1), and the normal
# distribution's Phi(z) has its density times HERMITE[k](z).
SIGMOID = _family(lambda p: -_T * p + (1 - _T * _T) / 2 * p.deriv())
HERMITE = _family(lambda p: -_T * p + p.deriv())


def _times_polynomial(factor: Tensor, coefficients: Sequence[float], t: Tensor) -> Tensor:
    polynomial: Tensor | float = coefficients[0]
    for coefficient in coefficients[1:]:
        polynomial = polynomial * t + coefficient
    return factor * polynomial


def sigmoid_derivatives(z: Tensor, order: int) -> list[Tensor]:
    s = torch.sigmoid(z)
    slope, t = s * (1 - s), 2 * s - 1
    return [s, *[_times_polynomial(slope, SIGMOID[k], t) for k in range(1, order + 1)]]


def derivatives(name: str, z: Tensor, order: int) -> list[Tensor]:
    """An activation at z, then its derivatives up to `order`."""
    orders = range(1, order + 1)
    if name == "sin":
        pair = z.sin(), z.cos()
        return [-pair[k % 2] if k % 4 > 1 else pair[k % 2] for k in range(order + 1)]
    if name == "tanh":
        t = z.tanh()
        slope = 1 - t * t
        return [t, *[_times_polynomial(2 ** (k - 1) * slope, SIGMOID[k], t) for k in orders]]
    if name == "silu":
        gate = sigmoid_derivatives(z, order)
    else:
        density = (-0.5 * z * z).exp() / math.sqrt(2 * math.pi)
        gate = [torch.erfc(-z / math.sqrt(2)) / 2]
        gate += [_times_polynomial(density, HERMITE[k], z) for k in orders]
    return [z * gate[0], *[z * gate[k] + k * gate[k - 1] for k in orders]]


def chained(layout: Layout, z: Tensor, d: Sequence[Tensor]) -> Tensor:
    """The jet of f(z), from the jet z [S, ...] and f's derivatives d at z[0], from order 0."""
    streams = z.unbind()
    h = [d[0], *[d[1] * stream for stream in streams[1:]]]
    for (out, factors), weight in chain_terms(layout).items():
        term = d[len(factors)] if weight == 1 else weight * d[len(factors)]
        for factor in factors:
            term = term * streams[factor]
        h[out] = h[out] + term
    return torch.stack(h)


def activated(name: str, layout: Layout, z: Tensor) -> Tensor:
    """An activation of the jet z [S, ...]."""
    if len(layout) == 1:
        return FUNCTIONS[name](z)
    return chained(layout, z, derivatives(name, z[0], layout.order))
