"""The library works, more slowly, on a torch that has dropped the private names that it uses."""

import subprocess
import sys
from pathlib import Path

import torch
from problems import HEAT, trainer

from rgnp_fast.ops import torch_private

# They are hidden only while the library is imported, since torch itself needs them.
SCRIPT = """
import torch, torch.utils._python_dispatch as modes
names = [(torch._C, "_are_functorch_transforms_active"), (torch._C, "_is_tracing"), (modes, "TorchDispatchMode")]
kept = [getattr(*name) for name in names]
for name in names:
    delattr(*name)
from problems import HEAT, trainer
for name, value in zip(names, kept):
    setattr(*name, value)
from rgnp_fast import ops
run = trainer(HEAT)
run.step()
assert not any(run.physics.recordings.values())
value = torch.ones(2, 3)
slope = torch.func.grad(lambda v: ops.lowrank_log_prob(v, 0 * value, 0 * value[..., None], value).sum())
torch.testing.assert_close(slope(value), -value)
print(run.totals.mean_square.item())
"""


def test_a_step_and_a_transform_without_them():
    found = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[1])
    run = trainer(HEAT)
    run.step()
    torch.testing.assert_close(float(found), run.totals.mean_square.item())


def test_tangents_are_assumed_if_torch_does_not_say(monkeypatch):
    assert not torch_private.may_have_tangents()
    monkeypatch.delattr(torch.autograd.forward_ad, "_current_level")
    assert torch_private.may_have_tangents()
