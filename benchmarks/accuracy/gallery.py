"""Other people's solutions beyond the yardsticks: other cases, and as readings.

    RGNP_DATA=FOLDER python -m benchmarks.accuracy.gallery [NAME ...] [--set steps=1000]

published.py says what FOLDER holds.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

from benchmarks.accuracy.published import IS_AT_HAND, comsol, ghia, matlab
from benchmarks.records import RUNS, clock, declare_settings, record
from rgnp_fast import Model, fit

EXAMPLES = Path(__file__).parents[2] / "examples"


def relative_l2(model: Model, x: np.ndarray, truth: np.ndarray, value: float) -> list[float]:
    mean = model.predict(x, [value]).mean[0, :, : truth.shape[1]].numpy()
    return (np.linalg.norm(mean - truth, axis=0) / np.linalg.norm(truth, axis=0)).tolist()


def coverage(model: Model, x: np.ndarray, truth: np.ndarray, value: float) -> float:
    """How often 50 rows with 1% noise give a 95% interval that holds the true parameter, with
    no help from the solver."""
    rng = np.random.default_rng(0)
    rows, noise = rng.integers(len(x), size=(200, 50)), 0.01 * np.sqrt((truth**2).mean(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        readings = truth[rows] + noise * rng.normal(size=truth[rows].shape)
        low, high = model.infer(x[rows], readings, noise=noise, correct=False).interval()
    return ((low <= value) & (value <= high)).double().mean().item()


def shock(model: Model) -> dict:
    solved = *matlab("burgers_shock.mat", "t", "usol"), 0.01 / np.pi
    x, truth, nu = solved
    field = model.predict(x, [nu])
    is_held = ((field.mean[0].numpy() - truth) ** 2 <= 4 * field.stddev[0].numpy() ** 2)[:, 0]
    return {
        "error": relative_l2(model, *solved),
        "coverage": coverage(model, *solved),
        "within_2_sigma": is_held.mean(),
        "in_the_shock": is_held[(np.abs(x[:, 0]) < 0.02) & (x[:, 1] > 0.35)].mean(),
    }


def steady_cavity(model: Model) -> dict:
    solved = {a: comsol(f"lid_driven_a{a}.dat") for a in (2, 4, 8)}
    errors = [e for a, (x, truth) in solved.items() for e in relative_l2(model, x, truth[:, :2], a)]
    return {"error": errors, "coverage": coverage(model, *solved[4], 4)}


def uniform_lid(model: Model) -> dict:
    gaps = [
        model.predict(x, [100]).mean[0, :, field].numpy() - truth[:, 0]
        for field, (x, truth) in enumerate(ghia())
    ]
    return {"error": [np.abs(gap).max() for gap in gaps]}


CHECKS = {f.__name__: f for f in (shock, steady_cavity, uniform_lid)}


def measure(name: str, **settings: object) -> dict:
    """Trains one example, records its row of the docs, and returns its figures."""
    start = clock()
    model = fit(
        EXAMPLES / f"{name}.toml",
        RUNS / name,
        overwrite=True,
        progress=False,
        teach="never",
        **settings,
    )
    minutes, figures = (clock() - start) / 60, CHECKS[name](model)
    record("gallery", name, minutes=minutes, settings=settings, **figures)
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CHECKS))
    declare_settings(parser)
    arguments = parser.parse_args()
    if not IS_AT_HAND:
        print("Skipped: RGNP_DATA is not set.", __doc__)
        sys.exit()
    settings = dict(arguments.set)
    for name in arguments.names:
        measure(name, **settings)
