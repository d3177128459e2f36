"""The projection in linear time, against the dense formula in float64."""

import math
import random
from functools import partial

import pytest
import torch
from op_samples import dense_projection

from rgnp_fast import ops
from rgnp_fast.ops import backends, extension
from rgnp_fast.ops.nw_project import choice, layout, plan

KERNELS = ["rbf", "matern12", "matern32", "matern52"]
LATTICES = [(300,), (23, 19), (9, 7, 8), (4, 5, 3, 4)]
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-9}
ON_TRITON = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture
def forced(monkeypatch):
    """Small inputs take the new method, with grids that are free wherever they can serve.

    Gives the plans that were made.
    """
    plans, real = [], plan.plan_for
    monkeypatch.setattr(layout, "direct_cost", lambda *_: math.inf)
    monkeypatch.setattr(choice, "_FEWEST_NODES", 0)
    cost = plan._grid_cost
    monkeypatch.setattr(plan, "_grid_cost", lambda *a: 1e-6 * cost(*a) - 1e6 * sum(map(len, a[1])))
    monkeypatch.setattr(plan, "plan_for", lambda *a: plans.append(real(*a)) or plans[-1])
    for cache in (real, plan._choose):
        cache.cache_clear()
    yield plans
    for cache in (real, plan._choose):
        cache.cache_clear()


def scene(kind, shape, batch=1, points=300):
    """The points, the axes and the mask."""
    x, axes = torch.rand(batch, points, len(shape)), [torch.linspace(0, 1, n) for n in shape]
    mask = None
    if kind == "clusters":
        x = x[:, torch.randint(3, (points,))] + 0.01 * torch.randn_like(x)
    elif kind == "void":
        x[..., 0] *= 0.25
    elif kind == "outside":
        x = 3 * x - 0.5
        x[0, 0] = 1e4 if len(shape) < 4 else 4
    elif kind == "uneven":  # nor in order, and far from the origin
        x, axes = x + 500, [500 + torch.rand(n) for n in shape]
    elif kind == "masked":
        mask = torch.rand(batch, points) > 0.4
        mask[-1] = batch == 1
    return x, axes, mask


def check(
    kernel, x, axes, mask, lengths, dtype=torch.float32, backend="native", eps=1e-6, offset=1
):
    device = ON_TRITON if backend == "triton" else "cpu"
    inputs = [x, offset + torch.randn(*x.shape[:2], len(lengths)), torch.tensor(lengths)]
    exact = [t.double().requires_grad_() for t in inputs]
    formula = partial(
        dense_projection, axes=[a.double() for a in axes], kernel=kernel, eps=eps, mask=mask
    )
    expected = formula(*exact)
    if mask is not None:
        inputs[:2] = [t.where(mask[..., None], torch.nan) for t in inputs[:2]]
    given = [t.to(device, dtype, copy=True).requires_grad_() for t in inputs]
    axes, mask = [a.to(device) for a in axes], None if mask is None else mask.to(device)
    found = ops.nw_project(*given, axes, kernel=kernel, eps=eps, mask=mask, backend=backend)
    weight = torch.randn(expected.shape)
    wanted = torch.autograd.grad(expected, exact, weight.double())
    got = torch.autograd.grad(found, given, weight.to(found))
    for a, b in zip((found, *got[:2]), (expected, *wanted[:2]), strict=True):
        assert (a.cpu() - b).abs().max() <= TOLERANCE[dtype] * b.abs().max()
    # A lengthscale's gradient is a sum of terms of random sign, and may be near 0 by chance. So each
    # is measured against that sum's standard deviation.
    longer = formula(*exact[:2], exact[2] * (1 + 1e-6))
    size = (longer - expected).transpose(0, 1).flatten(1).norm(dim=1) / (1e-6 * exact[2])
    assert ((got[2].cpu() - wanted[2]).abs() <= TOLERANCE[dtype] * size).all()


@pytest.mark.parametrize("kind", ["spread", "clusters", "void", "outside", "uneven", "masked"])
@pytest.mark.parametrize("shape", LATTICES, ids=len)
@pytest.mark.parametrize("kernel", KERNELS)
def test_values_and_gradients(forced, kernel, shape, kind):
    batch, spacing = 3 if kind == "masked" else 1, 1 / shape[0]
    lengths = [1.5, 0.35 * spacing, 0.4] + [2 * spacing] * (len(shape) < 4)
    check(kernel, *scene(kind, shape, batch), lengths)
    assert forced[0].grids and (forced[0].near or kind == "uneven")


@pytest.mark.parametrize("shape", LATTICES[:3], ids=len)
@pytest.mark.parametrize("kernel", KERNELS)
def test_float64_is_as_much_finer(forced, kernel, shape):
    check(kernel, *scene("void", shape), [0.3 / shape[0], 0.12, 1.0], torch.float64)
    assert forced[0].grids


@pytest.mark.parametrize("isa", extension.native.instruction_sets())
@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_every_instruction_set(forced, kernel, dtype, isa):
    before = extension.native.instruction_set()
    extension.native.use_instruction_set(isa)
    try:
        check(kernel, *scene("masked", (9, 7, 8), 2), [0.03, 0.2, 0.25, 0.9], dtype)
    finally:
        extension.native.use_instruction_set(before)


@pytest.mark.parametrize(
    "kernel, shape, kind, lengths",
    [
        ("rbf", (70,), "outside", [0.003, *[0.1] * 17]),
        ("rbf", (7, 9), "masked", [0.02, 0.3]),
        ("rbf", (3, 4, 3), "uneven", [0.05]),
        ("rbf", (2, 3, 2, 3), "spread", [0.1]),
        ("matern32", (40,), "void", [0.002, 0.2]),
        ("matern12", (7, 9), "clusters", [0.02]),
    ],
)
def test_triton(forced, kernel, shape, kind, lengths):
    if reason := backends.obstacle("triton", "nw_project", ON_TRITON):
        pytest.skip(reason)
    check(kernel, *scene(kind, shape, 1 + (kind == "masked"), 40), lengths, backend="triton")
    assert forced


@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_keops_visits_only_the_cells_within_reach(kernel, monkeypatch):
    if reason := backends.obstacle("keops", "nw_project", "cpu"):
        pytest.skip(reason)
    from rgnp_fast.ops.nw_project import keops

    shares, real = [], keops.from_matrix
    monkeypatch.setattr(keops, "_FEWEST_PAIRS", 0)
    monkeypatch.setattr(
        keops, "from_matrix", lambda *a: shares.append(a[2].float().mean()) or real(*a)
    )
    lengths = [0.5, *torch.linspace(0.002, 0.008, 8).tolist()]
    check(kernel, *scene("void", (30, 30), 2, 700), lengths, backend="keops", offset=0)
    assert len(shares) == 4 and max(shares[::2]) < 0.5 and min(shares[1::2]) == 1


@pytest.mark.parametrize("seed", range(12))
def test_drawn_shapes_and_units(forced, seed):
    """Axes of one node, of equal nodes or descending; points in a plane; any unit of length."""
    draw = random.Random(seed)
    shape, unit = (
        [draw.choice([1, 2, 17, 33]) for _ in range(draw.randint(1, 3))],
        10.0 ** draw.randint(-6, 6),
    )
    shape[draw.randrange(len(shape))] = 21
    x = torch.rand(draw.randint(1, 2), draw.choice([3, 33, 100]), len(shape))
    x[..., 1:] *= draw.choice([0, 1, 1])
    ends = [(0, 1) if n == 21 else draw.choice([(0, 1), (1, 0), (0.1, 0.1)]) for n in shape]
    axes = [unit * torch.linspace(*own, n) for own, n in zip(ends, shape, strict=True)]
    lengths = [unit * 10 ** draw.uniform(-1.2, 0.5) for _ in range(draw.randint(1, 3))]
    check(draw.choice(KERNELS), unit * x, axes, None, lengths, torch.float64)
    assert forced


@pytest.mark.parametrize("eps", [1e-18, 3.0])
@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_a_void_is_right_at_any_eps(forced, kernel, eps):
    check(kernel, *scene("void", (60, 5)), [0.02, 0.07], eps=eps)


def test_values_far_from_zero_keep_their_gradients(forced):
    check("rbf", *scene("spread", (23, 19)), [0.05, 0.1], offset=30)


@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_a_crowd_is_summed_without_loss(kernel):
    """200,000 points lie at five places, so the dense formula needs only their sums."""
    places, count = torch.rand(1, 5, 3), 40_000
    v, lengths, axes = (
        2 + torch.randn(1, 5, count, 3),
        torch.tensor([0.02, 0.06, 0.4]),
        [torch.linspace(0, 1, 24)] * 3,
    )
    x = places.repeat_interleave(count, 1)
    found = ops.nw_project(x, v.flatten(1, 2), lengths, axes, kernel=kernel)
    exact = places.double(), v.double().mean(2), lengths.double(), [a.double() for a in axes]
    assert (found - dense_projection(*exact, kernel, 1e-6 / count, None)).abs().max() < 1e-4


@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_no_result_jumps_as_a_lengthscale_grows(forced, kernel):
    (x, axes, _), v = scene("clusters", (23, 19)), torch.randn(1, 300, 1)
    for length in torch.logspace(-2.2, 0.3, 40).view(-1, 1):
        expected = dense_projection(
            x.double(), v, length.double(), [a.double() for a in axes], kernel, 1e-6, None
        )
        assert (ops.nw_project(x, v, length, axes, kernel=kernel) - expected).abs().max() < 2e-5
    assert len({(len(made.near), len(made.grids)) for made in forced}) > 1


def large(kernel="rbf"):
    """A call that takes the new method by its own count, and its inputs."""
    x, axes, _ = scene("spread", (32, 32, 32), 2, 4000)
    inputs = [x, torch.randn(2, 4000, 3), torch.tensor([0.02, 0.1, 0.5])]
    return lambda *a: ops.nw_project(*a, axes, kernel=kernel), [t.requires_grad_() for t in inputs]


def both_ways(call, inputs):
    out = call(*inputs)
    return [out, *torch.autograd.grad(out.square().sum(), [t for t in inputs if t.requires_grad])]


@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_any_thread_count_agrees_and_repeats(kernel):
    (call, inputs), before, runs = large(kernel), torch.get_num_threads(), []
    plan.plan_for.cache_clear()
    for count in (1, 5, 5):
        torch.set_num_threads(count)
        runs.append(both_ways(call, inputs))
    torch.set_num_threads(before)
    assert plan.plan_for.cache_info().misses == 1
    assert all(map(torch.equal, runs[1], runs[2]))
    assert all((a - b).norm() <= 1e-5 * b.norm() for a, b in zip(*runs[:2], strict=True))


def test_under_the_rest_of_torch():
    call, inputs = large()
    expected = both_ways(call, inputs)
    torch.compiler.reset()
    compiled = torch.compile(call, backend="aot_eager", fullgraph=True)
    assert all(map(torch.equal, both_ways(compiled, inputs), expected))
    with torch.inference_mode():
        assert torch.equal(call(*inputs), expected[0])
    for i in range(3):
        alone = [t if k == i else t.detach() for k, t in enumerate(inputs)]
        torch.testing.assert_close(both_ways(call, alone)[1], expected[1 + i], rtol=1e-4, atol=1e-4)
    loss = call(*inputs).mul_(1).square().sum()
    for _ in range(2):
        assert all(
            map(torch.equal, torch.autograd.grad(loss, inputs, retain_graph=True), expected[1:])
        )


def test_a_point_at_nan_spoils_its_own_case_and_one_at_infinity_nothing():
    call, (x, v, lengths) = large()
    x = x.detach().clone()
    x[0, 7, 1], x[1, 0, 2] = torch.nan, torch.inf
    out = call(x, v, lengths)
    assert out[0].isnan().all()
    torch.testing.assert_close(out[1], call(x[1:, 1:], v[1:, 1:], lengths)[0], rtol=0, atol=1e-4)


def cube(points, side, channels=16):
    axes, accuracy = (
        (layout.Axis(side, 0.0, 1.0, 0.0, 1.0),) * 3,
        layout.Accuracy.of(torch.float32, points, 1e-6),
    )
    return layout.Task("rbf", 1, points, channels, axes, accuracy, 16)


def test_the_counted_cost_is_linear():
    lengths = tuple(torch.logspace(-2, 0, 16).tolist())
    usual, points, nodes = (
        plan.cost_of(cube(*size), lengths) for size in ((10**5, 64), (10**6, 64), (10**5, 128))
    )
    assert points < 11 * usual and nodes < 9 * usual


def test_each_channel_has_its_own_method():
    for length in torch.logspace(-1.2, 1, 60).tolist():
        near, (grid,) = plan.plan_for(cube(10**5, 64, 2), (0.004, length))
        assert [stencil.channels for stencil in (*near, grid.stencil)] == [[0], [1]]
