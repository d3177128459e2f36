"""Times contenders side by side: interleaved, on equal threads, after checking that they agree."""

import ctypes
import gc
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.records import record
from rgnp_fast.ops import extension

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
OURS = "rgnp-fast"


def leaf(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.to(DEVICE).requires_grad_()


def both_ways(function: Callable, inputs: Sequence[torch.Tensor]) -> Callable[[], list]:
    """Forward, and backward to every input from one fixed gradient."""
    seed: list[torch.Tensor] = []

    def run() -> list:
        out = function(*inputs)
        if not seed:
            seed.append(torch.randn(out.shape, generator=torch.Generator().manual_seed(1)).to(out))
        return [out, *torch.autograd.grad(out, inputs, seed[0])]

    return run


def seconds(function: Callable, repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        function()
    if DEVICE == "cuda":
        torch.cuda.synchronize()
    return (time.perf_counter() - start) / repeats


def peak_mib(function: Callable) -> float:
    """How far one call raises the resident set (Linux), or the GPU's allocation."""
    if DEVICE == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        function()
        return (torch.cuda.max_memory_allocated() - before) / 2**20

    def status(key: str) -> float:
        return int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    extension._pool.clear()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    function()
    return max(0.0, status("VmHWM") - before)


def race(
    benchmark: Any,
    group: str,
    name: str,
    contenders: dict[str, Callable],
    agree: bool = True,
    aside: dict[str, Callable] | None = None,
    product_rate: Callable[[], float] | None = None,
    **extra: Any,
) -> dict:
    """Returns each contender's quartiles in milliseconds, and its peak memory.

    Those `aside` are too slow to race, and are timed once. `product_rate` is measured every round.
    """
    expected = contenders[OURS]()
    for label, function in (contenders | (aside or {})).items():
        found = function()
        for a, b in zip(found, expected, strict=True) if agree else ():
            assert (a - b).norm() <= 2e-3 * b.norm(), f"{label} disagrees"  # float32 on both sides
    once = {label: seconds(function) for label, function in contenders.items()}
    times: dict[str, list[float]] = {label: [] for label in contenders}
    rates = []
    for _ in range(max(3, min(21, int(2.5 / max(once.values()))))):
        if product_rate:
            rates.append(product_rate())
        for label, function in contenders.items():
            if once[label] < 0.1:
                function()  # as in a training loop, the caches hold its own data
            times[label].append(1e3 * seconds(function, max(1, int(0.04 / once[label]))))
    results = {
        label: {
            "ms": np.quantile(times[label], [0.25, 0.5, 0.75]).tolist(),
            "mib": peak_mib(function),
        }
        for label, function in contenders.items()
    }
    if rates:
        extra |= {"rates": rates, "rounds_ms": times[OURS]}
    if aside:
        extra["aside"] = {label: 1e3 * seconds(function) for label, function in aside.items()}
    benchmark.group = group
    benchmark.extra_info.update(results, device=DEVICE)
    benchmark.pedantic(seconds, (contenders[OURS],), rounds=3)
    record("speed", f"{group} {name}", contenders=results, device=DEVICE, **extra)
    return results
