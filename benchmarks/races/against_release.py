"""This checkout against an earlier commit, side by side.

    python -m benchmarks.races.against_release [whole | refinement | writing] [PROBLEM ...] [--runs N]
                                         [--commit REV | --installed FOLDER]

whole       times `rgnp train`, by physics alone, as a process from start to end. The sides take
            turns, a seed each. This checkout then scores both sides' models on the same cases.
refinement  times `infer` on 200 cases, each side on its own seed-0 model from `whole`, with no
            correction by the solver.
writing     times `rgnp predict` of `beltrami` on 256^3 points to an `.npz`, as a process.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
import warnings
from pathlib import Path
from statistics import median

import psutil
import torch

from benchmarks.accuracy import closed_forms, paper
from benchmarks.records import RUNS, record
from rgnp_fast import load
from rgnp_fast.api.evaluation import metrics
from rgnp_fast.observations.observation import Observation
from rgnp_fast.problem.priors import Priors
from rgnp_fast.problem.problem import pde_of

ROOT = Path(__file__).parents[2]
RELEASE = "ef3a70b"
PROBLEMS = {"heat": ROOT / "examples" / "heat.toml", "poisson": "poisson", "burgers": "burgers"}
REFINER = """
import sys, time, warnings, torch
from rgnp_fast import load
warnings.simplefilter("ignore")
model, (x, y, known) = load(sys.argv[1]), torch.load(sys.argv[2])
options = {"noise": 0.05, "correct": False}
model.infer(x[:2], y[:2], known[:2], **options)
start = time.perf_counter()
belief = model.infer(x, y, known, **options)
print(time.perf_counter() - start, belief.effective_samples.median().item())
"""


def install(commit: str, folder: Path) -> Path:
    source = f"git+{ROOT.as_uri()}@{commit}"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder, source]
    subprocess.run(pip, check=True)
    return folder


def _watch_memory(pid: int, sizes: list[int], is_over: threading.Event) -> None:
    """Notes, every second, the bytes that a process and its children hold. Shared pages count once."""
    while not is_over.wait(1):
        with contextlib.suppress(psutil.Error):
            every = [parent := psutil.Process(pid), *parent.children(recursive=True)]
            sizes.append(sum(own.memory_full_info().pss for own in every))


def python(package: Path, *arguments: object) -> tuple[str, float, float]:
    """What it prints, its seconds as `records.clock` counts them, and its peak MiB with that of its workers."""
    # -S keeps an editable install out of the way, and -P the current folder.
    path = os.pathsep.join([str(package), sysconfig.get_path("platlib")])
    command, start = [sys.executable, "-S", "-P", *map(str, arguments)], time.perf_counter()
    with subprocess.Popen(
        command, env=os.environ | {"PYTHONPATH": path}, stdout=subprocess.PIPE, text=True
    ) as process:
        sizes, is_over = [0], threading.Event()
        threading.Thread(target=_watch_memory, args=(process.pid, sizes, is_over)).start()
        printed = process.stdout.read()
        is_over.set()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    is_alone = torch.get_num_threads() == 1
    seconds = usage.ru_utime + usage.ru_stime if is_alone else time.perf_counter() - start
    return printed, seconds, max(usage.ru_maxrss / 1024, max(sizes) / 2**20)


def test_cases(name: str) -> tuple[Observation, int]:
    """With the number of readings that z is inferred from."""
    if name != "heat":
        return paper.solved(name), metrics.solver_for(pde_of(name)).READINGS
    generator = torch.Generator().manual_seed(1)
    params = Priors(pde_of(PROBLEMS[name]).priors).sample(1000, generator)
    x = torch.rand(1000, 200, 2, generator=generator, dtype=torch.float64)
    return Observation(x, closed_forms.CASES[name].solution(x, params), params, x.new_zeros(1)), 60


def whole(name: str, sides: dict[str, Path], runs: int) -> None:
    (cases, readings), rows = test_cases(name), {side: [] for side in sides}
    for seed in range(runs):
        for side, package in sides.items():
            folder = RUNS / f"{name}-{side}-{seed}"
            flags = ["--out", folder, "--overwrite", f"--seed={seed}", "--teach=never"]
            _, seconds, mib = python(package, "-m", "rgnp_fast", "train", PROBLEMS[name], *flags)
            model = load(folder)
            u = metrics.field_scores(model, cases)["fields"]["u"]["mnse"]
            z = metrics.parameter_scores(model, cases, readings, False)["mnse"]
            rows[side].append({"seconds": seconds, "mib": mib, "u": u, "z": z})
    medians = {side: {k: median(r[k] for r in own) for k in own[0]} for side, own in rows.items()}
    record("release", name, runs=runs, **medians)


def refinement(name: str, sides: dict[str, Path], runs: int) -> None:
    cases, path = paper.noisy(test_cases(name)[0].select(slice(200)), 60), RUNS / "readings.pt"
    torch.save([cases.x, cases.values, cases.params[:, -1:]], path)
    rows = {side: [] for side in sides}
    for _ in range(runs):
        for side, package in sides.items():
            printed, _, mib = python(package, "-c", REFINER, RUNS / f"{name}-{side}-0", path)
            rows[side].append([*map(float, printed.split()), mib])
    keys = "seconds", "effective", "mib"
    medians = {
        s: dict(zip(keys, map(median, zip(*own, strict=True)), strict=True))
        for s, own in rows.items()
    }
    record("refinement", name, runs=runs, **medians)


def writing(sides: dict[str, Path], runs: int) -> None:
    rows, out, folder = {side: [] for side in sides}, RUNS / "grid.npz", RUNS / "beltrami-brief"
    flags = ["--out", folder, "--overwrite", "--steps=10", "--audit=0"]
    python(sides["theirs"], "-m", "rgnp_fast", "train", "beltrami", *flags)
    for _ in range(runs):
        for side, package in sides.items():
            flags = ["--set=nu=0.5", "--set=t=1", "--grid=256", "--out", out]
            rows[side].append(python(package, "-m", "rgnp_fast", "predict", folder, *flags)[1:])
            out.unlink()
    medians = {side: [*map(median, zip(*own, strict=True))] for side, own in rows.items()}
    record("writing", "seconds and MiB", runs=runs, **medians)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="races and problems; by default, all")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--installed", type=Path, help="a folder that holds the other rgnp_fast")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    races = [r for r in (whole, refinement, writing) if r.__name__ in arguments.words]
    with tempfile.TemporaryDirectory() as scratch:
        other = arguments.installed or install(arguments.commit, Path(scratch))
        for race in races or (whole, refinement, writing):
            if race is writing:
                writing({"theirs": other, "ours": ROOT}, arguments.runs)
                continue
            for name in [n for n in PROBLEMS if n in arguments.words] or PROBLEMS:
                race(name, {"theirs": other, "ours": ROOT}, arguments.runs)
