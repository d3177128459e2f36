import copy
import io
import subprocess
import sys

import pytest
import torch
from torch.nn import Linear, Sequential, Tanh

from rgnp_fast import RgnpWarning, optim
from rgnp_fast.ops import extension
from rgnp_fast.ops.soap import batched
from rgnp_fast.optim import soap


def step(optimiser, grads):
    weights = [p for group in optimiser.param_groups for p in group["params"]]
    for weight, grad in zip(weights, grads, strict=True):
        weight.grad = grad
    optimiser.step()
    return bool(optimiser.finite)


def dense_soap(weight, grads, grams, rate, refresh):
    """The paper's steps on one matrix, with the mean kept in the plain basis."""
    bases = [torch.eye(n).double() for n in weight.shape]
    mean, square = torch.zeros_like(weight), torch.zeros_like(weight)
    for k, g in enumerate(grads, 1):
        grams = [0.99 * a + 0.01 * h @ h.T for a, h in zip(grams, (g, g.T), strict=True)]
        (left, right), mean = bases, 0.9 * mean + 0.1 * g
        square = 0.99 * square + 0.01 * (left.T @ g @ right) ** 2
        move = (left.T @ mean @ right / (1 - 0.9**k)) / (square / (1 - 0.99**k)).sqrt()
        weight = weight - rate * left @ move @ right.T
        if k < 4 or k % refresh == 0:
            orders = [
                (q.T @ a @ q).diag().argsort(descending=True)
                for a, q in zip(grams, bases, strict=True)
            ]
            bases = [
                torch.linalg.qr(a @ q[:, o]).Q for a, q, o in zip(grams, bases, orders, strict=True)
            ]
            square = (bases[0].T @ left) ** 2 @ square @ (right.T @ bases[1]) ** 2
    return weight


@pytest.mark.parametrize("engine", [*extension.native.instruction_sets(), "reference", "batched"])
@pytest.mark.parametrize("shape", [(9, 9), (3, 37), (70, 18)])
def test_every_engine_follows_the_dense_formulas(engine, shape, monkeypatch, request):
    if engine == "batched":
        monkeypatch.setattr(soap, "native", batched)
    elif engine != "reference":
        usual = extension.native.instruction_set()
        request.addfinalizer(lambda: extension.native.use_instruction_set(usual))
        extension.native.use_instruction_set(engine)
    start, grads = torch.randn(shape).double(), torch.randn(12, *shape).double()
    weight, backend = start.clone(), "reference" if engine == "reference" else None
    optimiser = optim.SOAP([weight], 0.01, (0.9, 0.99), clip=None, refresh=5, backend=backend)
    # Full-rank statistics, or rounding would choose the eigenvectors.
    grams = [torch.diag(torch.linspace(0.1, 1, n).double()) for n in shape]
    optimiser.state[weight] = {"step": 0, "mean": 0 * start, "square": 0 * start}
    for side, gram in enumerate(grams):
        optimiser.state[weight] |= {
            f"gram{side}": gram.clone(),
            f"basis{side}": torch.eye(len(gram)),
        }
    assert all(step(optimiser, [g]) for g in grads)
    torch.testing.assert_close(weight, dense_soap(start, grads, grams, 0.01, 5))
    before = weight.clone()
    with pytest.warns(RgnpWarning, match="not finite"):
        assert not step(optimiser, [grads[0] / 0])
    assert torch.equal(weight, before)


@pytest.mark.parametrize("size", [0.0, 1e-15, 1.0])
def test_eigenvectors_stay_orthonormal_with_gradients_of_low_rank(size):
    weight = torch.zeros(40, 33)
    optimiser = optim.SOAP([weight], refresh=1)
    for _ in range(6):
        step(optimiser, [size * torch.ones(40, 1) * torch.randn(33).clamp(min=0)])
    for basis in (optimiser.state[weight][name] for name in ("basis0", "basis1")):
        torch.testing.assert_close(basis.T @ basis, torch.eye(len(basis)))


def test_with_no_rotation_it_is_torchs_adamw_on_a_clipped_gradient():
    ours = [torch.ones(3, 4).double(), torch.ones(5)]  # two precisions, so two calls
    theirs = [torch.nn.Parameter(p.clone()) for p in ours]
    optimiser = optim.SOAP(ours, 0.01, (0.9, 0.999), 0.1, largest_side=0)
    adam = torch.optim.AdamW(theirs, 0.01, eps=1e-12, weight_decay=0.1)
    for k in range(9):
        grads = [torch.randn_like(p) * 0.1 * (k + 1) for p in ours]
        grads[1] = None if k == 3 else grads[1]
        step(optimiser, grads)
        for weight, grad in zip(theirs, grads, strict=True):
            weight.grad = grad
        torch.nn.utils.clip_grad_norm_(theirs, 1.0)
        adam.step()
    torch.testing.assert_close(ours, [p.detach() for p in theirs])


def test_groups_are_as_separate_optimisers():
    start = [torch.randn(4, 5), torch.randn(6, 3)]
    a, b = ([p.clone() for p in start] for _ in range(2))
    together = optim.SOAP([{"params": a[:1], "lr": 0.1}], 0.01)
    together.add_param_group({"params": a[1:], "betas": (0.99, 0.9)})
    apart = optim.SOAP(b[:1], 0.1), optim.SOAP(b[1:], 0.01, (0.99, 0.9))
    for _ in range(5):
        step(together, grads := [torch.randn_like(p) for p in start])
        for optimiser, grad in zip(apart, grads, strict=True):
            step(optimiser, [grad])
    torch.testing.assert_close(a, b, rtol=0, atol=0)
    assert not torch.equal(a[1], start[1])


SCHEDULERS = {
    "ours": lambda optimiser: optim.Schedule(optimiser, 200),
    "one cycle": lambda optimiser: torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, 200),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_saved_run_goes_on_as_if_never_stopped(name, dtype):
    x = torch.randn(30, 2).to(dtype)

    def parts():
        network = Sequential(Linear(2, 7), Tanh(), Linear(7, 1)).to(dtype)
        optimiser = optim.SOAP(network.parameters(), 0.05)
        return network, optimiser, SCHEDULERS[name](optimiser)

    def train(network, optimiser, scheduler):
        for _ in range(25):
            optimiser.zero_grad()
            optimiser.step(lambda: (network(x) - x[:, :1].sin()).square().mean().backward())
            scheduler.step()

    first, second, file = parts(), parts(), io.BytesIO()
    train(*first)
    train(*second)
    torch.save([part.state_dict() for part in first], file)
    file.seek(0)
    for part, state in zip(second, torch.load(file), strict=True):
        part.load_state_dict(state)
    third = copy.deepcopy(first[:2])
    train(*first)
    train(*second)
    torch.testing.assert_close(first[0].state_dict(), second[0].state_dict(), rtol=0, atol=0)
    assert third[1].state[third[0][0].weight]["step"] == 25


def test_the_schedule_rises_holds_and_falls():
    optimiser = optim.SOAP([torch.zeros(1)], 2.0)
    schedule, rates = optim.Schedule(optimiser, 1000), []
    for _ in range(1002):
        rates.append(optimiser.param_groups[0]["lr"])
        optimiser.step()
        schedule.step()
    picked = [rates[k] for k in (0, 99, 299, 650, 999, 1001)]
    assert picked == pytest.approx([0.02, 2, 2, 1, 2 / 701, 0], rel=0.01)


def test_it_trains_every_kind_of_parameter():
    convolution = torch.nn.Conv2d(2, 3, 3).to(memory_format=torch.channels_last)
    table = torch.nn.Embedding(400, 4, sparse=True)
    others = [torch.tensor(1.0), torch.randn(3, 4, dtype=torch.cfloat), torch.randn(5, 2).half()]
    others = [torch.nn.Parameter(p) for p in (*others, torch.zeros(0, 3), torch.ones(2))]
    optimiser = optim.SOAP([*convolution.parameters(), *table.parameters(), *others], 0.03)
    image = torch.randn(2, 2, 5, 5)

    def losses():
        parts = convolution(image), table(torch.arange(5)), *others[:3]
        return torch.stack([part.abs().float().square().mean() for part in parts])

    before = losses()
    for _ in range(300):
        optimiser.zero_grad()
        (losses().sum() + others[3].sum()).backward()
        optimiser.step()
    assert (losses() < 0.01 * before).all() and others[4].tolist() == [1, 1]


def test_autograd_sees_that_a_weight_has_moved():
    weight = torch.ones(2, 2, requires_grad=True)
    loss = weight.square().sum()
    step(optim.SOAP([weight]), [torch.ones(2, 2)])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("bad", [{"lr": -1}, {"betas": (1, 0.9)}, {"clip": 0}, {"refresh": 0}])
def test_a_bad_option_is_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
        optim.SOAP([torch.ones(1)], **bad)


def test_the_modules_load_only_torch_and_numpy():
    script = """
import sys, numpy, torch
before = set(sys.modules)
import rgnp_fast.nn, rgnp_fast.ops, rgnp_fast.optim
weight = torch.ones(2, 2)
weight.grad = weight.clone()
rgnp_fast.optim.SOAP([weight]).step()
new = {name for name in set(sys.modules) - before if name.split(".")[0] not in sys.stdlib_module_names}
assert {name.split(".")[0] for name in new} <= {"rgnp_fast", "numpy", "torch"}, new
assert not {"torch._dynamo", "rgnp_fast.api"} & new
assert rgnp_fast.fit.__name__ == "fit" and "scipy" in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
