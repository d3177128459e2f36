import subprocess
import sys

import pytest
import torch
from problems import FRONT, HEAT, MIXED, TINY, trainer, weights
from torch.utils._python_dispatch import TorchDispatchMode

from rgnp_fast import Data, InputError, Problem, TrainingError, fit, load, nn
from rgnp_fast.inversion.single_pass import single_pass
from rgnp_fast.observations.observation import Observation

pytestmark = pytest.mark.filterwarnings("ignore:training")


def test_units_and_origin_do_not_matter():
    moved = {
        "domain": {"x": (5e3, 5e3 + 2**-10), "t": (-4e9, 0)},
        "unknown": {"kappa": [k * 2**-20 / 4e9 for k in (0.05, 0.5)]},
        "known": {"amp": (0.5e-3, 2e-3)},
        "conditions": [
            "u(x=5e3) = 1e5",
            "u(x=5e3 + 2^-10) = 1e5",
            "u(t=-4e9) = 1e5 + amp*sin(pi*(x - 5e3)*1024)",
        ],
    }
    x = torch.rand(50, 2).double()
    models = [
        fit(Problem(**HEAT | change), steps=40, optimizer="adam", **TINY) for change in ({}, moved)
    ]
    plain = models[0].predict(x, [0.2], [1]).mean
    x = models[1]._surrogate.domain.from_unit(x)
    other = models[1].predict(x, [0.2 * 2**-20 / 4e9], [1e-3]).mean
    torch.testing.assert_close((other - 1e5) * 1e3, plain, atol=1e-3, rtol=0)


def test_a_power_of_a_negative_field_stops_with_the_place(tmp_path):
    keys = HEAT | {"equations": ["dt(u) = kappa*dx(dx(u)) - 30 + u^1.5"]}
    with pytest.raises(TrainingError, match=r"equation 1 .* at x = .* u = -.*\n.*u\^1.5"):
        fit(Problem(**keys), tmp_path, steps=300, **TINY)
    assert weights(load(tmp_path)).isfinite().all()


@pytest.mark.parametrize(
    "keys, settings",
    [
        (HEAT, {"rank": 2, "inverse_rank": 1, "head": "dense"}),
        (HEAT, {"coupled": True, "kernel": "matern32"}),
        (HEAT, {"inverse_degree": 3}),
        (MIXED, {}),
        (FRONT, {"sampling": "uniform"}),
    ],
)
def test_replay_follows_the_plain_step(keys, settings):
    replayed = trainer(keys, dtype="float64", **settings)
    plain = trainer(keys, dtype="float64", **settings)
    plain.physics, plain.inverse = plain._physics, plain._inverse
    for step in range(1, 14):
        torch.testing.assert_close(replayed.gradients(step), plain.gradients(step))
        replayed.step()
        plain.surrogate.load_state_dict(replayed.surrogate.state_dict())
        plain.objective.elbo.noise.copy_(replayed.objective.elbo.noise)
    assert all(replayed.physics.recordings.values()) and all(replayed.inverse.recordings.values())


@pytest.mark.parametrize("backend", ["native", "triton"])
def test_backends_follow_the_references_loss(backend):
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    runs = [
        trainer(HEAT, device, backend=name, rank=1, optimizer="adam")
        for name in ("reference", backend)
    ]
    for _ in range(8):
        for run in runs:
            run.step()
        torch.testing.assert_close(runs[0].totals, runs[1].totals, rtol=1e-3, atol=0)


class OnlyMeta(TorchDispatchMode):
    """Meta tensors have no values, so a copy to the host fails too."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        out = op(*args, **(kwargs or {}))
        assert not isinstance(out, torch.Tensor) or out.is_meta, op
        return out


@pytest.mark.parametrize(
    "keys, settings", [(HEAT, {"sampling": "adaptive", "rank": 1, "inverse_rank": 1}), (MIXED, {})]
)
def test_no_tensor_is_made_on_the_wrong_device(keys, settings):
    made = trainer(keys, "meta", **settings)
    surrogate = made.surrogate
    with OnlyMeta():
        made.step()
        x, params, _ = made.sampler.cases(2, 5)
        field = surrogate.field(x, params)
        belief = single_pass(surrogate, Observation(x, field.sample(), params, surrogate.spread), x)
    assert belief.stddev.is_meta and made.done == 1


def test_own_sampler_and_head(tmp_path):
    def head():
        return torch.nn.Sequential(torch.nn.Conv2d(3, 2, 2), torch.nn.Flatten())

    asked = []

    def sampling(batch, points, generator):
        asked.append((batch, points))
        return torch.rand(batch, points, 2, generator=generator)

    model = fit(Problem(**HEAT), tmp_path, steps=3, head=head(), sampling=sampling, **TINY)
    arguments = torch.rand(4, 2), torch.rand(4), [1]
    assert asked == [(6, 5)] * 3
    assert torch.equal(
        load(tmp_path, head=head()).infer(*arguments, refine=False).mean,
        model.infer(*arguments, refine=False).mean,
    )
    with pytest.raises(InputError, match="own head"):
        load(tmp_path).infer(*arguments, refine=False)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"step": 3}, "Did you mean 'steps'"),
        ({"steps": 0}, "whole number"),
        ({"optimizer": "sgd"}, "'soap' or 'adam'"),
        ({"device": "cuda:9"}, "GPU"),
        ({"lattice": 1000, "channels": 1000, "inverse_batch": 1000}, "GiB"),
        ({"noise": 0.1}, "together"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        fit(Problem(**HEAT), **settings)


def test_data_mend_wrong_physics():
    keys = {
        "domain": {"x": (0, 1)},
        "fields": ["u"],
        "unknown": {"k": (1, 2)},
        "equations": ["k*dx(dx(u)) = -8"],
        "conditions": ["u(x=0) = 0", "u(x=1) = 0"],
    }

    def truth(x, k):  # has a source that the equation lacks
        return (4 * x * (1 - x) + 0.3 * torch.sin(2 * torch.pi * x)) / k

    k, counts = 1 + torch.rand(40), torch.randint(10, 30, (40,))
    x = [torch.rand(n, 1) for n in counts]
    data = Data(
        x,
        [truth(at, value) + 0.01 * torch.randn_like(at) for at, value in zip(x, k, strict=True)],
        k,
    )
    at, errors = torch.rand(200, 1), []
    for given in ({}, {"data": data, "noise": 0.01}):
        model = fit(
            Problem(**keys),
            steps=400,
            residual_noise="learn",
            **TINY | {"width": 24, "points": 4, "batch": 32},
            **given,
        )
        errors.append((model.predict(at, [1.5]).mean - truth(at, 1.5)).norm())
    assert errors[1] < errors[0] / 5


def test_indirect_readings_fix_what_the_physics_leaves_open():
    found = subprocess.run(
        [sys.executable, "examples/indirect_flux.py", "500"],
        capture_output=True,
        text=True,
        check=True,
    )
    before, after = map(float, found.stdout.split()[-3::2])
    assert after < before / 5


def test_the_step_goes_through_the_public_elbo():
    made, calls = trainer(HEAT, backend="reference"), []
    made.objective.elbo.register_forward_hook(lambda module, inputs, bound: calls.append(bound))
    made.step()
    assert type(made.objective.elbo) is nn.ELBO and len(calls) == 1 and calls[0].requires_grad


def test_the_reported_residual_is_over_the_domain_alone():
    """Two thirds of the points are masked here, which would take 40% off."""
    keys = {"domain": {"x": (0, 1)}, "fields": ["u"], "cut": {"most": "x > 0.1"}}
    keys |= {"equations": "dx(dx(u)) = 1 + x", "conditions": ["u(x=0) = 0", "u(most) = 1"]}
    made = trainer(keys, batch=400, points=20)
    found = made.gradients(1).mean_square
    x = 0.1 * torch.rand(1, 20_000, 1).double()
    assert found == pytest.approx(
        made.surrogate.residual(x, x[:, 0, :0]).square().mean().item(), rel=0.1
    )


def test_the_single_pass_counts_the_emulators_own_error():
    """u = a x, and the truth is off by (a random 5%) x, which a reading cannot tell from a."""
    keys = {"domain": {"x": (0, 1)}, "fields": ["u"], "unknown": {"a": (1, 2)}}
    problem = Problem(**keys, equations=["dx(u) = a"], conditions=["u(x=0) = 0"])
    model = fit(problem, steps=800, width=16, depth=2, audit=0, progress=False)
    x, a = torch.rand(200, 30, 1).double(), 1.2 + 0.6 * torch.rand(200, 1).double()
    truth = (a + 0.05 * torch.randn_like(a))[:, None] * x

    def errors_in_deviations():
        belief = model.infer(x, truth, refine=False)
        return ((belief.mean - a) / belief.stddev).square().mean().sqrt()

    assert errors_in_deviations() > 3
    model.calibrate(Data(x, truth, a))
    assert 0.5 < errors_in_deviations() < 2
