"""GICNet's box, mixtures and counts of readings; and the readings on which it trains."""

import warnings

import pytest
import torch

from rgnp_fast import RgnpWarning, nn, optim
from rgnp_fast.nn.denoising import denoised
from rgnp_fast.ops.nw_project import plan


def trained(network, batches, steps):
    optimiser = optim.SOAP(network.parameters(), 8e-3)
    schedule = optim.Schedule(optimiser, steps)
    for _ in range(steps):
        *readings, z = batches()
        optimiser.zero_grad()
        (-network(*readings).log_prob(z).mean()).backward()
        optimiser.step()
        schedule.step()
    return network


@pytest.mark.parametrize("head", ["conv", "dense", "fourier"])
def test_a_box_is_the_unit_box_moved_and_stretched(head):
    options = {"lattice": (7, 2), "head": head, "modes": 2, "degree": 2}
    plain, boxed = (
        nn.GICNet(2, 1, 2, box=box, **options) for box in (None, [(5e6, 5e6 + 3), (-1, 0)])
    )
    boxed.load_state_dict(plain.state_dict())
    x, u = torch.rand(3, 20, 2).double(), torch.randn(3, 20, 1)
    moved = x * torch.tensor([3, 1]) + torch.tensor([5e6, -1])
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(boxed(moved, u).mean, plain(x, u).mean)
    with pytest.warns(RgnpWarning, match="0 to 1 along axis 0.*`box="):
        plain(moved, u)


@pytest.mark.parametrize(
    "bad",
    [
        {"box": [(0, 1)]},
        {"box": [(1, 0), (0, 1)]},
        {"box": (0, 1)},
        {"lattice": (3,)},
        {"components": 0},
    ],
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
        nn.GICNet(2, 1, 1, **bad)


def test_two_components_share_two_equal_peaks():
    """u = z^2 sin(pi x) is the same for z and -z."""

    def batch(cases=64):
        x, z = torch.rand(cases, 20, 1), 2 * torch.rand(cases, 1) - 1
        return x, 3 * z[:, None] ** 2 * torch.sin(torch.pi * x) + 0.05 * torch.randn_like(x), z

    network = trained(nn.GICNet(1, 1, 1, channels=4, lattice=6, width=32, components=2), batch, 600)
    x, u, z = batch(200)
    clear = z[:, 0].abs() > 0.3
    belief = network(x[clear], u[clear])
    positive = (belief.sample(2000) > 0).float().mean(0)
    assert positive.min() > 0.4 and positive.max() < 0.6
    assert (belief.components.mean.abs() - z[clear, None].abs()).abs().max() < 0.1


@pytest.mark.parametrize("told", [0.0, 0.2])
def test_more_readings_than_training_saw_do_no_harm(told):
    def batch(cases=48, count=None):
        x, z = (
            torch.rand(cases, count or int(torch.randint(10, 101, ())), 1),
            torch.randn(cases, 2) / 2,
        )
        u = z[:, None, :1] * torch.sin(torch.pi * x) + z[:, None, 1:] * torch.cos(3 * x)
        return x, u + 0.2 * torch.randn_like(u), None, told, z

    network = trained(nn.GICNet(1, 1, 2, channels=4, lattice=6, width=32), batch, 500)
    errors = []
    for count in (100, 1000, 1000):  # with no `eval()`, which users forget
        *readings, z = batch(300, count)
        belief = network(*readings)
        errors.append((belief.mean - z).norm())
        assert ((belief.mean - z).abs() < 2 * belief.stddev).float().mean() > 0.9
    assert max(errors[1:]) < errors[0]
    assert network.state_dict()["trained_on"].tolist() == pytest.approx([100, told], abs=0.01)


@pytest.mark.parametrize("dims", [1, 3])
def test_a_crowd_loses_its_noise_and_keeps_its_field(dims):
    x, noise = torch.rand(2, 20_000, dims).double(), torch.tensor([[1.0, 0.0], [0.01, 1.0]])
    field = torch.stack([(4 * x).sin().prod(2), 3.0 * (x[..., 0] > 0.3)], 2)
    seen = torch.rand(field.shape) > 0.1
    seen[1, 100:, 1] = False  # too few to be a crowd
    u = (field + noise[:, None] * torch.randn_like(field)) * seen
    found = denoised(x, u, seen, noise, 270)
    assert torch.equal(found[..., 1], u[..., 1]) and not found[~seen].any()
    left = ((found - field) * seen)[..., 0].square().mean(1).sqrt()
    # A fit of 270 terms to 18,000 readings leaves an eighth of their noise.
    assert left[0] < 0.17 and left[1] < 0.01
    order = torch.randperm(20_000)
    padded = (torch.cat([t[:, order], torch.zeros_like(t)], 1) for t in (x, u, seen))
    torch.testing.assert_close(denoised(*padded, noise, 270)[:, :20_000], found[:, order])


def test_a_large_lattice_gives_what_the_reference_does():
    network = nn.GICNet(3, 2, 1, channels=2, lattice=(20, 19, 18), width=16)
    x, u, results = torch.rand(2, 1500, 3), torch.randn(2, 1500, 2), []
    plan.plan_for.cache_clear()
    for backend in (None, "reference"):
        network.backend = backend
        log_prob = network(x, u).log_prob(torch.ones(2, 1))
        results.append([log_prob, *torch.autograd.grad(log_prob.sum(), list(network.parameters()))])
    assert plan.plan_for.cache_info().misses == 1
    assert all((a - b).norm() <= 1e-3 * b.norm() for a, b in zip(*results, strict=True))


def test_learned_modes_give_a_weighted_ridge_regression():
    modes = nn.GICNet(2, 2, 1, 1, modes=3).double().modes
    modes.network.layers[-1].data.normal_(0, 0.2)
    x, u, w = torch.rand(2, 9, 2).double(), torch.randn(2, 9, 2).double(), torch.rand(2, 1).double()
    seen, noise, share = (torch.rand_like(u) < 0.7).double(), *torch.rand(2, 2, 2).double()
    found = 5 * (modes(x, u * seen, seen, w, noise, share) / 5).sinh()
    for b, f in ((0, 0), (0, 1), (1, 1)):
        out = modes.network(torch.cat([2 * x[b] - 1, w[b].expand(9, 1)], 1))[:, f::2]
        weight = seen[b, :, f] * share[b, f] / (noise[b, f] ** 2 + (0.1 * out[:, 3].exp()) ** 2)
        design = out[:, :3].T * weight
        expected = torch.linalg.solve(design @ out[:, :3] + torch.eye(3), design @ u[b, :, f])
        torch.testing.assert_close(found[b, 3 * f : 3 * f + 3], expected)


def test_scaling_follows_the_size_of_each_field():
    scaling, sizes = nn.Scaling(2), torch.tensor([1e-5, 300.0])
    assert scaling(sizes).tolist() == sizes.tolist()
    for factor, updates in ((1, 1), (4, 200)):
        for _ in range(updates):
            values = factor * sizes * torch.randn(40, 50, 2)
            values[0] = torch.nan
            scaling.update(values)
        assert scaling(values)[1:].std((0, 1)).tolist() == pytest.approx([1, 1], rel=0.06)


def test_sensors_have_the_noise_that_they_state_and_some_gaps():
    values = torch.randn(400, 300, 2)
    sensors = nn.Sensors.draw(values.shape, torch.ones(2), torch.Generator().manual_seed(0))
    errors = sensors.read(values) - values
    whole = ~errors.isnan().any(1)
    torch.testing.assert_close(
        errors.std(1)[whole], sensors.noise[whole].float(), rtol=0.2, atol=1e-6
    )
    assert 0.5 < whole.float().mean() < 0.9 and 0.3 < (sensors.noise == 0).float().mean() < 0.5
