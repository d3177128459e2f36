"""A training step here and in an earlier commit, side by side on one thread.

    python benchmarks/against_release.py [PROBLEM ...] [--commit REV | --installed FOLDER]

Each side trains in a process of its own, and they take turns. The figure is the median over the
rounds of our time divided by theirs. If a PROBLEM is a folder with a model that the earlier commit
trained, refinement is timed instead.
"""

import argparse
import os
import statistics
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "c32622e"
ROUNDS, STEPS = 15, 154  # a round spans whole cycles of GICNet's counts of readings
PROBLEMS = ["poisson", "burgers", "cavity", "examples/heat.toml", "examples/plate.toml"]
WORKER = """
import sys, time, warnings
from rgnp_fast import fit
warnings.simplefilter("ignore")
def take_turns(step, model):
    global start
    if step % int(sys.argv[2]) == 0:
        print(time.perf_counter() - start, flush=True)
        if not sys.stdin.readline():
            return True
        start = time.perf_counter()
start = time.perf_counter()
fit(sys.argv[1], steps=10**6, progress=False, callback=take_turns)
"""
# The same, with a round of refined posteriors in place of steps. It reads a model folder of the release's.
REFINER = """
import sys, time, warnings, torch
from rgnp_fast import load
warnings.simplefilter("ignore")
model = load(sys.argv[1])
torch.manual_seed(0)
low, high = torch.tensor(list(model.problem.domain.values())).T
x = low + (high - low) * torch.rand(8, 60, len(low))
ends = lambda priors: torch.tensor([[p.a, p.b] for p in priors.values()]).view(-1, 2).T
unknown, known = (torch.lerp(*ends(p), torch.rand(8, len(p))) for p in (model.problem.unknown, model.problem.known))
y = model.predict(x, unknown, known).mean + 0.05 * torch.randn(8, 60, 1)
while True:
    start = time.perf_counter()
    model.infer(x, y, known, noise=0.05)
    print(time.perf_counter() - start, flush=True)
    if not sys.stdin.readline():
        break
"""


def install(commit: str, folder: Path) -> Path:
    source = f"git+{ROOT.as_uri()}@{commit}"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder, source]
    subprocess.run(pip, check=True)
    return folder


def worker(package: Path, problem: str) -> subprocess.Popen:
    # -S keeps an editable install out of the way, and -P the current folder.
    path = os.pathsep.join([str(package), sysconfig.get_path("platlib")])
    return subprocess.Popen(
        [
            sys.executable,
            "-S",
            "-P",
            "-c",
            REFINER if Path(problem).is_dir() else WORKER,
            problem,
            str(STEPS),
        ],
        env=os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def one_round(process: subprocess.Popen) -> float:
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def race(first: subprocess.Popen, second: subprocess.Popen) -> str:
    with first, second:
        for process in (first, second):
            process.stdout.readline()  # the first round includes start-up
        times = [(one_round(first), one_round(second)) for _ in range(ROUNDS)]
        for process in (first, second):
            process.stdin.close()
    ours, theirs = (1e3 * statistics.median(side) / STEPS for side in zip(*times, strict=True))
    ratio = statistics.median(a / b for a, b in times)
    return f"{ours:.2f} ms against {theirs:.2f} ms, ratio {ratio:.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--installed", type=Path, help="a folder that holds the other rgnp_fast")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        other = arguments.installed or install(arguments.commit, Path(scratch))
        for problem in arguments.problems:
            print(f"{problem}: {race(worker(ROOT, problem), worker(other, problem))}", flush=True)
