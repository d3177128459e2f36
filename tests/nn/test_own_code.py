"""A user's own network, residual and loop, around the modules."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from op_samples import nested
from safetensors.torch import load_file
from torch.nn import Linear, Sequential, Softplus, Tanh

from rgnp_fast import nn, optim
from rgnp_fast.api.evaluation.references import poisson
from rgnp_fast.ops.nw_project import plan

ROOT = Path(__file__).parents[2]


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def boundary(x, params):
    return torch.sin(x[..., :1]) * params[:, None, :1], x[..., 1:] * (1 - x[..., :1])


def by_jet(u, x, params):
    a, b = u.value.unbind(-1)
    first = u.d(1)[..., 0] + b * u.d(0)[..., 0] - params[:, :1] * u.d(0, 0)[..., 0]
    return torch.stack([first, u.d(0, 1, 1)[..., 1] - a * x[..., 0]], -1)


def by_autograd(u, x, params):
    a, b = u.unbind(-1)
    a_x, a_t = slope(a, x).unbind(-1)
    first = a_t + b * a_x - params[:, :1] * slope(a_x, x)[..., 0]
    third = slope(slope(slope(b, x)[..., 1], x)[..., 0], x)[..., 1]
    return torch.stack([first, third - a * x[..., 0]], -1)


NETWORKS = {
    "ours": lambda: {"width": 7, "depth": 2, "activation": "sin"},
    "own stack": lambda: {"network": Sequential(Linear(4, 7), Tanh(), Linear(7, 5), Tanh())},
    "own other": lambda: {"network": Sequential(Linear(4, 7), Softplus())},
}


def cases():
    return [torch.rand(shape).double().requires_grad_() for shape in ((3, 4, 2), (3, 1), (3, 1))]


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("name", NETWORKS)
def test_both_kinds_of_residual_give_one_bound_and_gradient(name, coupled):
    emulator = nn.Emulator(2, 2, 2, rank=1, boundary=boundary, **NETWORKS[name]()).double()
    inverse, given, found = nn.GICNet(2, 2, 1, 1, channels=2, lattice=2).double(), cases(), []
    for residual in ((by_jet, [(1,), (0, 0), (0, 1, 1)]), (by_autograd,)):
        elbo = nn.ELBO(emulator, inverse, *residual, residual_noise=0.1, coupled=coupled)
        for _ in range(2):  # the first call finds out how many derivatives autograd wants
            bound = elbo(*given, generator=torch.Generator().manual_seed(1))
            found.append([bound, *torch.autograd.grad(bound, [*given, *elbo.parameters()])])
        for mode in (torch.no_grad(), torch.inference_mode()):
            with mode:
                again = elbo(
                    *(t.clone() for t in given), generator=torch.Generator().manual_seed(1)
                )
            assert torch.allclose(again, bound) and not again.requires_grad
    for other in found[1:]:
        torch.testing.assert_close(other, found[0])
    assert all(grad.any() for grad in found[0][1 : 4 + len(list(emulator.parameters()))])


@pytest.mark.parametrize("name", NETWORKS)
def test_an_emulators_jet_is_the_derivative_of_its_mean(name):
    emulator = nn.Emulator(2, 2, 2, boundary=boundary, **NETWORKS[name]()).double()
    x, params = cases()[0], torch.rand(3, 2).double()
    expected = nested(emulator(x, params).mean, x, (0, 0, 1))
    torch.testing.assert_close(emulator.jet(x, params, [(0, 0, 1)]).d(0, 0, 1), expected)


def test_an_autograd_residual_trains_to_the_solution():
    """u'' - u = f, whose solution is a sin(pi x)."""

    def residual(u, x, params):
        return (
            slope(slope(u, x), x)
            - u
            + params[:, None] * (1 + torch.pi**2) * torch.sin(torch.pi * x)
        )

    emulator = nn.Emulator(1, 1, width=16, depth=2, boundary=lambda x, _: (0, x * (1 - x)))
    elbo, optimiser = nn.ELBO(emulator, None, residual), optim.SOAP(emulator.parameters(), 0.02)
    schedule = optim.Schedule(optimiser, 400)
    for _ in range(400):
        optimiser.zero_grad()
        (-elbo(torch.rand(16, 8, 1), 1 + torch.rand(16, 1))).backward()
        optimiser.step()
        schedule.step()
    peak = emulator(torch.full((1, 1, 1), 0.5), torch.tensor([[1.5]])).mean.item()
    assert peak == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("x_is_tracked", [False, True])
def test_autograd_on_a_jet_is_refused_with_the_form_that_works(x_is_tracked):
    def residual(u, x, params):
        return (
            u.value
            + torch.autograd.grad(u.value, x, torch.ones_like(u.value), create_graph=True)[0]
        )

    elbo = nn.ELBO(nn.Emulator(1, 1), None, residual, [])
    with pytest.raises(ValueError, match=r"(?s)doubled.*autograd.grad\(u.sum\(\), x"):
        elbo(torch.rand(2, 3, 1).requires_grad_(x_is_tracked), torch.rand(2, 1))


@pytest.mark.parametrize(
    "residual, message",
    [
        (lambda u, x, _: torch.autograd.grad(u.sum(), x)[0], "create_graph=True"),
        (lambda u, x, _: u.mean(), r"\[B, N\] or"),
        (lambda u, x, _: u.d(0), "only if the ELBO has `derivatives`"),
    ],
)
def test_a_mistake_in_an_autograd_residual_is_named(residual, message):
    with pytest.raises((ValueError, AttributeError), match=message):
        nn.ELBO(nn.Emulator(1, 1), None, residual)(torch.rand(2, 3, 1), torch.rand(2, 1))


def test_a_subclass_whose_forward_would_be_passed_over_is_refused():
    class Corrected(nn.Emulator):
        def __init__(self):
            super().__init__(1, 1)
            self.shift = torch.nn.Parameter(torch.zeros(()))

        def forward(self, x, params):
            field = super().forward(x, params)
            return nn.Gaussian(field.mean + self.shift, field.independent, field.factor)

    class Counting(nn.Emulator):
        def forward(self, x, params):
            self.calls = getattr(self, "calls", 0) + 1
            return super().forward(x, params)

    with pytest.raises(TypeError, match="Corrected's own `forward`.*network=module"):
        nn.ELBO(Corrected(), None, by_autograd)
    assert nn.ELBO(Counting(1, 1), None, lambda u, *_: u)(
        torch.rand(2, 3, 1), torch.rand(2, 1)
    ).isfinite()


def test_a_network_of_the_wrong_size_is_named():
    with pytest.raises(ValueError, match=r"must take \[..., 3\]"):
        nn.Emulator(1, 2, network=Linear(2, 4))


def test_the_data_term_is_the_weighted_likelihood_of_what_was_measured():
    elbo = nn.ELBO(nn.Emulator(2, 2, 2).double(), None, by_autograd)
    (x, z, w), y = cases(), torch.randn(3, 4, 2).double()
    y[1, 2, 0] = torch.nan
    field = elbo.emulator(x, torch.cat([z, w], 1))
    variance = field.stddev**2 + 0.3**2
    each = -((y - field.mean) ** 2 / variance + torch.log(2 * torch.pi * variance)) / 2
    torch.testing.assert_close(elbo.data_term(x, y, z, w, noise=0.3, weight=7), 7 * each.nansum())


@pytest.mark.parametrize("name", ["ours", "own stack"])
def test_the_modules_compile_whole(name):
    torch.compiler.reset()
    emulator = nn.Emulator(2, 2, 2, rank=1, boundary=boundary, **NETWORKS[name]())
    options = (
        {"box": [(0, 2), (-1, 1)], "components": 2, "modes": 2, "degree": 1}
        if name != "ours"
        else {}
    )
    inverse = nn.GICNet(2, 2, 1, 1, channels=2, lattice=(3, 2), **options)
    elbo = nn.ELBO(emulator, inverse, by_jet, [(1,), (0, 0), (0, 1, 1)])
    start = {name: value.clone() for name, value in elbo.state_dict().items()}
    (x, z, w), draw = (
        (t.detach().float() for t in cases()),
        (torch.randn(3, 4, 2), torch.randn(3, 1)),
    )

    def run(bound):
        elbo.load_state_dict(start)
        value = bound(x, z, w, draw=draw)
        grads = torch.autograd.grad(value, list(elbo.parameters()))
        return [value, *grads, elbo.noise.clone(), inverse.trained_on.clone()]

    whole = torch.compile(elbo, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(run(whole), run(elbo), rtol=1e-3, atol=1e-4)
    for module, inputs in ((emulator, (x, torch.cat([z, w], 1))), (inverse, (x, x, w))):
        found = torch.compile(module, backend="aot_eager", fullgraph=True)(*inputs)
        torch.testing.assert_close(found.stddev, module(*inputs).stddev)
    assert torch.compile(elbo, backend="aot_eager", fullgraph=True)(x, z, w).isfinite()


@pytest.mark.filterwarnings("ignore")
def test_lightning_trains_validates_and_resumes(tmp_path):
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            emulator = nn.Emulator(1, 1, width=16, depth=2, boundary=lambda x, _: (0, x))
            inverse = nn.GICNet(1, 1, 1, channels=2, lattice=2, width=8)
            self.elbo = nn.ELBO(emulator, inverse, lambda u, x, a: slope(u, x) - a[:, None])

        def training_step(self, batch):
            return -self.elbo(*batch)

        def validation_step(self, batch):
            self.elbo(*batch)
            self.log("residual", self.elbo.mean_square.float().sqrt())

        def configure_optimizers(self):
            optimiser = optim.SOAP([{"params": m.parameters()} for m in self.elbo.children()], 0.02)
            return [optimiser], [{"scheduler": optim.Schedule(optimiser, 200), "interval": "step"}]

    data = torch.utils.data.TensorDataset(torch.rand(800, 8, 1), torch.rand(800, 1))
    loader, saved = torch.utils.data.DataLoader(data, 16), None
    for epochs in (2, 4):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        trainer = lightning.Trainer(
            accelerator="cpu", max_epochs=epochs, limit_val_batches=2, **quiet
        )
        trainer.fit(Task(), loader, loader, ckpt_path=saved)
        trainer.save_checkpoint(saved := tmp_path / "last.ckpt")
    assert trainer.global_step == 200 and trainer.callback_metrics["residual"] < 0.01


def test_a_state_dict_of_the_last_release_gives_what_it_gave():
    stored = Path(__file__).with_name("released")
    emulator = nn.Emulator(2, 2, 2, width=5, depth=2, rank=1, boundary=boundary)
    inverse = nn.GICNet(2, 2, 1, 1, channels=2, lattice=3, width=5, rank=1)
    elbo = nn.ELBO(emulator, inverse, by_jet, [(1,), (0, 0), (0, 1, 1)]).eval()
    elbo.load_state_dict(load_file(stored.with_suffix(".safetensors")))
    x, z, w, own, shared, *expected = map(
        torch.tensor, json.loads(stored.with_suffix(".json").read_text())
    )
    field, belief = emulator(x, torch.cat([z, w], 1)), inverse(x, x.sin(), w, 0.1)
    found = [
        field.mean,
        field.stddev,
        belief.mean,
        belief.stddev,
        elbo(x, z, w, draw=(own, shared)),
    ]
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6, check_dtype=False)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_papers_poisson_problem_in_a_loop_of_ones_own():
    assert len((ROOT / "examples" / "own_loop.py").read_text().splitlines()) <= 60
    loop = example("own_loop")
    networks, x, params = (
        loop["train"](800, 300),
        2 * torch.rand(40, 30, 1) - 1,
        2 * torch.rand(40, 6) - 1,
    )
    solved = [
        poisson.solve(at, p[:5], 1.5 + p[5:] / 2)
        for at, p in zip(x.double().numpy(), params.double().numpy(), strict=True)
    ]
    u = torch.tensor(np.stack(solved)).float()
    assert (networks[0](x, params).mean - u).norm() < 0.1 * u.norm()
    z = loop["belief"](networks, x, u, params[:, 5:]).mean
    assert (z - params[:, :5]).norm() < 0.4 * params[:, :5].norm()


def test_a_siren_under_the_bound():
    assert example("siren")["main"](steps=1000) < 0.05


def test_a_pinn_takes_the_same_steps_before_and_after_jet():
    pinn = example("pinn")
    before, after = (pinn["train"](pinn[name], steps=30)[0] for name in ("before", "after"))
    assert after == pytest.approx(before, rel=1e-3)
    assert pinn["train"](pinn["after"], steps=400)[0] < 0.3 * after


def test_gicnet_as_an_encoder():
    assert example("encoder")["main"](steps=300) < 0.3


def test_a_measured_volume_on_a_large_lattice():
    """The emulator is checked against the exact flow, and GICNet only for having begun to learn."""
    volume = example("measured_volume")
    plan.plan_for.cache_clear()
    model = volume["train"](
        steps=300, inverse_every=15, inverse_batch=8, readings=900, progress=False
    )
    assert plan.plan_for.cache_info().misses > 8  # the steps were planned, and not replayed
    x, readings = volume["measured"](0.1, 20_000)
    misfit = (model.predict(x, [0.1]).mean[0] - readings)[:, :3]
    assert misfit.std() == pytest.approx(volume["NOISE"], rel=0.02)
    error, deviation, _ = volume["assess"](model, cases=3, points=20_000)
    assert (error.abs() < 4 * deviation).all()


def test_the_manuals_snippets_run_in_order():
    page, names = (ROOT / "docs" / "modules.md").read_text(), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    peak = names["emulator"](torch.full((1, 1, 1), 0.5), torch.ones(1, 1)).mean.item()
    assert peak == pytest.approx(torch.pi**-2, rel=0.01) and names["lattice"].shape == (
        4,
        8,
        16,
        16,
    )
