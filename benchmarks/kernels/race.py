"""Runs one of the package's races under pytest-benchmark, and records it."""

from collections.abc import Callable
from typing import Any

import torch

from benchmarks.records import record
from rgnp_fast.cli.bench import timing
from rgnp_fast.cli.bench.races import Conditions
from rgnp_fast.cli.bench.size import Size

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
HERE = Conditions(torch.device(DEVICE))
PAPER = {
    "poisson": Size(50, 30, 1, 20, (20,), parameters=6),
    "burgers": Size(25, 225, 2, 20, (10,), laplacian=1),
    "cavity": Size(5, 512, 3, 30, (10,), fields=3, parameters=2, laplacian=2),
}


def recorded_race(
    benchmark: Any,
    group: str,
    name: str,
    race: timing.Race,
    each_round: Callable[[], None] = lambda: None,
    **extra: Any,
) -> None:
    outcome = timing.run(race, DEVICE, each_round)
    results = {label: own._asdict() for label, own in outcome.timings.items()}
    benchmark.group = group
    benchmark.extra_info.update(results, device=DEVICE)
    benchmark.pedantic(timing.seconds, (race.ours,), rounds=3)
    record("speed", f"{group} {name}", contenders=results, device=DEVICE, **extra)
