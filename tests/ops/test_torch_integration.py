"""The ops under the rest of torch."""

from importlib import import_module

import pytest
import torch
from op_samples import SMALL

from rgnp_fast.ops import dispatch
from rgnp_fast.ops.hard_boundary import direct as direct_boundary
from rgnp_fast.ops.nw_project import direct as direct_projection

each = pytest.mark.parametrize("sample", SMALL, ids=lambda s: f"{s.op}-{s.name}")


def leaves(sample, dtype=torch.float32):
    return [t.to(dtype, copy=True).requires_grad_() for t in sample.inputs]


@each
def test_first_and_second_derivatives_match_finite_differences(sample):
    def call(*inputs):
        return sample.call(*inputs, backend="native")

    assert torch.autograd.gradcheck(call, leaves(sample, torch.float64))
    assert torch.autograd.gradgradcheck(call, leaves(sample, torch.float64), fast_mode=True)


@each
def test_float32_second_derivatives_match_the_oracle(sample):
    def curvature(function, inputs):
        slopes = torch.autograd.grad(function(*inputs).square().sum(), inputs, create_graph=True)
        return torch.autograd.grad(sum(s.sum() for s in slopes), inputs)

    found = curvature(lambda *a: sample.call(*a, backend="native"), leaves(sample))
    for a, b in zip(found, curvature(sample.oracle, leaves(sample, torch.float64)), strict=True):
        assert (a - b).norm() <= 1e-3 * (1 + b.norm())


@each
def test_opcheck(sample, monkeypatch):
    calls, real = [], dispatch.Op.__call__
    monkeypatch.setattr(dispatch.Op, "__call__", lambda *a: calls.append(a) or real(*a))
    for direct in (direct_boundary, direct_projection):
        monkeypatch.setattr(direct, "suits", lambda *_: False)
    monkeypatch.setattr(import_module("rgnp_fast.ops.mlp_jet"), "suits_a_kernel", lambda *_: False)
    sample.call(*leaves(sample), backend="native")
    ((op, config, _, *inputs),) = calls
    inputs = [t.detach().requires_grad_(t.requires_grad) for t in inputs]
    results = torch.library.opcheck(op.traced, (inputs, config.key, "native"))
    assert set(results.values()) == {"SUCCESS"}


@each
@pytest.mark.parametrize("backend", [None, "native"])
def test_modes_give_the_eager_result(sample, backend):
    def call(*inputs):
        return sample.call(*inputs, backend=backend)

    inputs = leaves(sample)
    expected = call(*inputs)
    grads = torch.autograd.grad(expected.sum(), inputs)
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu")):
        with mode:
            torch.testing.assert_close(call(*inputs), expected.detach())
    strided = [torch.stack([t, t], -1)[..., 0] for t in inputs]
    torch.testing.assert_close(torch.autograd.grad(call(*strided).sum(), inputs), grads)

    close = {"rtol": 1e-4, "atol": 1e-4}
    first = torch.stack([inputs[0], 1.1 * inputs[0]])
    mapped = torch.vmap(lambda t: call(t, *inputs[1:]))(first)
    torch.testing.assert_close(mapped, torch.stack([call(t, *inputs[1:]) for t in first]), **close)
    torch.testing.assert_close(
        torch.func.grad(lambda t: call(t, *inputs[1:]).sum())(inputs[0]), grads[0], **close
    )


@each
def test_compile(sample):
    torch.compiler.reset()
    inputs = leaves(sample)
    compiled = torch.compile(
        lambda *t: sample.call(*t, backend=None), backend="aot_eager", fullgraph=True
    )
    found, expected = compiled(*inputs), sample.call(*inputs, backend=None)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(out.sum(), inputs) for out in (found, expected))
    )
