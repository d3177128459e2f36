"""For someone who has a GPU: runs the tests and races on it, and writes runs/gpu-report.md.

python -m benchmarks.kernels.gpu_check
"""

import subprocess
import sys
import warnings
from pathlib import Path

import torch

from benchmarks.kernels.launches import trainer_on
from benchmarks.kernels.race import DEVICE, seconds
from benchmarks.records import RUNS, command_line

ROOT = Path(__file__).parents[2]
INFER = """
import sys, torch, rgnp_fast
assert hasattr(rgnp_fast.ops.extension.native.f32, "hard_boundary_cuda"), "built without CUDA"
x, found = torch.rand(8, 60, 2, dtype=torch.float64), []
for device in ("cpu", "cuda"):
    model = rgnp_fast.load(sys.argv[1], device=device)
    params = rgnp_fast.api.model.surrogate_of(model).priors.physical(torch.zeros(8, 3, device=device))
    field = model.predict(x, params[:, :2], params[:, 2:])
    print(field.log_prob(field.sample(generator=torch.Generator()).cpu(), 0.05).mean())
    for cases in (1, 8):
        belief = model.infer(x[:cases], field.mean[:cases], params[:cases, 2:], noise=0.05)
        found.append(belief.sample(2000, generator=torch.Generator()).mean(0)[0].cpu())
assert all(((mean - found[0]).abs() < 0.3 * belief.stddev[0].cpu()).all() for mean in found), found
"""
COMMANDS = [
    ["-m", "rgnp_fast", "doctor"],
    ["-m", "pytest", "-q", "tests/ops", "tests/nn", "tests/training"],
    ["-m", "pytest", "-q", "benchmarks"],
    ["-m", "rgnp_fast", "train", "burgers", "--device=cuda", "--overwrite", f"--out={RUNS}/gpu"],
    ["-m", "rgnp_fast", "evaluate", f"{RUNS}/gpu"],
    ["-c", INFER, f"{RUNS}/gpu"],
]


def step_row(name: str, device: str, steps: int = 220) -> str:
    """The first steps compile the kernels and record the graphs."""
    trainer = trainer_on(device, name)
    first = seconds(trainer.step, steps) * steps
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if device == "cuda":
            torch.cuda.set_sync_debug_mode("warn")
        for _ in range(steps):
            trainer.step()
        if device == "cuda":
            torch.cuda.set_sync_debug_mode("default")
    waits = sum("synchronizing" in str(warning.message) for warning in caught)
    recorded = [*trainer.physics.recordings.values(), *trainer.inverse.recordings.values()]
    cells = [name, device, f"{first:.0f}", f"{1e3 * seconds(trainer.step, steps):.2f}"]
    return f"| {' | '.join(cells)} | {sum(map(bool, recorded))} of {len(recorded)} | {waits} |"


if __name__ == "__main__":
    command_line(__doc__)
    if DEVICE != "cuda":
        sys.exit(
            "torch sees no GPU. `python -m benchmarks.kernels.launches` counts launches without one."
        )
    RUNS.mkdir(exist_ok=True)
    path, failures = RUNS / "gpu-report.md", 0
    with path.open("w", buffering=1) as report:
        for command in COMMANDS:
            print(
                title := f"python {' '.join(command[::2] if INFER in command else command)}",
                flush=True,
            )
            done = subprocess.run(
                [sys.executable, *command], cwd=ROOT, capture_output=True, text=True
            )
            failures += bool(done.returncode)
            tail = "\n".join((done.stderr + done.stdout).splitlines()[-120:])
            print(f"## {title}: exit code {done.returncode}\n\n```\n{tail}\n```\n", file=report)
        print("| Problem | Device | Start, s | Step, ms | Recordings used | Waits |", file=report)
        print("| --- " * 6 + "|", file=report)
        for name in ("poisson", "burgers", "cavity"):
            for device in ("cpu", "cuda"):
                print(step_row(name, device), file=report)
    print(f"{failures} of {len(COMMANDS)} commands failed. The report is {path}")
    sys.exit(bool(failures))
