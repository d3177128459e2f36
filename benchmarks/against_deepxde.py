"""How soon we reach the MNSE u that DeepXDE reaches in five minutes, on the same test cases.

    python benchmarks/against_deepxde.py [PROBLEM ...] [--runs N]

Our rate decays to zero at the last step, so each length of run is a fresh `fit`, timed whole: it
includes reading the problem, training GICNet and the audit.
"""

import argparse
import warnings
from statistics import median

import deepxde_run
import numpy as np
from records import clock, record

from rgnp_fast import Model, fit


def error_of(name: str, model: Model) -> float:
    dims = len(model.problem.domain)

    def predict(rows: np.ndarray) -> np.ndarray:
        return model.predict(rows[:, :dims], rows[0, dims:-1], rows[0, -1:]).mean[0].numpy()

    return deepxde_run.mnse(name, predict)


def ours(name: str, steps: int, seed: int) -> tuple[float, float]:
    start = clock()
    model = fit(name, steps=steps, seed=seed, teach="never", progress=False)
    return clock() - start, error_of(name, model)


def race(name: str, runs: int) -> None:
    theirs = [deepxde_run.run(name, 300, deepxde_run.RECIPES[name], seed) for seed in range(runs)]
    their_seconds, target = map(median, zip(*theirs, strict=True))
    assert target < 0.01, f"DeepXDE diverged on {name}, so there is no race: lower its rate"
    for steps in (700, 1000, 1400, 2000, 2800, 4000, 8000):
        seconds, error = map(
            median, zip(*(ours(name, steps, seed) for seed in range(3)), strict=True)
        )
        if error <= target:
            break
    theirs = {"their_seconds": their_seconds, "their_mnse": target, "runs": runs}
    record("deepxde", name, seconds=seconds, mnse=error, steps=steps, **theirs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(deepxde_run.PROBLEMS))
    parser.add_argument("--runs", type=int, default=3, help="of DeepXDE")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.problems:
        race(name, arguments.runs)
