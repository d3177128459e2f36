"""The viscosity in `elbow`, from 64^3 velocities with noise and gaps, 50 times.

    python -m benchmarks.accuracy.volumes

It uses the model that `benchmarks.accuracy.solids elbow` leaves. The velocities are the solver's, to 0.3%, in five
cases that the model never saw. Each gets ten draws of the noise, which is a tenth of the mean speed.
"""

import tempfile
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import torch

from benchmarks.records import RUNS, clock, command_line, record
from rgnp_fast import load, solve
from rgnp_fast.api.model import surrogate_of

SIDE, CASES, DRAWS, GAPS = 64, 5, 10, 0.1

if __name__ == "__main__":
    command_line(__doc__)
    warnings.simplefilter("ignore")
    model, rng = load(RUNS / "elbow"), np.random.default_rng(0)
    domain, priors = surrogate_of(model).domain, surrogate_of(model).priors
    params = priors.sample(CASES, torch.Generator().manual_seed(1))
    axes = {name: np.linspace(*ends, SIDE) for name, ends in domain.bounds.items()}
    x = torch.from_numpy(np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, 3))
    inside = domain.contains(domain.to_unit(x)[None], params[:1])[0].numpy()
    options = {"tolerance": 3e-3, "outputs": ["U"], "progress": False}
    solved = solve(model.problem, x[inside], *params.split(1, 1), **options).value.numpy()
    scores, times = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for (nu, speed), velocity in zip(params.tolist() * DRAWS, [*solved] * DRAWS, strict=True):
            readings = rng.normal(0, noise := speed / 10, (len(x), 3))
            readings[inside] += velocity
            readings[rng.random(len(x)) < GAPS] = np.nan
            np.savez(
                path := Path(scratch) / "scan.npz", **axes, U=readings.reshape(SIDE, SIDE, SIDE, 3)
            )
            start = clock()
            belief = model.infer(path, known={"speed": speed}, noise=noise)
            times.append(clock() - start)
            scores.append((belief.mean.item() - nu) / belief.stddev.item())
            print(
                f"nu = {nu:.4g}: {scores[-1]:+.2f} deviations off, in {times[-1]:.1f} s", flush=True
            )
    held = np.mean(np.abs(scores) < 2)
    record("volumes", "elbow", seconds=median(times), held=held, mean_score=np.mean(scores))
