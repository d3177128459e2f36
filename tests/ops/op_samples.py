"""One set of samples feeds the value, gradient, `gradcheck` and `opcheck` tests of every back end.

Each sample has an oracle written from the op's definition, which shares no code with the package.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from rgnp_fast import ops


class Sample(NamedTuple):
    op: str
    name: str
    inputs: list  # float32 values, so that every precision sees the same numbers
    call: Callable  # (*inputs, backend)
    oracle: Callable  # (*inputs)


def dense_projection(x, v, lengthscale, axes, kernel, eps, mask):
    nodes = torch.cartesian_prod(*axes).view(-1, len(axes))
    r = (x[:, :, None] - nodes).norm(dim=-1, keepdim=True) / lengthscale
    k = {
        "rbf": torch.exp(-(r**2) / 2),
        "matern12": torch.exp(-r),
        "matern32": (1 + 3**0.5 * r) * torch.exp(-(3**0.5) * r),
        "matern52": (1 + 5**0.5 * r + 5 * r**2 / 3) * torch.exp(-(5**0.5) * r),
    }[kernel]
    k = k if mask is None else k * mask[..., None, None]
    out = (k * v[:, :, None]).sum(1) / (k.sum(1) + eps)
    return out.mT.reshape(len(x), -1, *map(len, axes))


def projection(kernel, batch, points, channels, shape, masked=False, origin=0.0, eps=1e-6):
    axes = [origin + torch.rand(n).sort().values for n in shape]
    x = origin + torch.rand(batch, points, len(shape))
    mask = torch.rand(batch, points) > 0.3 if masked else None

    def call(x, v, lengthscale, backend):
        on = None if mask is None else mask.to(x.device)
        return ops.nw_project(
            x,
            v,
            lengthscale,
            [a.to(x) for a in axes],
            kernel=kernel,
            eps=eps,
            mask=on,
            backend=backend,
        )

    return Sample(
        "nw_project",
        f"{kernel}-{batch}x{points}x{channels}-{'x'.join(map(str, shape))}-eps{eps}",
        [x, torch.randn(batch, points, channels), torch.logspace(-1, 0, channels)],
        call,
        lambda *inputs: dense_projection(*inputs, [a.double() for a in axes], kernel, eps, mask),
    )


def dense_log_prob(value, loc, factor, diag):
    covariance = torch.diag_embed(diag) + factor @ factor.mT
    return torch.distributions.MultivariateNormal(loc, covariance).log_prob(value)


def density(n, rank, batches=((3,),) * 4):
    value, loc, factor, diag = batches
    inputs = [
        torch.randn(*value, n),
        torch.randn(*loc, n),
        torch.randn(*factor, n, rank),
        0.1 + torch.rand(*diag, n),
    ]
    return Sample(
        "lowrank_log_prob",
        f"n{n}-rank{rank}-{len(value)}",
        inputs,
        ops.lowrank_log_prob,
        dense_log_prob,
    )


def nested(u, x, derivative):
    """One derivative, or a weighted sum, of each column of u by nested autograd."""
    if isinstance(derivative, dict):
        return sum(weight * nested(u, x, axes) for axes, weight in derivative.items())
    for axis in derivative:
        u = torch.stack(
            [
                torch.autograd.grad(c.sum(), x, create_graph=True)[0][..., axis]
                for c in u.unbind(-1)
            ],
            -1,
        )
    return u


ACTIVATIONS = {
    "silu": lambda h: h * torch.sigmoid(h),
    "tanh": torch.tanh,
    "sin": torch.sin,
    "gelu": lambda h: h * (1 + torch.erf(h / 2**0.5)) / 2,
}


def network(sizes, points, derivatives, activation="silu"):
    count = len(sizes) - 1
    weights = [
        torch.randn(b, a) * 1.5 / math.sqrt(a) for a, b in zip(sizes, sizes[1:], strict=False)
    ]

    def oracle(x, *rest):
        h = x
        for i in range(count):
            h = torch.nn.functional.linear(
                ACTIVATIONS[activation](h) if i else h, rest[i], rest[count + i]
            )
        return torch.stack([h, *(nested(h, x, d) for d in derivatives)])

    return Sample(
        "mlp_jet",
        f"{'-'.join(map(str, sizes))}-{len(derivatives)}-{activation}",
        [torch.randn(*points, sizes[0]), *weights, *(torch.randn(n) for n in sizes[1:])],
        lambda x, *rest, backend: ops.mlp_jet(
            x, rest[:count], rest[count:], derivatives, backend=backend, activation=activation
        ),
        oracle,
    )


def boundary(shape, lifts):
    def oracle(b, d, n):
        return b + torch.stack(
            [
                d[0] * n[0],
                d[1] * n[0] + d[0] * n[1],
                d[2] * n[0] + d[0] * n[2],
                d[3] * n[0] + 2 * d[1] * n[1] + d[0] * n[3],
                d[4] * n[0] + d[1] * n[2] + d[2] * n[1] + d[0] * n[4],
                d[5] * n[0] + 2 * d[1] * n[1] + 6 * d[2] * n[2] + d[0] * n[5],
            ]
        )

    derivatives = [(0,), (1,), (0, 0), (1, 0), {(0, 0): 1, (1, 1): 3}]
    return Sample(
        "hard_boundary",
        "x".join(map(str, shape)),
        [torch.randn(6, *lifts), torch.randn(6, *lifts), torch.randn(6, *shape)],
        lambda *jets, backend: ops.hard_boundary(*jets, derivatives, backend=backend),
        oracle,
    )


with torch.random.fork_rng():
    torch.manual_seed(0)
    SMALL = [
        projection("rbf", 2, 5, 3, (3, 2), masked=True),
        projection("matern52", 2, 5, 3, (3, 2)),
        density(7, 2),
        network([2, 5, 3, 2], (3,), [(0,), (0, 1)]),
        boundary((5,), (5,)),
    ]
    AWKWARD = [
        projection("rbf", 3, 37, 3, (35,), masked=True),
        projection("rbf", 1, 67, 19, (5, 7), origin=1000.0),
        projection("rbf", 1, 131, 1, (7, 5, 33), masked=True),
        projection("rbf", 2, 9, 2, (2, 3, 1, 5)),
        projection("rbf", 2, 33, 3, (3, 2), masked=True, eps=0.0),
        projection("matern12", 2, 139, 3, (13, 11), masked=True, origin=1000.0),
        projection("matern32", 2, 35, 2, (3, 2, 5), masked=True, eps=0.0),
        projection("matern52", 1, 17, 5, (2, 3, 2, 3), origin=-50.0),
        density(1, 0),
        density(301, 0),
        density(131, 1),
        density(37, 9),
        density(5, 17),
        density(19, 3, ((4, 1, 2), (), (3, 1), (2,))),
        network([3, 37, 21, 2], (3, 47), [(0,), (1,), (0, 0)]),
        network([5, 64, 64, 3], (211,), [(2,), (1,), {(0, 0): 1, (1, 1): 0.5}]),
        network([4, 9, 17], (7,), [(0, 1), (2, 3), (3, 3), (1,)]),
        network([2, 11, 7, 1], (13,), [(0, 0, 0), (0, 0, 1, 1)]),
        network([1, 6, 1], (5,), [(0,) * 6]),
        network([3, 19, 5], (203,), []),
        boundary((3, 1031), (3, 1031)),
        boundary((7, 3), (1, 3)),
    ]
    for name in ("tanh", "sin", "gelu"):
        AWKWARD += [
            network([3, 37, 21, 2], (41,), [(1,), {(0, 0): 1, (2, 2): 2}], name),
            network([2, 11, 7, 1], (13,), [(0, 0, 0), (0, 0, 1, 1)], name),
            network([1, 6, 1], (5,), [(0,) * 6], name),
            network([3, 19, 5], (23,), [], name),
        ]
