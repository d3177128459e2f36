"""`optim.SOAP` against pytorch-optimizer's. Both rotate every side, and renew their eigenvectors
equally often. Their first steps differ, so their weights are not compared."""

import pytest
import torch

from benchmarks.kernels.race import DEVICE, recorded_race
from rgnp_fast import optim
from rgnp_fast.cli.bench.plain_torch import mlp
from rgnp_fast.cli.bench.timing import OURS, Race

REFRESH = 20
SIZES = {"4 x 32": (32, 4), "4 x 64": (64, 4), "4 x 128": (128, 4), "7 x 300": (300, 7)}


@pytest.mark.parametrize("size", SIZES)
def test_soap(benchmark, size):
    library, (width, depth) = pytest.importorskip("pytorch_optimizer"), SIZES[size]

    def stepping(kind, **options):
        weights = list(mlp(5, *[width] * depth, 1).to(DEVICE).parameters())
        optimiser = kind(weights, 1e-3, weight_decay=0, **options)
        grads = [[torch.randn_like(weight) for weight in weights] for _ in range(REFRESH)]

        def steps():
            for own in grads:
                for weight, grad in zip(weights, own, strict=True):
                    weight.grad = grad
                optimiser.step()

        return steps

    rivals = {"pytorch-optimizer": stepping(library.SOAP, precondition_frequency=REFRESH)}
    race = Race(stepping(optim.SOAP, refresh=REFRESH), rivals, compares=False)
    race.steps = dict.fromkeys([OURS, *rivals], REFRESH)
    recorded_race(benchmark, "SOAP update", size, race)
