"""For someone who has a GPU for a few minutes: tests and races on it, written to runs/gpu-report.md.

    python -m benchmarks.kernels.gpu_check

It needs no network, and of the packages only torch, NumPy, SciPy, safetensors, rich and pytest. It uses
Triton, nvcc and the build tools if they are there. Each stage has a time limit, and the report
grows as they end. With no GPU, the same stages run on the CPU, as a rehearsal.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

START = time.monotonic()

import torch  # noqa: E402

from benchmarks.records import RUNS, command_line  # noqa: E402

ROOT, BUILT = Path(__file__).parents[2], RUNS.resolve() / "gpu-build"
ON_GPU = torch.cuda.is_available()
DEVICE = "cuda" if ON_GPU else "cpu"
# Seconds from the start by which each phase has ended. What one does not use goes to the next.
BUILT_BY, TESTED_BY, DONE_BY = 200, 300, 465
LEAST_SECONDS = 8  # for a stage to be worth starting
PASSED, FAILED, STOPPED, SKIPPED = "passed", "FAILED", "stopped at its time limit", "skipped"
IS_BUILT = "from rgnp_fast.ops.extension import native; native.f32.{}"


class Stage(NamedTuple):
    title: str
    arguments: list[str]  # of Python
    most_seconds: float = DONE_BY
    environment: tuple[tuple[str, str], ...] = ()


class Result(NamedTuple):
    title: str
    verdict: str
    seconds: float = 0.0
    output: str = ""


def tests(title: str, *selection: str) -> Stage:
    """A failure is described as it happens, since the stage may be stopped."""
    options = (
        "-q",
        "-x",
        "-rs",
        "--tb=short",
        "-p",
        "benchmarks.kernels.skip_missing",
        "-p",
        "no:cacheprovider",
    )
    return Stage(
        title,
        ["-m", "pytest", *options, *selection],
        environment=(("OMP_NUM_THREADS", "1"), ("CI", "")),
    )


def bench(title: str, most_seconds: float, *arguments: str) -> Stage:
    return Stage(
        title, ["-m", "rgnp_fast", "bench", f"--device={DEVICE}", *arguments], most_seconds
    )


def sweep(op: str) -> Stage:
    chosen = f"{op} and {'cuda' if ON_GPU else 'triton'} and float32 and not keops"
    return tests(f"{op} against float64", "tests/ops/test_sweep.py", "-k", chosen)


# The most useful first. These share the machine.
TESTS = [
    *map(sweep, ("mlp_jet", "nw_project", "lowrank_log_prob", "hard_boundary")),
    tests("The projection in linear time", "tests/ops/test_linear_projection.py", "-k", "triton"),
    tests("A problem's expressions", "tests/ops/test_pointwise_triton.py"),
    Stage(
        "Training, saving and inference",
        ["-m", "benchmarks.kernels.gpu_training", "model"],
        environment=(("OMP_NUM_THREADS", "1"),),
    ),
    tests("Hard numbers and empty inputs", "tests/ops/test_edges.py", "-k", "triton"),
]
# These are timed, and so run alone.
LARGE = "--size=batch=1,points=100000,dims=3,channels=16,lattice=64,shortest=0.01"
RACES = [
    bench(
        "The ops against plain torch",
        50,
        "nw_project",
        "mlp_jet",
        "lowrank_log_prob",
        "hard_boundary",
        "--no-compile",
    ),
    Stage("The training step", ["-m", "benchmarks.kernels.gpu_training", "steps"], 60),
    bench("100,000 points onto 64³", 50, "nw_project", LARGE, "--no-compile"),
    bench("The step against plain torch", 45, "step"),
    bench("The ops against compiled torch", DONE_BY, "mlp_jet", "nw_project"),
]


def elapsed() -> float:
    return time.monotonic() - START


def run(stage: Stage, deadline: float) -> Result:
    start, allowed = elapsed(), min(stage.most_seconds, deadline - elapsed())
    if allowed < LEAST_SECONDS:
        return Result(stage.title, f"{SKIPPED}: no time was left")
    paths = filter(None, [str(BUILT), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONPATH": os.pathsep.join(paths)}
    environment["PATH"] = os.pathsep.join(
        [str(Path(sys.executable).parent), environment.get("PATH", "")]
    )
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            [sys.executable, *stage.arguments],
            cwd=ROOT,
            env=environment | dict(stage.environment),
            stdout=log,
            stderr=log,
            start_new_session=True,  # so that its compilers end with it
        )
        try:
            verdict = FAILED if process.wait(allowed) else PASSED
        except subprocess.TimeoutExpired:
            verdict = STOPPED
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        log.seek(0)
        output = "\n".join(log.read().splitlines()[-80:])
    last = output.rsplit("\n", 1)[-1]
    if (
        "pytest" in stage.arguments
        and "skipped" in last
        and not {"passed", "failed", "error"} & set(last.replace(",", "").split())
    ):
        verdict = SKIPPED
    return Result(stage.title, verdict, elapsed() - start, output)


def build() -> Result:
    """The extension, with the CUDA kernel if there is nvcc; unless one like it is installed."""
    title, nvcc = (
        "Building the extension",
        shutil.which("nvcc") or shutil.which("/usr/local/cuda/bin/nvcc"),
    )
    shutil.rmtree(BUILT, ignore_errors=True)
    probe = Stage(title, ["-c", IS_BUILT.format("hard_boundary_cuda" if nvcc else "blur")])
    if run(probe, BUILT_BY).verdict == PASSED:
        return Result(title, f"{SKIPPED}: it is installed")
    if missing := [
        name for name in ("pip", "scikit_build_core", "pybind11") if not find_spec(name)
    ]:
        return Result(title, f"{SKIPPED}: {', '.join(missing)} not installed")
    cuda = (
        (("RGNP_CUDA", "1"), ("CUDACXX", nvcc), ("CUDAARCHS", "native" if ON_GPU else "80"))
        if nvcc
        else ()
    )
    offline = (
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--no-compile",
        "--disable-pip-version-check",
    )
    return run(
        Stage(
            title, ["-m", "pip", "install", *offline, f"--target={BUILT}", "."], environment=cuda
        ),
        BUILT_BY,
    )


def main() -> None:
    RUNS.mkdir(parents=True, exist_ok=True)
    path, results = RUNS / "gpu-report.md", []
    where = torch.cuda.get_device_name() if ON_GPU else "the CPU, as a rehearsal: torch sees no GPU"
    path.write_text(f"# Checks on {where}\n\ntorch {torch.__version__}\n\n", encoding="utf-8")

    def note(result: Result) -> None:
        results.append(result)
        heading = f"{result.title}: {result.verdict} ({result.seconds:.0f} s)"
        print(heading, flush=True)
        with path.open("a", encoding="utf-8") as report:
            report.write(
                f"## {heading}\n\n" + f"```\n{result.output}\n```\n\n" * bool(result.output)
            )

    note(build())
    with ThreadPoolExecutor(min(os.cpu_count() or 1, len(TESTS) + 1)) as pool:
        stages = [Stage("What is here", ["-m", "rgnp_fast", "doctor"]), *TESTS]
        for done in as_completed([pool.submit(run, stage, TESTED_BY) for stage in stages]):
            note(done.result())
    for stage in RACES:
        note(run(stage, DONE_BY))
    passed, failed = (sum(r.verdict == verdict for r in results) for verdict in (PASSED, FAILED))
    unfinished = len(results) - passed - failed
    print(
        f"On {where}. {passed} passed, {failed} failed, {unfinished} skipped or stopped. See {path}"
    )
    sys.exit(bool(failed))


if __name__ == "__main__":
    command_line(__doc__)
    main()
