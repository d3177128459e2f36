import signal
import subprocess
import sys

import pytest
import torch
from problems import HEAT, TINY, heat_exact, weights
from torch.utils._python_dispatch import TorchDispatchMode

from rgnp_fast import Data, InputError, Problem, TrainingError, fit, load
from rgnp_fast._settings import resolve
from rgnp_fast._surrogate import Surrogate
from rgnp_fast.inference import inversion
from rgnp_fast.physics.ansatz import derive
from rgnp_fast.training.optimiser import Optimiser
from rgnp_fast.training.trainer import Trainer

pytestmark = pytest.mark.filterwarnings("ignore:training")
SIZES = {key: value for key, value in TINY.items() if key != "progress"}
MIXED = {  # a cut, a soft condition, a gauge, and fields on different networks
    "domain": {"x": (0, 1), "y": (0, 1)},
    "fields": ["u", "p"],
    "unknown": {"k": "lognormal(0, 0.3)"},
    "cut": {"hole": "(x - 0.5)^2 + (y - 0.5)^2 < 0.04"},
    "equations": ["dx(dx(u)) + dy(dy(u)) = k", "dx(p) + dy(p) = u"],
    "conditions": ["u(x=0) = 0", "dx(u)(x=1) = 1", "dn(u)(hole) = 0", "p(x=0, y=0) = 0"],
}


def trainer(keys, device="cpu", **settings):
    problem = Problem(**keys)
    return Trainer(
        Surrogate(problem, derive(problem), resolve(problem, SIZES | settings)).moved_to(device)
    )


def test_heat_is_accurate_and_its_error_bars_follow_the_error(heat):
    x, kappa, amp = (
        torch.rand(200, 100, 2).double(),
        0.05 + 0.45 * torch.rand(200, 1),
        0.5 + 1.5 * torch.rand(200, 1),
    )
    field, truth = heat.predict(x, kappa, amp), heat_exact(x, kappa[:, None], amp[:, None])
    error = field.mean - truth
    assert (error.square().sum(1) / (100 * truth.var(1))).mean() < 1e-5
    assert 0.9 < (error.abs() < 2 * field.stddev).double().mean() < 0.995
    ratio = field.stddev.norm(dim=1) / error.norm(dim=1)  # case by case, not only on average
    assert ratio.min() > 0.15 and ratio.max() < 15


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
    x, models = (
        torch.rand(50, 2).double(),
        [
            fit(Problem(**HEAT | change), steps=40, optimizer="adam", **TINY)
            for change in ({}, moved)
        ],
    )
    plain = models[0].predict(x, [0.2], [1]).mean
    other = (
        models[1].predict(models[1]._low + x * models[1]._length, [0.2 * 2**-20 / 4e9], [1e-3]).mean
    )
    torch.testing.assert_close((other - 1e5) * 1e3, plain, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "settings", [{}, {"sampling": "adaptive", "rank": 1, "optimizer": "adam", "dtype": "float64"}]
)
def test_resume_repeats_the_uninterrupted_run(tmp_path, settings):
    problem = Problem(**HEAT)
    whole = fit(problem, steps=20, **TINY, **settings)
    fit(problem, tmp_path, steps=20, callback=lambda step, _: step == 10, **TINY, **settings)
    with pytest.warns(UserWarning, match="stopped at step 10 of 20"):
        assert not torch.equal(weights(load(tmp_path)), weights(whole))
    with pytest.raises(InputError, match="cannot resume with width"):
        fit(problem, tmp_path, resume=True, width=9)
    assert torch.equal(weights(fit(problem, tmp_path, resume=True)), weights(whole))
    assert weights(load(tmp_path)).dtype == getattr(torch, settings.get("dtype", "float32"))


def test_ctrl_c_saves_the_step_it_reached(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fit(
            Problem(**HEAT),
            tmp_path,
            steps=50,
            callback=lambda step, _: step == 7 and signal.raise_signal(signal.SIGINT),
            **TINY,
        )
    assert load(tmp_path).history[-1]["step"] == 8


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
        (MIXED, {}),
    ],
)
def test_replay_follows_the_plain_step(keys, settings):
    replayed, plain = (
        trainer(keys, dtype="float64", **settings),
        trainer(keys, dtype="float64", **settings),
    )
    plain.physics, plain.inverse = plain._physics, plain._inverse
    for step in range(1, 14):
        torch.testing.assert_close(replayed.gradients(step), plain.gradients(step))
        replayed.step()
        plain.surrogate.load_state_dict(replayed.surrogate.state_dict())
        plain.elbo.noise.copy_(replayed.elbo.noise)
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
        torch.testing.assert_close(runs[0].latest, runs[1].latest, rtol=1e-3, atol=0)


@pytest.mark.parametrize("kind", ["adam", "soap"])
def test_optimiser_kernel_matches_its_reference(kind):
    start = [torch.randn(shape).double() for shape in ((9, 9), (5,), (3, 21), (330, 4))]
    copies = [[t.clone() for t in start] for _ in range(2)]
    pair = [
        Optimiser(c, kind, 5, name) for c, name in zip(copies, ("native", "reference"), strict=True)
    ]
    for optimiser in pair:  # full-rank statistics, or rounding would choose the eigenvectors
        for gram in (g for state in optimiser.states for g in state.gram if g is not None):
            gram.diagonal().copy_(torch.linspace(1e-3, 1e-2, len(gram)))
    for step in range(1, 13):
        grads = [torch.randn_like(t) for t in start]
        assert all(optimiser.step(grads, 0.01, step) for optimiser in pair)
    torch.testing.assert_close(*copies)
    assert not any(optimiser.step([g / 0 for g in grads], 0.01, 13) for optimiser in pair)
    torch.testing.assert_close(*copies)


def test_adam_is_torchs():
    ours, theirs = torch.ones(3, 4).double(), torch.nn.Parameter(torch.ones(3, 4).double())
    optimiser, adam = Optimiser([ours], "adam"), torch.optim.Adam([theirs], 0.01, eps=1e-12)
    for step in range(1, 9):
        theirs.grad = torch.randn(3, 4).double()
        optimiser.step([theirs.grad], 0.01, step)
        torch.nn.utils.clip_grad_norm_([theirs], 1.0)
        adam.step()
    torch.testing.assert_close(ours, theirs.detach())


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
        x, params, _ = made.sampler.uniform(2, 5)
        field = surrogate.field(x, params)
        belief = inversion._single_pass(surrogate, x, field.sample(), params, surrogate.spread)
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
