"""Indirect observations: heat-flux gauges in a heated bar correct an equation that lacks a source.

The gauges' positions, the conductivity and the heating are all recorded with noise.
"""

import sys

import torch

from rgnp_fast import Data, Problem, fit

problem = Problem(
    domain={"x": (0, 1)},
    fields=["T"],
    unknown={"k": (1, 2)},
    known={"q": (4, 8)},
    equations=["k * dx(dx(T)) + q = 0"],
    conditions=["T(x=0) = 0", "T(x=1) = 0"],
)


def true_temperature(x, k, q):  # the real bar has a further source, 8 sin(2 pi x)
    return (q * x * (1 - x) / 2 + 2 * torch.sin(2 * torch.pi * x) / torch.pi**2) / k


def flux(field):
    return -field["k"] * field("T", "x")


torch.manual_seed(0)
k, q, x = (
    1.05 + 0.9 * torch.rand(200, 1),
    4.2 + 3.6 * torch.rand(200, 1),
    0.02 + 0.96 * torch.rand(200, 6),
)
gauges = -(q * (0.5 - x) + 4 * torch.cos(2 * torch.pi * x) / torch.pi) + 0.05 * torch.randn(200, 6)
data = Data(
    (x + 0.002 * torch.randn_like(x))[..., None],
    gauges,
    k + 0.01 * torch.randn_like(k),
    q + 0.02 * torch.randn_like(q),
    observe=flux,
    x_noise=0.002,
    unknown_noise=0.01,
    known_noise=0.02,
)

steps, at, errors = (
    int(sys.argv[1]) if sys.argv[1:] else 2000,
    torch.linspace(0, 1, 101)[:, None],
    [],
)
for given in ({}, {"data": data, "noise": 0.05, "residual_noise": "learn"}):
    model = fit(problem, steps=steps, width=32, batch=64, inverse_batch=8, **given)
    truth = true_temperature(at, 1.5, 6)
    errors.append(((model.predict(at, 1.5, 6).mean - truth).norm() / truth.norm()).item())
print(
    "Relative error in T, from the equation alone and with the gauges: {:.4f} and {:.4f}".format(
        *errors
    )
)
