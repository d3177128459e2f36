import pytest
import torch

from benchmarks.kernels.race import OURS, both_ways, leaf, race
from rgnp_fast.ops import lowrank_log_prob

PAPER = [(50, 30, 2), (25, 225, 2), (5, 1536, 2)]


def distribution(value, loc, factor, diag):
    return torch.distributions.LowRankMultivariateNormal(
        loc, factor, diag, validate_args=False
    ).log_prob(value)


@pytest.mark.parametrize(
    "batch, n, rank", [*PAPER, (64, 16384, 8), *((b, 10 * n, r) for b, n, r in PAPER)]
)
def test_lowrank_log_prob(benchmark, batch, n, rank):
    torch.manual_seed(0)
    inputs = [
        torch.randn(batch, n),
        torch.randn(batch, n),
        torch.randn(batch, n, rank) / n**0.5,
        0.5 + torch.rand(batch, n),
    ]
    leaves = [leaf(t) for t in inputs]
    contenders = {
        "torch.distributions": both_ways(distribution, leaves),
        OURS: both_ways(lowrank_log_prob, leaves),
    }
    race(benchmark, "lowrank_log_prob", f"({batch}, {n}, {rank})", contenders)
