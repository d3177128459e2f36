"""Whole functions recovered from 40 readings at 1% noise, beside exact and classical posteriors.

    python -m benchmarks.accuracy.function_posteriors [source_map | darcy | cooling | growth ...]

A shift is the root mean square distance from the reference's mean function, in its deviations. A
width is that of the deviations' ratio from 1.
"""

import resource
import subprocess
import sys
import time
import tomllib
import warnings
from statistics import median

import numpy as np
import torch
from scipy import optimize

from benchmarks.accuracy.function_solutions import (
    EXAMPLES,
    MIDPOINTS,
    Darcy,
    cooled,
    modes_on,
    source_responses,
)
from benchmarks.accuracy.measurements import trained
from benchmarks.accuracy.verdicts import rms
from benchmarks.records import clock, command_line, record
from rgnp_fast import Problem, fit
from rgnp_fast.inversion.chains import effective_samples

READINGS, NOISE, CASES = 40, 0.01, 3
LINE = np.linspace(0, 1, 21)
GRID = np.stack(np.meshgrid(LINE, LINE, indexing="ij"), -1).reshape(-1, 2)


def compared(
    name: str, x: np.ndarray, y: np.ndarray, noise: float, mean: np.ndarray, sd: np.ndarray
) -> dict:
    model, began = trained(name), clock()
    belief = model.infer(x, y, noise=noise)
    seconds, found = clock() - began, belief.predict(GRID, outputs=[model.problem.outputs[-1]])
    return {
        "shift": rms((found.mean.flatten().numpy() - mean) / sd),
        "width": rms(found.stddev.flatten().numpy() / sd - 1),
        "seconds": seconds,
        "effective": belief.effective_samples.item(),
        "r_hat": belief.r_hat.item(),
        "corrected": belief.corrected.item(),
    }


def _record(name: str, rows: list[dict]) -> None:
    figures = {
        key: (max if key in ("shift", "width", "r_hat") else median)(r[key] for r in rows)
        for key in rows[0]
    }
    record(
        "functions", name, **figures, mib=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    )


def source_map() -> None:
    rng, modes, rows = np.random.default_rng(0), modes_on("source_map", LINE), []
    for _ in range(CASES):
        x = rng.random((READINGS, 2))
        offset, *responses = source_responses(*x.T)
        clean = offset + rng.normal(size=len(responses)) @ responses
        noise, responses = NOISE * rms(clean), np.array(responses)
        y = clean + noise * rng.normal(size=READINGS)
        covariance = np.linalg.inv(np.eye(len(responses)) + responses @ responses.T / noise**2)
        terms = covariance @ responses @ (y - offset) / noise**2
        sd = np.sqrt((covariance @ modes[1:] * modes[1:]).sum(0))
        rows.append(compared("source_map", x, y, noise, [1, *terms] @ modes, sd))
    _record("source_map", rows)


def crank_nicolson(misfit, centre, root, step: float, length: int, rng) -> tuple[np.ndarray, float]:
    """A chain about a Gaussian, with its step tuned on the first tenth; and its seconds per sample."""

    def excess(u: np.ndarray) -> float:
        z = centre + root @ u
        return (u @ u - z @ z - np.square(misfit(z)).sum()) / 2

    u, began, chain = np.zeros(len(centre)), clock(), []
    height = excess(u)
    for i in range(length):
        trial = np.cos(step) * u + np.sin(step) * rng.normal(size=len(u))
        if accepted := (there := excess(trial)) - height > np.log(rng.random()):
            u, height = trial, there
        step = min(step * np.exp(0.02 * (accepted - 0.25)), np.pi / 2) if i < length // 10 else step
        chain.append(centre + root @ u)
    draws = np.array(chain[length // 10 :])
    return draws, (clock() - began) / effective_samples(draws[:, None]).min()


def darcy(length: int = 60_000) -> None:
    """The chains run on 12 x 12 collocation points, the fewest whose error is well below the noise."""
    rng, modes, rows = np.random.default_rng(0), modes_on("darcy", LINE), []
    fine, coarse, size = Darcy(24), Darcy(12), len(modes) - 1
    for _ in range(CASES):
        x = rng.random((READINGS, 2))
        clean = fine.reader(*x.T) @ fine.head(rng.normal(size=size))
        noise, reader = NOISE * rms(clean), coarse.reader(*x.T)
        y = clean + noise * rng.normal(size=READINGS)

        def misfit(z, reader=reader, y=y, noise=noise):
            return (reader @ coarse.head(z) - y) / noise

        best = optimize.least_squares(lambda z: np.r_[misfit(z), z], np.zeros(size))
        root = np.linalg.cholesky(np.linalg.inv(best.jac.T @ best.jac))
        draws, tuned = crank_nicolson(misfit, best.x, root, 0.3, length, rng)
        _, plain = crank_nicolson(misfit, 0 * best.x, np.eye(size), 0.03, length // 2, rng)
        functions = modes[0] + draws[::10] @ modes[1:]
        row = compared("darcy", x, y, noise, functions.mean(0), functions.std(0))
        rows.append(row | {"tuned": tuned * row["effective"], "plain": plain * row["effective"]})
    _record("darcy", rows)


def cooling() -> None:
    """From first states that are no draws of the prior."""
    model, rng, errors, offs = trained("cooling"), np.random.default_rng(0), [], []
    for start in (
        lambda s: np.sin(3 * s),
        lambda s: 2 * np.exp(-(((s - 0.4) / 0.3) ** 2)),
        lambda s: s * s - np.cos(7 * s),
    ):
        x, known = rng.random((2000, 2)), {"start": lambda at, start=start: start(at[:, 0])}
        exact = cooled(*x.T, 0.05, start(MIDPOINTS))
        errors.append(
            rms(model.predict(x, [0.05], known).mean.flatten().numpy() - exact) / exact.std()
        )
        noise = NOISE * rms(exact)
        belief = model.infer(
            x[:READINGS], exact[:READINGS] + noise * rng.normal(size=READINGS), known, noise=noise
        )
        offs.append(abs((belief.mean.item() - 0.05) / belief.stddev.item()))
    record("known_function", "cooling", error=max(errors), off=max(offs))


def _one_size(terms: int) -> None:
    keys, times = tomllib.loads((EXAMPLES / "source_map.toml").read_text()), []
    keys["unknown"]["q"] |= {"terms": terms, "lengthscale": 1.4 / terms**0.5}
    model = fit(
        Problem(**keys),
        progress=False,
        callback=lambda step, _: times.append(time.process_time()) or step == 184,
    )
    x = torch.rand(READINGS, 2)
    model.infer(x, model.predict(x, torch.randn(1, terms)).mean, noise=0.01, correct=False)
    mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    record("growth", f"{terms:03}", ms=1e3 * (times[-1] - times[-89]) / 88, mib=mib)


def growth() -> None:
    for terms in (16, 160):
        subprocess.run([sys.executable, "-m", __spec__.name, str(terms)], check=True)


if __name__ == "__main__":
    names = command_line(__doc__, takes_names=True)
    warnings.simplefilter("ignore")
    for part in names or ("source_map", "darcy", "cooling", "growth"):
        _one_size(int(part)) if part.isdigit() else globals()[part]()
