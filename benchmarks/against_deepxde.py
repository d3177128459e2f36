"""How soon we reach the MNSE u that DeepXDE reaches in five minutes, on the same test cases.

    python benchmarks/against_deepxde.py [--theirs MNSE_POISSON MNSE_BURGERS]

Our rate decays to zero at the last step, so each length of run is a fresh `fit`, timed whole: it
includes reading the problem, training GICNet and estimating the error.
"""

import argparse
import time
import warnings

import deepxde_run
import numpy as np
from records import record

from rgnp_fast import Model, fit


def error_of(name: str, model: Model) -> float:
    dims = len(model.problem.domain)

    def predict(rows: np.ndarray) -> np.ndarray:
        return model.predict(rows[:, :dims], rows[0, dims:-1], rows[0, -1:]).mean[0].numpy()

    return deepxde_run.mnse(name, predict)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--theirs", nargs=2, type=float, help="take DeepXDE's results from an earlier run"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for i, name in enumerate(deepxde_run.PROBLEMS):
        seconds, target = (
            (300.0, arguments.theirs[i]) if arguments.theirs else deepxde_run.run(name, 300)
        )
        for steps in (700, 1000, 1400, 2000, 2800, 4000, 8000):
            start = time.perf_counter()
            model = fit(name, steps=steps, teach="never", audit=0, progress=False)
            ours, error = time.perf_counter() - start, error_of(name, model)
            if error <= target:
                break
        record(
            "deepxde",
            name,
            their_seconds=seconds,
            their_mnse=target,
            seconds=ours,
            mnse=error,
            steps=steps,
        )
