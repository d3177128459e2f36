"""Two ranks that share the points, against the dense formula on all of them."""

import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from op_samples import dense_projection

from rgnp_fast import ops
from rgnp_fast.ops import backends
from rgnp_fast.ops.nw_project import layout, plan


def agrees(backend, kernel="rbf", eps=1e-6, first=17, points=40, shape=(5, 4), shortest=0.05):
    """Rank 0 holds the `first` points. The ranks' losses differ."""
    torch.manual_seed(0)
    rank, axes = dist.get_rank(), [torch.linspace(0, 1, n) for n in shape]
    inputs = (
        torch.rand(2, points, len(shape)),
        torch.randn(2, points, 2),
        torch.tensor([0.4, shortest]),
    )
    mask, weights = torch.rand(2, points) > 0.2, torch.randn(2, 2, 2, *shape)
    exact = [t.double().requires_grad_() for t in inputs]
    expected = dense_projection(*exact, [a.double() for a in axes], kernel, eps, mask)
    wanted = torch.autograd.grad(expected, exact, weights.mean(0).double())
    own = slice(first, None) if rank else slice(first)
    given = [t.clone().requires_grad_() for t in (inputs[0][:, own], inputs[1][:, own], inputs[2])]
    options = {"kernel": kernel, "eps": eps, "mask": mask[:, own], "backend": backend}
    found = ops.nw_project(*given, axes, **options, group=dist.group.WORLD)
    got = torch.autograd.grad(found, given, weights[rank])
    for a, b, rows in zip((found, *got), (expected, *wanted), (..., own, own, ...), strict=True):
        part = b if rows is ... else b[:, rows]
        assert a.shape == part.shape and (a - part).norm() <= 1e-4 * b.norm(), options


def on_a_rank(rank, store):
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    for backend in backends.BACKENDS:
        if not backends.obstacle(backend, "nw_project", "cpu"):
            agrees(backend)
            agrees(backend, first=0)
    for backend in ("reference", "native"):
        agrees(backend, "matern32")
        agrees(backend, eps=0.0, shortest=0.02)
        agrees(backend, "matern12", eps=0.0, first=0)
    if rank:
        layout.direct_cost = lambda *_: math.inf
    agrees(None, "matern32", first=20, points=300, shape=(20, 15))
    assert plan.plan_for.cache_info().misses == rank  # only the second worked in linear time
    x, v, axes = torch.rand(1, 3, 1), torch.rand(1, 3, 1), [torch.rand(4 + rank)]
    with pytest.raises(ValueError, match="same cases, channels, lattice"):
        ops.nw_project(x, v, torch.ones(1), axes, group=dist.group.WORLD)
    with pytest.raises(ValueError, match="same lengthscales"):
        ops.nw_project(x, v, torch.ones(1) + rank, [axes[0][:4]], group=dist.group.WORLD)
    dist.destroy_process_group()


def test_two_ranks_agree_with_one(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "GLOO_SOCKET_IFNAME": "lo"}
    command = [sys.executable, Path(__file__), tmp_path / "store"]
    ranks = [subprocess.Popen([*command, rank], env=environment) for rank in "01"]
    try:
        assert [rank.wait(600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()


if __name__ == "__main__":
    on_a_rank(int(sys.argv[2]), sys.argv[1])
