"""Counts the kernel launches of a training step on a GPU, and its waits on the host, with no GPU.

    python -m benchmarks.kernels.launches [PROBLEM ...]

The step runs on meta tensors, with the back ends that a GPU with Triton would get. A launch is one
Triton kernel, or one operation of torch's that computes something. cuSOLVER's QR, in SOAP's new
eigenvectors, counts as one but is several. A wait is a value read on the host, or one copied from it.
"""

import importlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.records import command_line, record
from rgnp_fast.forward.settings import resolve
from rgnp_fast.network.ansatz.derive import derive
from rgnp_fast.network.network import Network
from rgnp_fast.network.recorders import computes
from rgnp_fast.network.training.trainer import Trainer
from rgnp_fast.ops import backends
from rgnp_fast.ops.nested import tensors_in
from rgnp_fast.problem.problem import pde_of

TRITON_OPS = "pointwise", "mlp_jet", "nw_project", "lowrank_log_prob"


class Tally(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.launches: Counter[str] = Counter()
        self.waits = 0
        self.in_graphs = self.graphs = 0

    @property
    def from_host(self) -> int:
        """With each CUDA graph as one launch, three for its inputs and two for its generator."""
        return self.launches.total() - self.in_graphs + 6 * self.graphs

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
            self.waits += 1
            return 1
        out = op(*args, **(kwargs or {}))
        written = [t for t in tensors_in(out) or tensors_in(args) if t.is_meta and t.numel()]
        is_copy = op.overloadpacket.__name__ in ("_to_copy", "copy_")
        if written and is_copy and any(t.is_cpu for t in tensors_in(args)):
            self.waits += 1
        elif written and computes(op) and torch.Tag.inplace_view not in op.tags:
            self.launches[op.overloadpacket.__name__] += 1
        return out


@contextmanager
def meta_as_a_gpu(launch: Any) -> Iterator[None]:
    """With `launch` in place of each Triton launch."""

    def obstacle(backend: str, op: str, device: str, real: Any = backends.obstacle) -> str | None:
        return real(backend, op, "cuda" if device == "meta" else device)

    with ExitStack() as patches:
        patches.enter_context(patch.object(backends, "obstacle", obstacle))
        for op in TRITON_OPS:
            module = importlib.import_module(f"rgnp_fast.ops.{op}.triton")
            patches.enter_context(patch.object(module, "launch", launch))
        yield


def trainer_on(device: str, name: str, **settings: Any) -> Trainer:
    pde = pde_of(name)
    ansatz = derive(pde, 0)
    return Trainer(Network(pde, ansatz, resolve(pde, settings, ansatz)).moved_to(device))


def tallies(name: str, steps: int = 200) -> list[Tally]:
    """For each of these steps, after the first few."""
    found = [Tally()]

    def as_graph(function: Any, argument: Any) -> Any:
        before, result = found[-1].launches.total(), function(argument)
        found[-1].in_graphs += found[-1].launches.total() - before
        found[-1].graphs += 1
        return result

    with meta_as_a_gpu(lambda *_, **__: found[-1].launches.update(["triton"])):
        trainer = trainer_on("meta", name)
        trainer.physics, trainer.inverse = (
            partial(as_graph, f) for f in (trainer.physics, trainer.inverse)
        )
        for _ in range(4):
            trainer.step()
        for _ in range(steps):
            found.append(Tally())
            with found[-1]:
                trainer.step()
    return found[1:]


if __name__ == "__main__":
    names = command_line(__doc__, takes_names=True)
    for name in names or ("poisson", "burgers", "cavity"):
        steps = tallies(name)
        kernels, from_host = [s.launches.total() for s in steps], [s.from_host for s in steps]
        record(
            "launches",
            name,
            kernels=[min(kernels), np.mean(kernels), max(kernels)],
            from_host=[min(from_host), np.mean(from_host), max(from_host)],
            waits=sum(step.waits for step in steps),
        )
