"""Times contenders side by side: interleaved, on equal threads, after checking that they agree."""

import ctypes
import gc
import math
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import BackendError
from ...ops import extension

OURS = "rgnp-fast"
_AGREEMENT = 2e-3  # of each result's norm; both sides are in float32
_ROUNDS, _RACE_SECONDS = (3, 21), 2.5
_LEAST_SECONDS = 0.04  # a quicker call is repeated, and timed as a mean
_TOO_SLOW = 15.0  # seconds; a rival that takes longer is timed once

Contender = Callable[[], Any]


@dataclass
class Race:
    """Ours and its rivals, each of which returns its results as a list of tensors.

    Attributes:
        left_out: why each of some other rivals is not run.
        compares: whether the rivals' results should equal ours.
        check: gives our relative error in some other way.
        steps: in one call of a contender, if that is not 1.
    """

    ours: Contender
    rivals: dict[str, Contender]
    left_out: dict[str, str] = field(default_factory=dict)
    compares: bool = True
    check: Callable[[], float] | None = None
    steps: dict[str, int] = field(default_factory=dict)


class Timing(NamedTuple):
    """For one step: the quartiles of its time, and its peak memory, where that can be measured."""

    ms: list[float]
    mib: float | None


class Outcome(NamedTuple):
    difference: float  # the largest, relative, that the check found
    timings: dict[str, Timing]
    left_out: dict[str, str]

    @property
    def fastest_rival(self) -> str | None:
        rivals = [name for name in self.timings if name != OURS]
        return min(rivals, key=lambda name: self.timings[name].ms[1], default=None)

    def ratio(self, rival: str) -> float:
        return self.timings[rival].ms[1] / self.timings[OURS].ms[1]


def both_ways(function: Callable[..., Tensor], inputs: Sequence[Tensor]) -> Contender:
    """Forward, and backward to every input from one fixed gradient."""
    seed: list[Tensor] = []

    def run() -> list[Tensor]:
        out = function(*inputs)
        if not seed:
            seed.append(torch.randn(out.shape, generator=torch.Generator().manual_seed(1)).to(out))
        return [out.detach(), *torch.autograd.grad(out, inputs, seed[0])]

    return run


def seconds(function: Contender, repeats: int = 1) -> float:
    """The mean time of a call."""
    wait = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    wait()
    start = time.perf_counter()
    for _ in range(repeats):
        function()
    wait()
    return (time.perf_counter() - start) / repeats


def peak_mib(function: Contender, device: torch.device | str) -> float | None:
    """How far one call raises the GPU's allocation, or the resident set; None without Linux's /proc."""
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before: float = torch.cuda.memory_allocated(device)
        function()
        return (torch.cuda.max_memory_allocated(device) - before) / 2**20

    def status(key: str) -> float:
        return int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    extension.release_workspace()
    gc.collect()
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = status("VmRSS")
    except (AttributeError, IndexError, OSError, TypeError):
        function()
        return None
    function()
    return max(0.0, status("VmHWM") - before)


def difference(results: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """The largest over the results, relative to their norms. One that is far below the rest, as a
    gradient that should be 0, is measured against the largest."""
    least = 1e-4 * max(b.norm().item() for b in expected)
    gaps = [
        (a - b).norm() / max(b.norm().item(), least, 1e-30)
        for a, b in zip(results, expected, strict=True)
    ]
    return torch.stack(gaps).max().item()


def _require_agreement(gap: float, whom: str) -> float:
    if not gap <= _AGREEMENT:
        raise BackendError(
            f"{OURS} differs from {whom} by {gap:.1e} of the result, so nothing was timed"
        )
    return gap


def _checked(race: Race) -> tuple[float, dict[str, Contender], dict[str, str]]:
    """Calls each contender once. Returns the largest difference, the contenders that run, and why
    the others do not."""
    gaps = [_require_agreement(race.check(), "plain torch")] if race.check else []
    ours, running, left_out = race.ours(), {}, dict(race.left_out)
    for name, rival in race.rivals.items():
        try:
            results = rival()
        except Exception as error:  # torch.compile may lack a compiler, and any rival memory
            left_out[name] = (
                f"it failed: {(str(error).strip() or repr(error)).splitlines()[0][:120]}"
            )
            continue
        running[name] = rival
        if race.compares:
            gaps.append(_require_agreement(difference(ours, results), f"'{name}'"))
    if race.compares and not gaps:
        raise BackendError(
            f"no rival could be run, so there is nothing to check against: {left_out}"
        )
    return max(gaps, default=math.nan), {OURS: race.ours, **running}, left_out


def run(
    race: Race, device: torch.device | str, each_round: Callable[[], None] = lambda: None
) -> Outcome:
    """Raises `BackendError` if the contenders disagree."""
    gap, contenders, left_out = _checked(race)
    once: dict[str, float] = {}
    memory = {
        name: peak_mib(lambda: once.update({name: seconds(function)}), device)  # noqa: B023
        for name, function in contenders.items()
    }
    raced = {name: f for name, f in contenders.items() if name == OURS or once[name] < _TOO_SLOW}
    times: dict[str, list[float]] = {name: [] if name in raced else [once[name]] for name in once}
    rounds = int(_RACE_SECONDS / max(once[name] for name in raced))
    for _ in range(min(max(rounds, _ROUNDS[0]), _ROUNDS[1])):
        each_round()
        for name, function in raced.items():
            if once[name] < 0.1:  # as in a training loop, the caches hold its own data
                once[name] = seconds(function)
            times[name].append(seconds(function, max(1, int(_LEAST_SECONDS / once[name]))))
    timings = {
        name: Timing(
            (1e3 / race.steps.get(name, 1) * np.quantile(taken, [0.25, 0.5, 0.75])).tolist(),
            memory[name],
        )
        for name, taken in times.items()
    }
    return Outcome(gap, timings, left_out)
