"""The examples against other people's solutions.

    RGNP_DATA=FOLDER python benchmarks/gallery.py [NAME ...] [--set steps=1000]

FOLDER holds pinns/burgers_shock.mat and pinns/AC.mat (github.com/maziarraissi/PINNs),
pinnacle/lid_driven_a{2,4,8}.dat and pinnacle/poisson1_cg_data.dat (github.com/i207M/PINNacle), and
petibm/ghia_et_al_1982_lid_driven_cavity.dat (github.com/barbagroup/PetIBM).
"""

import argparse
import os
import sys
import warnings
from pathlib import Path

import numpy as np
from records import RUNS, clock, record
from scipy.io import loadmat

from rgnp_fast import Model, fit

EXAMPLES = Path(__file__).parents[1] / "examples"
DATA = Path(os.environ.get("RGNP_DATA", ""))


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


def matlab(name: str, t: str, u: str) -> tuple[np.ndarray, np.ndarray]:
    file = loadmat(DATA / "pinns" / name)
    grid = np.meshgrid(file["x"].ravel(), file[t].ravel(), indexing="ij")
    return np.stack(grid, -1).reshape(-1, 2), file[u].real.reshape(-1, 1)


def comsol(name: str) -> list[np.ndarray]:
    return np.split(np.loadtxt(DATA / "pinnacle" / name, comments="%", encoding="utf-8"), [2], 1)


def shock(model: Model) -> dict:
    solved = *matlab("burgers_shock.mat", "t", "usol"), 0.01 / np.pi
    return {"error": relative_l2(model, *solved), "coverage": coverage(model, *solved)}


def allen_cahn(model: Model) -> dict:
    return {"error": relative_l2(model, *matlab("AC.mat", "tt", "uu"), 5)}


def steady_cavity(model: Model) -> dict:
    solved = {a: comsol(f"lid_driven_a{a}.dat") for a in (2, 4, 8)}
    errors = [e for a, (x, truth) in solved.items() for e in relative_l2(model, x, truth[:, :2], a)]
    return {"error": errors, "coverage": coverage(model, *solved[4], 4)}


def plate(model: Model) -> dict:
    return {"error": relative_l2(model, *comsol("poisson1_cg_data.dat"), 1)}


def uniform_lid(model: Model) -> dict:
    y, u, x, v = np.loadtxt(DATA / "petibm" / "ghia_et_al_1982_lid_driven_cavity.dat").T[
        [0, 1, 6, 7]
    ]
    down, across = model.predict(
        np.array([np.c_[0 * y + 0.5, y], np.c_[x, 0 * x + 0.5]]), [100]
    ).mean.numpy()
    return {"error": [np.abs(down[:, 0] - u).max(), np.abs(across[:, 1] - v).max()]}


CHECKS = {f.__name__: f for f in (shock, allen_cahn, steady_cavity, plate, uniform_lid)}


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
    parser.add_argument("--set", action="append", default=[], type=lambda text: text.split("="))
    arguments = parser.parse_args()
    if "RGNP_DATA" not in os.environ:
        print("Skipped: RGNP_DATA is not set.", __doc__)
        sys.exit()
    settings = {key: float(value) if value[0].isdigit() else value for key, value in arguments.set}
    for name in arguments.names:
        measure(name, **settings)
