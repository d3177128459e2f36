"""Faults of the GPU path, each brought out with no GPU."""

import json
from contextlib import ExitStack

import pytest
import torch
from problems import HEAT, TINY, trainer

from rgnp_fast import InputError, Problem, TrainingError, fit, nn, ops
from rgnp_fast.fitting import start
from rgnp_fast.ops import backends
from rgnp_fast.ranks import Ranks

pytestmark = pytest.mark.filterwarnings("ignore:training")


@pytest.mark.parametrize("head", ["conv", "fourier"])
def test_gicnet_is_built_for_a_back_end_that_cannot_run_on_the_cpu(monkeypatch, head):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    network = nn.GICNet(2, 1, 1, head=head, backend="triton")
    assert {part.backend for part in network.modules() if hasattr(part, "backend")} == {"triton"}


def test_keops_is_not_offered_a_gpu_that_it_has_not_found(monkeypatch):
    assert backends.obstacle("keops", "nw_project", "cpu") is None
    monkeypatch.setattr("pykeops.config.gpu_available", False)
    assert "no GPU" in backends.obstacle("keops", "nw_project", "cuda")


@pytest.mark.parametrize("failing", ["forward", "backward"])
def test_a_kernel_that_does_not_compile_gives_way(monkeypatch, failing):
    from rgnp_fast.ops.lowrank_log_prob import triton as kernel

    def fail(*_):
        raise RuntimeError("ptxas failed")

    monkeypatch.setattr(backends, "obstacle", lambda name, *_: None if name == "triton" else "no")
    monkeypatch.setattr(backends, "given_up", set())
    monkeypatch.setattr(kernel, "forward", lambda *_: None)
    monkeypatch.setattr(kernel, failing, fail)
    value = torch.ones(2, 4096, device="meta", requires_grad=True)
    with pytest.warns(UserWarning, match="failed on backend 'triton'.*ptxas"):
        ops.lowrank_log_prob(value, value, value[..., None], value).sum().backward()
    assert value.grad.shape == value.shape
    assert backends.choose(None, "lowrank_log_prob", "cuda", 10**6) == "reference"
    with pytest.raises(RuntimeError, match="ptxas"):
        ops.lowrank_log_prob(
            value, value, value[..., None], value, backend="triton"
        ).sum().backward()


def test_a_numbered_gpu_becomes_the_current_one(monkeypatch):
    chosen = []
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    Ranks(torch.device("cuda:1"))
    assert chosen == [torch.device("cuda:1")]


def test_a_resumed_run_has_one_device(tmp_path, monkeypatch):
    fit(Problem(**HEAT), tmp_path, steps=2, **TINY)
    record = json.loads((tmp_path / "model.json").read_text())
    record["settings"]["device"] = "cuda:7"
    (tmp_path / "model.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match="cuda:7"):
        fit(Problem(**HEAT), tmp_path, resume=True)
    monkeypatch.setattr(
        start, "usable_device", lambda name: torch.device("meta" if name == "cuda:7" else name)
    )
    begun = start.start(
        Problem(**HEAT)._pde,
        {},
        start.Destination(tmp_path, ExitStack(), resume=True),
        start.Circumstances(),
    )
    assert begun.ranks.device == begun.trained.surrogate.device == torch.device("meta")


def test_a_users_sampling_gets_a_generator_of_its_own_on_the_cpu():
    seen = []

    def sampling(batch, points, generator):
        seen.append((generator, torch.rand(batch, points, 2, generator=generator)))
        return seen[-1][1]

    run = trainer(HEAT, "meta", sampling=sampling)
    for step in (1, 2, 1):
        run.sampler.start(step)
        run.grids.at(step)
    assert seen[0][0] is not run.sampler.generator and seen[0][0].device.type == "cpu"
    assert torch.equal(seen[0][1], seen[2][1]) and not torch.equal(seen[0][1], seen[1][1])


def test_a_failure_that_is_read_late_is_blamed_on_its_own_step():
    """The reference optimiser leaves its verdict in a tensor, as on a GPU."""
    problem, messages = Problem(**HEAT | {"equations": ["dt(u) = dx(dx(u)) + sqrt(x - 0.002)"]}), []
    for backend in (None, "reference"):
        with pytest.raises(TrainingError) as caught:
            fit(problem, steps=2000, backend=backend, **TINY)
        messages.append(str(caught.value).split(", u = ")[0])
    assert messages[0] == messages[1] and "x = 0.00" in messages[0]
