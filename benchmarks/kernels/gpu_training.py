"""Training and inference on a device, for the GPU check.

python -m benchmarks.kernels.gpu_training steps | model
"""

import sys
import time
import warnings

import torch

from benchmarks.kernels.launches import trainer_on
from benchmarks.kernels.race import DEVICE
from benchmarks.records import RUNS, command_line
from rgnp_fast import fit, load
from rgnp_fast.cli.bench.timing import seconds


def steps(count: int = 66) -> None:
    """The first steps compile the kernels and record the graphs."""
    for name in ("burgers", "poisson", "cavity"):
        trainer = trainer_on(DEVICE, name)
        first = seconds(trainer.step, count) * count
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if DEVICE == "cuda":
                torch.cuda.set_sync_debug_mode("warn")
            for _ in range(count):
                trainer.step()
            if DEVICE == "cuda":
                torch.cuda.set_sync_debug_mode("default")
        waits = sum("synchronizing" in str(warning.message) for warning in caught)
        recorded = [*trainer.physics.recordings.values(), *trainer.inverse.recordings.values()]
        print(
            f"{name}: {first:.0f} s to start, then {1e3 * seconds(trainer.step, count):.2f} ms a step; "
            f"{sum(map(bool, recorded))} of {len(recorded)} recordings used; {waits} waits in {count} steps"
        )


def model() -> None:
    """Trains briefly, saves, and compares the answers on the device with those on the CPU."""
    start, folder = time.perf_counter(), RUNS / "gpu-model"
    fit("burgers", steps=300, audit=0, device=DEVICE, progress=False).save(folder, overwrite=True)
    print(f"300 steps of burgers took {time.perf_counter() - start:.0f} s")
    x, known, answers = torch.rand(8, 60, 2, dtype=torch.float64), [0.8], []
    for device in ("cpu", DEVICE):
        trained = load(folder, device=device)
        field = trained.predict(x, [0.05, 1.0], known).mean
        beliefs = [
            trained.infer(x, field, known, noise=0.05, refine=r, correct=False)
            for r in (False, True)
        ]
        answers.append([t.cpu() for t in (field, *(b.mean for b in beliefs), beliefs[1].stddev)])
    (*expected, sd), (*found, _) = answers
    limits = {"predictions": 1e-4, "single passes": 1e-3, "posteriors": 0.3 * sd}
    for (name, limit), a, b in zip(limits.items(), found, expected, strict=True):
        print(f"the {name} differ from the CPU's by {(a - b).abs().max():.1e}")
        if not ((a - b).abs() <= limit).all():
            sys.exit("that is too much")


if __name__ == "__main__":
    for part in command_line(__doc__, takes_names=True):
        {"steps": steps, "model": model}[part]()
