"""The paper's three problems in plain torch, for the step's rival and the paper's baselines."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from rgnp_fast.cli.bench.plain_torch import gradient


def poisson(x: Tensor, p: Tensor, n: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
    """Each problem gives u [B, N, F] from the network's output, and a function for its residual."""
    u = (1 - x**2) * n

    def residual() -> Tensor:
        basis = torch.cat([x**0, x, 2 * x**2 - 1, 4 * x**3 - 3 * x, 8 * x**4 - 8 * x**2 + 1], -1)
        k = nn.functional.softplus(u * (basis * p[..., :5]).sum(-1, keepdim=True)) + 0.1
        return gradient(k * gradient(u, x), x) - p[..., 5:]

    return u, residual


def burgers(x: Tensor, p: Tensor, n: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
    s, t = x.split(1, -1)
    u = torch.sin(math.pi * s) * (torch.sin(2 * math.pi * p[..., 2:] * s) + t * n)

    def residual() -> Tensor:
        u_x, u_t = gradient(u, x).split(1, -1)
        return u_t + p[..., 1:2] * u * u_x - p[..., :1] * gradient(u_x, x)[..., :1]

    return u, residual


def cavity(x: Tensor, p: Tensor, n: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
    a, b, t = x.unbind(-1)
    d = 16 * a * (1 - a) * b * (1 - b) * t
    u, v, pressure = (1 - (2 * a - 1) ** 6) * t * b + d * n[..., 0], d * n[..., 1], n[..., 2]

    def residual() -> Tensor:
        du, dv, dp = gradient(u, x), gradient(v, x), gradient(pressure, x)
        rows = [
            p[..., 0] * (g[..., 2] + u * g[..., 0] + v * g[..., 1])
            + dp[..., i]
            - p[..., 1] * (gradient(g[..., 0], x)[..., 0] + gradient(g[..., 1], x)[..., 1])
            for i, g in enumerate((du, dv))
        ]
        return torch.stack([*rows, 10 * (du[..., 0] + dv[..., 1])], -1)

    return torch.stack([u, v, pressure], -1), residual


PHYSICS = {"poisson": poisson, "burgers": burgers, "cavity": cavity}
