import time

import pytest
import torch

from benchmarks.kernels import forward_mode
from benchmarks.kernels.plain_torch import gradient, mlp
from benchmarks.kernels.race import DEVICE, OURS, both_ways, race, seconds
from rgnp_fast import nn

# Points, inputs, outputs, first derivatives, and the axes of the Laplacian.
SIZES = {
    "poisson": (1500, 7, 1, 1, [0]),
    "burgers": (5625, 5, 1, 2, [0]),
    "cavity": (2560, 5, 3, 3, [0, 1]),
}


def best_product_rate():
    """GFLOP/s: the best of torch's BLAS, NumPy's and oneDNN, on large square matrices."""
    a = torch.randn(1536, 1536, device=DEVICE)
    products = [lambda: a @ a]
    if DEVICE == "cpu":
        packed, array = a.to_mkldnn(), a.numpy()
        products += [lambda: torch.nn.functional.linear(packed, packed), lambda: array @ array]
    best = max(2 * 1536**3 / seconds(product) / 1e9 for product in products for _ in range(2))
    time.sleep(0.3)  # NumPy's threads spin for a while, and would slow whatever is timed next
    return best


class Sine(torch.nn.Module):
    def forward(self, x):
        return torch.sin(x)


ACTIVATIONS = {"silu": torch.nn.SiLU, "tanh": torch.nn.Tanh, "sin": Sine, "gelu": torch.nn.GELU}


@pytest.mark.parametrize("activation, growth", [*((name, 1) for name in ACTIVATIONS), ("silu", 10)])
@pytest.mark.parametrize("size", SIZES)
def test_mlp_jet(benchmark, size, activation, growth):
    points, inputs, outputs, first, second = SIZES[size]
    torch.manual_seed(0)
    network = mlp(inputs, 64, 64, 64, 64, outputs, activation=ACTIVATIONS[activation]).to(DEVICE)
    x = torch.randn(growth * points, inputs, device=DEVICE)
    derivatives = [*((a,) for a in range(first)), {(a, a): 1.0 for a in second}]

    def nested(*parameters):
        at, columns = x.clone().requires_grad_(), []
        for u in network(at).unbind(1):
            slope = gradient(u, at)
            laplacian = sum(gradient(slope[:, a], at)[:, a] for a in second)
            columns.append(torch.stack([u, *slope[:, :first].T, laplacian]))
        return torch.stack(columns, -1)

    def ours(*parameters):
        return nn.jet(network, x, derivatives).streams

    leaves = list(network.parameters())
    # Three products a layer, less the input's gradient, which is not asked for.
    gflop = (
        2 * len(x) * (1 + len(derivatives)) * (2 * inputs * 64 + 3 * (3 * 64 + outputs) * 64) / 1e9
    )
    contenders = {
        "by hand, compiled": both_ways(forward_mode.compiled(activation, x, first, second), leaves),
        "by hand, JAX": forward_mode.jitted(activation, x, first, second, leaves),
        "nested autograd": both_ways(nested, leaves),
        OURS: both_ways(ours, leaves),
    }
    race(
        benchmark,
        "mlp_jet",
        size + " x10 points" * (growth > 1) + f", {activation}" * (activation != "silu"),
        contenders,
        gflop=gflop,
        product_rate=best_product_rate,
    )
