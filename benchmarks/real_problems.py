"""The gallery's real problems, by physics alone and with no settings, over their whole priors.

    python benchmarks/real_problems.py [NAME ...] [--set steps=1000]

A relative error is the root mean square error over the domain, divided by the root mean square
variation about the mean; for a number, or a field that hardly varies, by its size.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import solutions
import torch
from records import RUNS, clock, record

from rgnp_fast import Model, fit
from rgnp_fast.problem.priors import Priors
from rgnp_fast.problem.problem import pde_of

EXAMPLES = Path(__file__).parents[1] / "examples"
NAMES = ["layers", "point_source", "tent", "furnace", "patch", "ell", "slug", "korendijk"]
NAMES += ["inclusion", "pipe", "beam"]
CASES, POINTS = 40, 2000
# Errors are also measured evenly in the logarithm of each coordinate, from these values up.
LOGARITHMIC = {"korendijk": [0.2, 1e-6]}


def relative_error(found: np.ndarray, truth: np.ndarray) -> float:
    size = np.sqrt(np.mean(truth**2))
    return np.sqrt(np.mean((found - truth) ** 2)) / (
        truth.std() if truth.std() > 1e-6 * size else size
    )


def errors(model: Model, exact, lows: list[float] | None = None) -> dict[str, float]:
    """For each field and output, and the share of the fields' values within two deviations."""
    pde, generator = pde_of(model.problem), torch.Generator().manual_seed(1)
    rows, covered = [], []
    for params in Priors(pde.priors).sample(CASES, generator):
        unit = torch.rand(1, POINTS, pde.domain.dims, generator=generator, dtype=torch.float64)
        x = pde.domain.from_unit(unit[pde.domain.contains(unit, params[None])])
        if lows:
            low, high = x.new_tensor([lows, [end for _, end in pde.domain.bounds.values()]])
            x = low * (high / low) ** unit[0]
        truth = exact(*x.T.numpy(), *params.tolist())
        named = dict(zip(pde.parameters, params.tolist(), strict=True))
        field = model.predict(x, named, outputs=list(truth))
        truth = {name: np.broadcast_to(value, len(x)) for name, value in truth.items()}
        mean, stddev = field.mean[0].T.numpy(), field.stddev[0].T.numpy()
        rows.append(list(map(relative_error, mean, truth.values())))
        covered.append(
            (np.abs(mean - list(truth.values())) <= 2 * stddev + 1e-12 * np.abs(mean).max()).mean(1)
        )
    found = {
        f"error {n}": e for n, e in zip(truth, np.sqrt(np.mean(np.square(rows), 0)), strict=True)
    }
    return found | {"within_2_sigma": np.mean(covered, 0)[: len(pde.fields)].mean()}


def measure(name: str, **settings: object) -> dict[str, float]:
    """Trains one example, records its row of the docs, and returns its figures."""
    start = clock()
    model = fit(EXAMPLES / f"{name}.toml", RUNS / name, overwrite=True, progress=False, **settings)
    minutes, figures = (clock() - start) / 60, errors(model, getattr(solutions, name))
    if name in LOGARITHMIC:
        logarithmic = errors(model, getattr(solutions, name), LOGARITHMIC[name])
        figures |= {f"{key}, in logarithms": e for key, e in logarithmic.items() if "error" in key}
    residual = model.history[-1]["residual"]
    record("real_problems", name, minutes=minutes, residual=residual, **figures)
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--set", action="append", default=[], type=lambda text: text.split("="))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.names:
        measure(name, **{k: float(v) if v[0].isdigit() else v for k, v in arguments.set})
