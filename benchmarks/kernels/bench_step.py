"""A whole training step. The two sides draw their own networks, so their values are not compared;
the files for the ops do that."""

import collections
import time

import pytest

from benchmarks.kernels.plain_torch import Step
from benchmarks.kernels.race import DEVICE, OURS, race, seconds
from benchmarks.records import record
from rgnp_fast import Problem
from rgnp_fast.ansatz.derive import derive
from rgnp_fast.nn.readings import COUNTS
from rgnp_fast.problem.problem import pde_of
from rgnp_fast.surrogate.network import Network
from rgnp_fast.surrogate.settings import resolve
from rgnp_fast.training.trainer import Trainer

SIZES = {"poisson": (50, 30, 20, 20), "burgers": (25, 225, 20, 10), "cavity": (5, 512, 30, 10)}
CYCLE = len(COUNTS)  # GICNet's count of readings repeats after this many steps


def trainer(name, growth=1, **more):
    batch, points, channels, lattice = SIZES[name]
    problem = pde_of(name)
    sizes = {"batch": batch, "points": growth * points, "channels": channels, "lattice": lattice}
    settings = resolve(
        problem,
        {"width": 64, "depth": 4, "optimizer": "adam", "device": DEVICE, "inverse_every": 1}
        | sizes
        | more,
    )
    made = Trainer(Network(problem, derive(problem), settings).moved_to(DEVICE))
    for _ in range(CYCLE):
        made.step()
    return made


@pytest.mark.parametrize("growth", [1, 10])
@pytest.mark.parametrize("name", SIZES)
def test_step(benchmark, name, growth):
    batch, points, channels, lattice = SIZES[name]
    plain = Step(Problem.load(name), batch, growth * points, channels, lattice).to(DEVICE)
    ours, steps = trainer(name, growth), CYCLE if growth == 1 else 1
    contenders = {
        "plain torch": lambda: [plain() for _ in range(steps)],
        OURS: lambda: [ours.step() for _ in range(steps)],
    }
    race(
        benchmark, "step", name + " x10 points" * (growth > 1), contenders, agree=False, steps=steps
    )


@pytest.mark.skipif(DEVICE != "cpu", reason="profiles the CPU's recorded step")
@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_profile(benchmark, optimizer):
    made, spent, steps = trainer("burgers", optimizer=optimizer), collections.Counter(), 9 * CYCLE

    def timed(call, label):
        def run(*arguments):
            start = time.perf_counter()
            result = call(*arguments)
            spent[label] += 1e3 * (time.perf_counter() - start) / steps
            return result

        return run

    for part, replay in (("emulator", made.physics), ("GICNet", made.inverse)):
        for _, calls, _ in replay.recordings.values():
            for i, call in enumerate(calls):
                name = getattr(call, "func", call).__name__
                calls[i] = timed(
                    call,
                    f"{part}: {name if name in ('mlp_jet', 'nw_project', 'pointwise') else 'other operations'}",
                )
    for optimiser in (made.optimiser, made.inverse_optimiser):
        optimiser.step = timed(optimiser.step, "optimiser")
    total = 1e3 * benchmark.pedantic(seconds, (made.step, steps), rounds=1)
    record(
        "profile",
        optimizer,
        parts={**spent, "sampling and Python": total - sum(spent.values()), "whole step": total},
    )
