import math
from functools import partial

import pytest
import torch

from benchmarks.kernels.plain_torch import dense_projection, factorised_projection
from benchmarks.kernels.race import DEVICE, OURS, both_ways, leaf, race
from rgnp_fast.ops import backends, nw_project

SIZES = {
    "poisson": (50, 30, 20, (20,)),
    "burgers": (25, 225, 20, (10, 10)),
    "cavity": (5, 512, 30, (10, 10, 10)),
}


@pytest.mark.parametrize("growth", ["", " x10 points", " x10 nodes"])
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_nw_project(benchmark, kernel, size, growth):
    batch, points, channels, shape = SIZES[size]
    points *= 10 if "points" in growth else 1
    shape = (shape[0] * (10 if "nodes" in growth else 1), *shape[1:])
    axes = [torch.linspace(0, 1, n, device=DEVICE) for n in shape]
    torch.manual_seed(0)
    # Lengthscales start as in the paper; the smallest are where denormals appear.
    inputs = [
        torch.rand(batch, points, len(shape)),
        torch.randn(batch, points, channels),
        torch.logspace(-3, 0, channels),
    ]
    leaves, rivals, aside = [leaf(t) for t in inputs], {}, {}
    if batch * points * channels * math.prod(shape) < (2e7 if growth else 1e8):
        rivals["dense"] = partial(dense_projection, axes=axes, kernel=kernel)
    if kernel == "rbf":
        rivals["factorised"] = partial(factorised_projection, axes=axes)
    if not growth:
        torch.compiler.reset()
        rivals |= {
            f"{name}, compiled": torch.compile(f, dynamic=False) for name, f in rivals.items()
        }
        if not backends.obstacle("keops", "nw_project", DEVICE):
            keops = partial(nw_project, axes=axes, kernel=kernel, backend="keops")
            aside["KeOps"] = both_ways(keops, leaves)
    rivals[OURS] = partial(nw_project, axes=axes, kernel=kernel)
    race(
        benchmark,
        f"nw_project {kernel}",
        size + growth,
        {k: both_ways(f, leaves) for k, f in rivals.items()},
        aside=aside,
    )
