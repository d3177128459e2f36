"""The races of `rgnp bench` at the paper's sizes, and at ten times those, with KeOps and JAX beside them."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from benchmarks.kernels.race import DEVICE, HERE, PAPER, recorded_race
from rgnp_fast.cli.bench import plain_torch, races
from rgnp_fast.cli.bench.size import Size
from rgnp_fast.cli.bench.timing import seconds
from rgnp_fast.ops import backends

POINTS, NODES = " x10 points", " x10 nodes"
each_size = pytest.mark.parametrize("name", PAPER)


def grown(name, growth):
    size = PAPER[name]
    if growth == NODES:
        return replace(size, lattice=(10 * size.nodes[0], *size.nodes[1:]))
    return replace(size, points=size.points * (10 if growth else 1))


def seeded(race, size, conditions=HERE):
    torch.manual_seed(0)
    return race(size, conditions)


@pytest.mark.parametrize("growth", ["", POINTS, NODES])
@each_size
@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_nw_project(benchmark, kernel, name, growth):
    size, aside = replace(grown(name, growth), kernel=kernel), {}
    if not growth and not backends.obstacle("keops", "nw_project", DEVICE):
        keops = seeded(races.nw_project, size, HERE._replace(backend="keops", compiles=False)).ours
        keops()
        aside["KeOps"] = 1e3 * seconds(keops)
    race = seeded(races.nw_project, size, HERE._replace(compiles=not growth, patience=0.3))
    recorded_race(benchmark, f"nw_project {kernel}", name + growth, race, aside=aside)


@pytest.mark.parametrize(
    "size",
    [*(grown(name, growth) for growth in ("", POINTS) for name in PAPER), Size(64, 16384, rank=8)],
)
def test_lowrank_log_prob(benchmark, size):
    name = f"({size.batch}, {size.points * size.fields}, {size.rank})"
    recorded_race(benchmark, "lowrank_log_prob", name, seeded(races.lowrank_log_prob, size))


@pytest.mark.parametrize("growth", ["", POINTS])
@each_size
def test_hard_boundary(benchmark, name, growth):
    race = seeded(races.hard_boundary, grown(name, growth))
    recorded_race(benchmark, "hard_boundary", name + growth, race)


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


def gflop_of_jet(size):
    """Of our own products: one a layer going forward, and two coming back, less the input's gradient."""
    first, later = size.dims + size.parameters, (size.depth - 1) * size.width + size.fields
    forward = 2 + size.dims
    backward = 2 + len(size.second_axes) if size.fields == 1 else forward  # see merged.h
    per_point = 2 * size.width * (forward * (first + later) + backward * (first + 2 * later))
    return size.batch * size.points * per_point / 1e9


def on_jax(size):
    """The derivatives by hand, both ways in one program, from the gradient that `both_ways` uses."""
    jax = pytest.importorskip("jax")
    network, x = races.network_and_points(size, HERE.device)
    shape = 2 + size.dims, len(x), size.fields
    seed = torch.randn(shape, generator=torch.Generator().manual_seed(1))
    arrays = [jax.numpy.asarray(t.detach().cpu().numpy()) for t in (x, seed, *network.parameters())]
    by_hand = partial(plain_torch.jet_by_hand, jax.numpy, jax.scipy.special, size.activation)

    @jax.jit
    def both_ways(x, seed, *parameters):
        out, pull = jax.vjp(partial(by_hand, x, size.dims, size.second_axes), *parameters)
        return [out, *pull(seed)]

    return lambda: [torch.from_numpy(np.array(a)).to(DEVICE) for a in both_ways(*arrays)]


@pytest.mark.parametrize(
    "activation, growth", [*((a, "") for a in plain_torch.ACTIVATIONS), ("silu", POINTS)]
)
@each_size
def test_mlp_jet(benchmark, name, activation, growth):
    size, rates = replace(grown(name, growth), activation=activation), []
    race = seeded(races.mlp_jet, size)
    race.rivals["by hand, JAX"] = on_jax(size)
    recorded_race(
        benchmark,
        "mlp_jet",
        name + growth + f", {activation}" * (activation != "silu"),
        race,
        lambda: rates.append(best_product_rate()),
        gflop=gflop_of_jet(size),
        rates=rates,
    )
