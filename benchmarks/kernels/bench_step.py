"""A whole training step, on the paper's problems."""

import collections
import time
from dataclasses import replace

import pytest

from benchmarks.kernels.paper_physics import PHYSICS
from benchmarks.kernels.race import DEVICE, HERE, PAPER, recorded_race
from benchmarks.records import record
from rgnp_fast.cli.bench.step import CYCLE, step, trainer_for
from rgnp_fast.cli.bench.timing import seconds
from rgnp_fast.problem.problem import pde_of


@pytest.mark.parametrize("growth", [1, 10])
@pytest.mark.parametrize("name", PAPER)
def test_step(benchmark, name, growth):
    size = replace(PAPER[name], points=growth * PAPER[name].points)
    race = step(size, HERE, (pde_of(name), PHYSICS[name]))
    recorded_race(benchmark, "step", name + " x10 points" * (growth > 1), race)


@pytest.mark.skipif(DEVICE != "cpu", reason="profiles the CPU's recorded step")
@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_profile(benchmark, optimizer):
    made = trainer_for(pde_of("burgers"), PAPER["burgers"], HERE, optimizer)
    spent, steps = collections.Counter(), 9 * CYCLE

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
