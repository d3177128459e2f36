"""Posteriors from measured readings, beside the exact ones and beside what these users have today.

    python -m benchmarks.accuracy.measurements [accuracy | many | calibration ...]

`accuracy` needs RGNP_DATA to name a folder with NAME/readings.csv for each of these, with the columns
of examples/NAME.toml:

    misra1a     NIST's Statistical Reference Datasets, nonlinear regression (Misra, 1978)
    column      CXTFIT's example FIG7-3A (Toride, Leij and van Genuchten, 1995)
    korendijk   the pumping test at Oude Korendijk (Kruseman and de Ridder, 1970)
    lynx        the Hudson's Bay Company's pelts, from posteriordb

The rival is least squares, and then Metropolis with a proposal from its covariance, on a closed form
or on LSODA. Its time is scaled to as many effective samples as ours.
"""

import os
import resource
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import torch
from scipy import integrate, optimize, special

from benchmarks.accuracy import solutions
from benchmarks.accuracy.verdicts import EXAMPLES
from benchmarks.records import RUNS, clock, command_line, record, recorded
from rgnp_fast import Model, fit, load
from rgnp_fast.inversion.chains import effective_samples
from rgnp_fast.problem.priors import Priors
from rgnp_fast.problem.problem import pde_of

SEEDS, CHAIN = 5, 8000


def lynx(t, alpha, beta, gamma, delta, hares, lynxes):
    def rate(u, _):
        return (alpha - beta * u[1]) * u[0], (delta * u[0] - gamma) * u[1]

    return integrate.odeint(rate, [hares, lynxes], t, rtol=1e-6, atol=1e-9).ravel()


def misra1a(p, b1, b2):
    return -b1 * np.expm1(-b2 * p)


def theis(r, t, k, storage):
    return 788 / (4 * np.pi * 7 * k) * special.exp1(r * r * storage / (4 * k * t))


class Set(NamedTuple):
    forward: Callable[..., np.ndarray]  # of the coordinates, then the parameters
    noise: float | None
    start: list[float]  # for least squares
    noise_model: str = "normal"
    published: tuple[list[float], list[float]] | None = None  # means and deviations


SETS = {
    "misra1a": Set(misra1a, 0.102, [250, 5e-4]),
    "column": Set(lambda *at: solutions.column(*at)["c"], 0.03, [2.2, 0.1]),
    "korendijk": Set(theis, 0.05, [50, 2e-5]),
    "lynx": Set(
        lynx,
        None,
        [0.5, 0.025, 0.8, 0.025, 30, 5],
        "lognormal",
        ([0.547, 0.0277, 0.8, 0.0241, 34.0, 5.94], [0.063, 0.0042, 0.089, 0.0035, 2.9, 0.53]),
    ),
}


def trained(name: str) -> Model:
    if (RUNS / name / "model.json").exists():
        return load(RUNS / name)
    return fit(EXAMPLES / f"{name}.toml", RUNS / name, emulator="network", progress=False)


class Classical:
    """In standard coordinates, from a good first guess."""

    def __init__(self, name: str, path: Path, noise: float | None) -> None:
        self.own, self.noise, pde = SETS[name], noise, pde_of(EXAMPLES / f"{name}.toml")
        self.priors, self.columns = Priors(pde.priors), len(pde.fields)
        self.x, self.y = np.split(np.loadtxt(path, delimiter=",", skiprows=1), [pde.domain.dims], 1)
        self.centre, self.radius = self.priors.centre.numpy(), self.priors.radius.numpy()
        self.is_log, self.is_normal = self.priors.logarithmic.numpy(), ~self.priors.bounded.numpy()
        start = self.priors.standard(torch.tensor(self.own.start, dtype=torch.float64)).numpy()
        began, best = clock(), optimize.least_squares(self.misfit, start)
        self.mode, self.seconds = best.x, clock() - began
        self.root = np.linalg.cholesky(np.linalg.inv(best.jac.T @ best.jac) * np.mean(best.fun**2))

    def physical(self, z: np.ndarray) -> np.ndarray:
        values = self.centre + self.radius * z
        return np.where(self.is_log, np.exp(values * self.is_log), values)

    def misfit(self, z: np.ndarray) -> np.ndarray:
        found, y = self.own.forward(*self.x.T, *self.physical(z)), self.y.ravel()
        return (
            np.log(np.maximum(found, 1e-9) / y)
            if self.own.noise_model == "lognormal"
            else found - y
        )

    def log_density(self, z: np.ndarray) -> float:
        squares = np.square(self.misfit(z)).reshape(-1, self.columns).sum(0)
        fit = squares / self.noise**2 if self.noise else len(self.y) * np.log(squares)
        return -(fit.sum() + np.square(2.5 * z[self.is_normal]).sum()) / 2

    def by_quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        u = np.stack(np.meshgrid(np.linspace(-12, 12, 121), np.linspace(-25, 25, 151)), -1).reshape(
            -1, 2
        )
        z = self.mode + u @ self.root.T
        weights, values = special.softmax(list(map(self.log_density, z))), self.physical(z)
        return weights @ values, np.sqrt(weights @ (values - weights @ values) ** 2)

    def seconds_for(self, effective: float) -> float:
        rng, size, began = np.random.default_rng(0), len(self.mode), clock()
        steps = 2.38 / size**0.5 * rng.normal(size=(CHAIN, size)) @ self.root.T
        z, height, chain = self.mode, self.log_density(self.mode), []
        for step, chance in zip(steps, np.log(rng.random(CHAIN)), strict=True):
            if (there := self.log_density(z + step)) - height > chance:
                z, height = z + step, there
            chain.append(z)
        worth = effective_samples(np.array(chain)[:, None]).min()
        return self.seconds + (clock() - began) * effective / worth


def accuracy() -> None:
    for name, own in SETS.items():
        model, path = trained(name), Path(os.environ["RGNP_DATA"]) / name / "readings.csv"
        for noise in dict.fromkeys([own.noise, None]):
            classical, rows = Classical(name, path, noise), []
            mean, sd = own.published or classical.by_quadrature()
            for seed in range(SEEDS):
                began = clock()
                belief = model.infer(
                    path, noise=noise or "unknown", noise_model=own.noise_model, seed=seed
                )
                shift = np.abs((belief.mean[0].numpy() - mean) / sd).max()
                width = np.abs(belief.stddev[0].numpy() / sd - 1).max()
                rows.append([shift, width, clock() - began, belief.effective_samples.item()])
            shifts, widths, seconds, effective = zip(*rows, strict=True)
            record(
                "measurements",
                f"{name}, noise {'given' if noise else 'unknown'}",
                shift=max(shifts),
                width=max(widths),
                method=belief.method[0],
                seconds=median(seconds),
                training=60 * recorded("verdicts").get(name, {}).get("minutes", 0)
                or model.history[-1]["seconds"],
                rival=classical.seconds_for(median(effective)),
            )


def many() -> None:
    """5,000 readings of the pumping test at a noise of a millimetre, which calls for the solver."""
    model, rng = trained("korendijk"), np.random.default_rng(0)
    r, t = np.repeat([10.0, 30, 90, 215], 1250), np.tile(np.geomspace(1e-4, 0.5, 1250), 4)
    y = solutions.korendijk(r, t, 66, 2.5e-5)["s"] + 1e-3 * rng.normal(size=len(r))
    for noise_model in ("normal", "student", "correlated"):
        began = clock()
        belief = model.infer(np.c_[r, t], y, noise="unknown", noise_model=noise_model)
        record(
            "many_readings",
            noise_model,
            seconds=clock() - began,
            mib=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
            method=belief.method[0],
            off=((belief.mean - belief.mean.new_tensor([66, 2.5e-5])) / belief.stddev)
            .abs()
            .max()
            .item(),
        )


def calibration(cases: int = 200) -> None:
    """How often the 95% interval holds the truth: three sensors on heat.toml, each read ten times."""
    model, rng = trained("heat"), np.random.default_rng(0)
    x, t = np.repeat([0.2, 0.5, 0.7], 10), np.tile(np.linspace(0.05, 0.95, 10), 3)
    kappa, amp = rng.uniform(0.05, 0.5, (cases, 1)), rng.uniform(0.5, 2, (cases, 1))
    clean = amp * np.exp(-kappa * np.pi**2 * t) * np.sin(np.pi * x)
    size = 0.003 * 30 ** rng.random((cases, 1))
    lengths = 0.02 * 50 ** rng.random((cases, 1, 1))
    shapes = np.linalg.cholesky(np.exp(-np.abs(t - t[:, None]) / lengths) * (x == x[:, None]))
    for noise_model, y in {
        "normal": clean + size * rng.normal(size=clean.shape),
        "lognormal": clean * np.exp(size * rng.normal(size=clean.shape)),
        "student": clean + size * rng.standard_t(4, clean.shape),
        "correlated": clean + size * (shapes @ rng.normal(size=(*clean.shape, 1)))[..., 0],
    }.items():
        belief = model.infer(np.c_[x, t], y, amp, noise="unknown", noise_model=noise_model)
        low, high = (end.numpy() for end in belief.interval())
        held, corrected = ((low < kappa) & (kappa < high)).mean(), belief.corrected.double().mean()
        record("calibration", noise_model, held=held, corrected=corrected.item())


if __name__ == "__main__":
    names = command_line(__doc__, takes_names=True)
    warnings.simplefilter("ignore")
    for part in names or ("accuracy", "many", "calibration"):
        globals()[part]()
