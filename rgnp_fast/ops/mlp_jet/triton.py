"""`mlp_jet` with torch's matrix products, and one Triton kernel for all the arithmetic between them.

The kernel reads Faa di Bruno's terms from a table, so one compiled kernel serves every layout.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from ...symbolic.jets import MAX_ORDER, Layout
from .._triton import launch, pieces
from .activations import HERMITE, SIGMOID
from .config import Config

_BLOCK = 1024


@triton.jit
def _prepared(z: tensor, KIND: constexpr) -> tuple[tensor, tensor, tensor]:
    """What all of an activation's derivatives share.

    For the sine, that is the sine and the cosine. Otherwise it is a function g, a factor and a
    variable t, where each derivative of g is that factor times a polynomial in t.
    """
    if KIND == "sin":
        g, factor, t = tl.sin(z), tl.cos(z), z
    elif KIND == "gelu":
        g = (1 + tl.erf(z * tl.full((), 0.7071067811865476, z.dtype))) / 2
        factor, t = tl.exp(-z * z / 2) * tl.full((), 0.3989422804014327, z.dtype), z
    elif KIND == "tanh":
        g = 2 / (1 + tl.exp(tl.minimum(-2 * z, 80.0, tl.PropagateNan.ALL))) - 1
        if z.dtype == tl.float32:  # that formula loses its relative accuracy near 0
            series = z * (1 - z * z * (1 / 3 - z * z * (2 / 15 - z * z * (17 / 315))))
            g = tl.where(tl.abs(z) < 0.15, series, g)
        factor, t = 1 - g * g, g
    else:
        g = 1 / (1 + tl.exp(tl.minimum(-z, 80.0, tl.PropagateNan.ALL)))
        factor, t = g * (1 - g), 2 * g - 1
    return g, factor, t


@triton.jit
def _derivative(
    z: tensor,
    g: tensor,
    factor: tensor,
    t: tensor,
    polynomials: tensor,
    order: tensor,
    KIND: constexpr,
    ORDER: constexpr,
) -> tensor:
    """The activation's derivative of an order from 1. SiLU and GELU are z g, and the others g."""
    if KIND == "sin":
        derivative = tl.where(order % 2 == 0, g, factor) * (1 - (order & 2))
    else:
        high, low = tl.zeros_like(z), tl.zeros_like(z)
        for power in tl.static_range(ORDER, -1, -1):
            high = high * t + tl.load(polynomials + order * (ORDER + 1) + power)
            low = low * t + tl.load(polynomials + (order - 1) * (ORDER + 1) + power)
        derivative = high * factor
        if KIND != "tanh":
            derivative = (z * high + order * low) * factor + tl.where(order == 1, g, 0.0)
    return derivative


@triton.jit
def _chain_rule(
    z: tensor,
    grad: tensor,
    out: tensor,
    starts: tensor,
    table: tensor,
    weights: tensor,
    polynomials: tensor,
    streams: tensor,
    size: tensor,
    width: tensor,
    BACKWARD: constexpr,
    KIND: constexpr,
    ORDER: constexpr,
    BLOCK: constexpr,
) -> None:
    """out[s] is a sum of weight * activation^(order) * factors [* grad], a row of the table each.

    Going forward, `grad` is the layer's bias, which is first added to z[0] in place."""
    i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    real = i < size
    z0 = tl.load(z + i, real, 0.0)
    if not BACKWARD:
        z0 += tl.load(grad + i % width)
        tl.store(z + i, z0, real)
    g, shared, variable = _prepared(z0, KIND)
    value = z0 * g if KIND == "silu" or KIND == "gelu" else g
    target = out + i
    for stream in range(streams):
        total = tl.zeros_like(z0)
        if not BACKWARD:
            total = tl.where(stream == 0, value, total)
        for t in range(tl.load(starts + stream), tl.load(starts + stream + 1)):
            entry = table + t * (ORDER + 2)
            term = tl.load(weights + t) * _derivative(
                z0, g, shared, variable, polynomials, tl.load(entry), KIND, ORDER
            )
            if BACKWARD:
                term *= tl.load(grad + tl.load(entry + 1).to(tl.int64) * size + i, real, 0.0)
            for k in tl.static_range(ORDER):
                factor = tl.load(entry + 2 + k).to(tl.int64)
                term *= tl.load(z + factor * size + i, i < tl.where(factor > 0, size, 0), 1.0)
            total += term
        tl.store(target, total, real)
        target += size


@cache
def _tables(
    layout: Layout, activation: str, backward: bool, dtype: torch.dtype, device: torch.device
) -> tuple[list[Tensor], int]:
    terms = {(s, (s,)): 1.0 for s in range(1, len(layout))} | layout.chain_terms
    order = next(o for o in (2, 4, MAX_ORDER) if all(len(factors) <= o for _, factors in terms))
    # Each is (the stream written, the derivative's order, the gradient's stream, the factors, the weight).
    rows = [(out, len(factors), 0, factors, w) for (out, factors), w in terms.items()]
    if backward:
        rows = [(0, 1, 0, (), 1.0)]
        for (out, factors), w in terms.items():
            rows.append((0, len(factors) + 1, out, factors, w))
            rows += [
                (f, len(factors), out, factors[:k] + factors[k + 1 :], w)
                for k, f in enumerate(factors)
            ]
    rows.sort()
    starts = np.searchsorted([row[0] for row in rows], np.arange(len(layout) + 1))
    table = [
        [k, source, *factors, *[0] * (order - len(factors))] for _, k, source, factors, _ in rows
    ]
    polynomials = np.zeros((order + 2, order + 1))
    for k in range(1, order + 2):
        polynomials[k, :k] = (HERMITE if activation == "gelu" else SIGMOID)[k][::-1]
        polynomials[k] *= 2 ** (k - 1) if activation == "tanh" else 1
    integers = [torch.tensor(a, dtype=torch.int32, device=device) for a in (starts, table or [[0]])]
    reals = [
        torch.tensor(a, dtype=dtype, device=device)
        for a in ([row[4] for row in rows] or [0], polynomials)
    ]
    return integers + reals, order


def _activate(config: Config, z: Tensor, out: Tensor, given: Tensor, backward: bool) -> Tensor:
    """Applies the activation to a jet, or its adjoint.

    `given` is the bias, or going backward the gradient.
    """
    tables, order = _tables(config.layout, config.activation, backward, z.dtype, z.device)
    size = z[0].numel()
    launch(
        _chain_rule,
        pieces(size, _BLOCK),
        z,
        given.contiguous(),
        out,
        *tables,
        len(config.layout),
        size,
        z.shape[2],
        BACKWARD=backward,
        KIND=config.activation,
        ORDER=order,
        BLOCK=_BLOCK,
    )
    return out


def _as_rows(config: Config, jet: Tensor) -> Tensor:
    return jet[None] if config.rows else jet.mT


def allocate(config: Config, inputs: Sequence[Tensor], keep: bool) -> list[Tensor]:
    """The output, then each hidden layer before and after its activation."""
    x, outputs = inputs[0], inputs[-1].shape[1]
    streams, points, _ = _as_rows(config, x).shape
    hidden = [
        x.new_empty(streams, points, layer.shape[1]) for layer in inputs[1:-1] for _ in range(2)
    ]
    return [x.new_empty((points, outputs) if config.rows else (streams, outputs, points)), *hidden]


def forward(config: Config, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    h = _as_rows(config, inputs[0].detach())
    for i, layer in enumerate(layer.detach() for layer in inputs[1:]):
        last = i == len(inputs) - 2
        z = h.new_empty(*h.shape[:2], layer.shape[1]) if last else results[1 + 2 * i]
        torch.mm(h.flatten(0, 1), layer[:-1], out=z.flatten(0, 1))  # autocast leaves `out=` alone
        if last:
            z[0].add_(layer[-1])
        h = z if last else _activate(config, z, results[2 + 2 * i], layer[-1], False)
    _as_rows(config, results[0]).copy_(h)


def backward(
    config: Config,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    g, layers = _as_rows(config, grad).contiguous(), inputs[1:]
    grads: list[Tensor | None] = []
    for i in reversed(range(len(layers))):
        h = results[2 * i] if i else _as_rows(config, inputs[0])
        of_layer, of_h = g.new_empty(layers[i].shape), g.new_empty(h.shape)
        torch.mm(h.flatten(0, 1).mT, g.flatten(0, 1), out=of_layer[:-1])
        torch.sum(g[0], 0, out=of_layer[-1])
        grads.append(of_layer)
        if not i and not needs[0]:
            return [None, *reversed(grads)]
        active = g.shape[2] - (config.passive if i == len(layers) - 1 else 0)
        torch.mm(g.flatten(0, 1)[:, :active], layers[i][:-1, :active].mT, out=of_h.flatten(0, 1))
        g = _activate(config, results[2 * i - 1], torch.empty_like(of_h), of_h, True) if i else of_h
    return [g[0] if config.rows else g.mT, *reversed(grads)]
