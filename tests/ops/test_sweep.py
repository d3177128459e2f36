"""Every op on every back end that implements it, against float64 oracles."""

import os

import pytest
import torch
from op_samples import AWKWARD, SMALL

from rgnp_fast.ops import backends, extension

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
# In float32, sums of a few hundred terms lose about three of seven digits.
TOLERANCE = {torch.float32: 2e-4, torch.float64: 1e-10}


def engines(sample):
    for backend, implemented in backends.IMPLEMENTS.items():
        for device in DEVICES if sample.op in implemented else ():
            sets = (
                extension.native.instruction_sets()
                if (backend, device) == ("native", "cpu")
                else [None]
            )
            for isa in sets:
                # KeOps takes seconds to compile each formula, so it runs in float64 only once.
                once = backend == "keops" and sample is not SMALL[0]
                for dtype in list(TOLERANCE)[: 2 - once]:
                    name = f"{sample.op}-{sample.name}-{backend}-{isa or device}-{dtype}"
                    yield pytest.param(sample, backend, device, isa, dtype, id=name)


@pytest.fixture(autouse=True)
def poisoned(monkeypatch):
    """Fresh outputs hold NaN, so one that a kernel leaves unwritten shows."""

    def filling(empty):
        def filled(*args, **kwargs):
            tensor = empty(*args, **kwargs)
            return tensor.fill_(torch.nan) if tensor.is_floating_point() else tensor

        return filled

    monkeypatch.setattr(torch.Tensor, "new_empty", filling(torch.Tensor.new_empty))
    monkeypatch.setattr(torch, "empty_like", filling(torch.empty_like))
    before = extension.native.instruction_set()
    yield
    extension.native.use_instruction_set(before)


@pytest.mark.parametrize(
    "sample, backend, device, isa, dtype", [e for s in SMALL + AWKWARD for e in engines(s)]
)
def test_value_and_gradients(sample, backend, device, isa, dtype):
    if reason := backends.obstacle(backend, sample.op, device):
        assert not os.environ.get("CI") or len(DEVICES) > 1, reason
        pytest.skip(reason)
    if isa:
        extension.native.use_instruction_set(isa)
    exact = [t.double().requires_grad_() for t in sample.inputs]
    given = [t.to(device, dtype, copy=True).requires_grad_() for t in sample.inputs]
    expected, found = sample.oracle(*exact), sample.call(*given, backend=backend)
    assert found.shape == expected.shape and found.dtype == dtype
    weight = torch.randn(expected.shape)
    wanted = torch.autograd.grad(expected, exact, weight.double(), materialize_grads=True)
    got = torch.autograd.grad(found, given, weight.to(found))
    for a, b in zip((found, *got), (expected, *wanted), strict=True):
        assert (a.cpu() - b).norm() <= TOLERANCE[dtype] * b.norm()
