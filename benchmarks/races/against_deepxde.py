"""How soon we reach the MNSE u that DeepXDE reaches in five minutes, on the same test cases.

    python -m benchmarks.races.against_deepxde [PROBLEM ...] [--runs N]

Our rate decays to zero at the last step, so each length of run is a fresh `fit`, timed whole: it
includes reading the problem, training GICNet and the audit.
"""

import argparse
import warnings
from statistics import median

import numpy as np

from benchmarks.races import deepxde_run
from benchmarks.records import clock, record
from rgnp_fast import Model, fit

FIELDS_ONLY = {"inverse_every": 100, "audit": 0}  # DeepXDE neither inverts nor checks itself


def error_of(name: str, model: Model) -> float:
    dims = len(model.problem.domain)

    def predict(rows: np.ndarray) -> np.ndarray:
        return model.predict(rows[:, :dims], rows[0, dims:-1], rows[0, -1:]).mean[0].numpy()

    return deepxde_run.mnse(name, predict)


def ours(name: str, steps: int, seed: int, **settings: object) -> tuple[float, float]:
    start = clock()
    model = fit(name, steps=steps, seed=seed, teach="never", progress=False, **settings)
    return clock() - start, error_of(name, model)


def first_to_reach(target: float, name: str, **settings: object) -> dict[str, float]:
    for steps in (700, 1000, 1400, 2000, 2800, 4000, 8000):
        runs = (ours(name, steps, seed, **settings) for seed in range(3))
        seconds, error = map(median, zip(*runs, strict=True))
        if error <= target:
            break
    return {"seconds": seconds, "mnse": error, "steps": steps}


def race(name: str, runs: int) -> None:
    theirs = [deepxde_run.run(name, 300, deepxde_run.RECIPES[name], seed) for seed in range(runs)]
    their_seconds, target = map(median, zip(*theirs, strict=True))
    assert target < 0.01, f"DeepXDE diverged on {name}, so there is no race: lower its rate"
    theirs = {"their_seconds": their_seconds, "their_mnse": target, "runs": runs}
    record("deepxde", name, **theirs, **first_to_reach(target, name))
    record(
        "deepxde", f"{name}, fields only", **theirs, **first_to_reach(target, name, **FIELDS_ONLY)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(deepxde_run.PROBLEMS))
    parser.add_argument("--runs", type=int, default=3, help="of DeepXDE")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.problems:
        race(name, arguments.runs)
