from functools import partial

import pytest
import torch

from benchmarks.kernels.race import OURS, both_ways, leaf, race
from rgnp_fast.ops import hard_boundary

SIZES = {
    "poisson": ((50, 30, 1), [(0,), (0, 0)]),
    "burgers": ((25, 225, 1), [(0,), (1,), (0, 0)]),
    "cavity": ((5, 512, 3), [(0,), (1,), (2,), (0, 0), (1, 1)]),
}


@pytest.mark.parametrize("growth", [1, 10])
@pytest.mark.parametrize("size", SIZES)
def test_hard_boundary(benchmark, size, growth):
    (batch, points, fields), derivatives = SIZES[size]
    jets = [
        leaf(torch.randn(1 + len(derivatives), batch, growth * points, fields)) for _ in range(3)
    ]
    contenders = {
        name: both_ways(partial(hard_boundary, derivatives=derivatives, backend=backend), jets)
        for name, backend in (("reference", "reference"), (OURS, None))
    }
    race(benchmark, "hard_boundary", size + " x10 points" * (growth > 1), contenders)
