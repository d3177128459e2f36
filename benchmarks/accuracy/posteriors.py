"""Posteriors from 60 readings at a noise of 0.05, against brute-force Bayes, and how long they take.

    python -m benchmarks.accuracy.posteriors [accuracy] [speed]

It uses the models that `paper.py poisson burgers` leaves in runs/.
"""

import warnings
from collections.abc import Callable

import numpy as np
import torch

from benchmarks.accuracy.paper import noisy, solved
from benchmarks.records import RUNS, clock, command_line, record
from rgnp_fast import Model, load
from rgnp_fast.api.evaluation.metrics import solver_for
from rgnp_fast.inversion.correction import CORRECTING
from rgnp_fast.observations.observation import Observation
from rgnp_fast.problem.problem import pde_of

NOISE = 0.05


def brute_force(model: Model, cases: Observation, draws: int) -> torch.Tensor:
    """Posterior means by importance sampling from the prior, through the emulator's mean."""
    surrogate, means = model._surrogate, []
    z = surrogate.unknown_priors.sample(draws, torch.Generator().manual_seed(0))
    for x, y, params in zip(cases.x, cases.values, cases.params, strict=True):
        every = torch.cat([z, params[surrogate.unknown :].expand(draws, -1)], 1)
        misfit = [
            (surrogate.mean(surrogate.domain.to_unit(x).expand(len(p), -1, -1), p) - y)
            .square()
            .sum((1, 2))
            for p in every.split(500)
        ]
        means.append((-torch.cat(misfit) / (2 * NOISE**2)).softmax(0) @ z)
    return torch.stack(means)


def accuracy(name: str, model: Model, cases: Observation) -> None:
    truth, known = cases.params.tensor_split([len(model.problem.unknown)], 1)
    prior_sd = model._surrogate.unknown_priors.moments()[1]
    bayes = (
        ((brute_force(model, cases, 2000 * truth.shape[1]) - truth) / prior_sd)
        .square()
        .mean()
        .item()
    )
    figures = {"bayes": bayes}
    for label, refine in (("one_pass", False), ("refined", True)):
        belief = model.infer(cases.x, cases.values, known, noise=NOISE, refine=refine)
        error = belief.mean - truth
        figures[label] = {
            "ratio": (error / prior_sd).square().mean().item() / bayes,
            "within_2_sigma": (error.abs() < 2 * belief.stddev).double().mean().item(),
        }
    record("posterior", name, **figures)


def coarsest_solver(model: Model, x: np.ndarray, known: np.ndarray, pilot: np.ndarray) -> Callable:
    """The one whose error, at most of these draws, would move the posterior no more than ours may."""
    solver = solver_for(pde_of(model.problem))
    for size in (9, 13, 17, 25, 33, 49, 65, 97, 129, 257):
        gaps = [
            np.linalg.norm(solver.solve(x, z, known, size) - solver.solve(x, z, known))
            for z in pilot[:9]
        ]
        if np.median(gaps) < CORRECTING.tolerable * NOISE:
            break
    return lambda z: solver.solve(x, z, known, size)


def metropolis(
    model: Model,
    x: np.ndarray,
    y: np.ndarray,
    known: np.ndarray,
    pilot: np.ndarray,
    steps: int = 4000,
) -> float:
    """Effective samples a second of a random walk on the classical solver, tuned by our posterior."""
    solve, rng = coarsest_solver(model, x, known, pilot), np.random.default_rng(0)
    low, high = np.array([(p.a, p.b) for p in model.problem.unknown.values()]).T
    root = np.linalg.cholesky(np.cov(pilot.T)) * 2.38 / np.sqrt(len(low))
    z, value, chain, start = pilot[0], -np.inf, [], clock()
    for _ in range(steps):
        trial = z + root @ rng.normal(size=len(z))
        if ((low < trial) & (trial < high)).all():
            new = -((solve(trial) - y) ** 2).sum() / (2 * NOISE**2)
            z, value = (trial, new) if np.log(rng.random()) < new - value else (z, value)
        chain.append(z)
    batches = np.array(chain).reshape(20, -1, len(z)).mean(1)
    return float(np.mean(20 * np.var(chain, 0) / batches.var(0, ddof=1))) / (clock() - start)


def speed(name: str, model: Model, cases: Observation) -> None:
    times: dict[bool, list[float]] = {False: [], True: []}
    worth, rates = [], []
    for x, y, params in zip(cases.x[:20], cases.values[:20], cases.params[:20], strict=True):
        for refine in times:
            start = clock()
            belief = model.infer(x, y, params[-1:], noise=NOISE, refine=refine)
            times[refine].append(1e3 * (clock() - start))
        worth.append(belief.effective_samples.item())
        if len(rates) < 5:
            arrays = (t.numpy() for t in (x, y, params[-1:], belief.samples[:, 0]))
            rates.append(metropolis(model, *arrays))
    record(
        "posterior_speed",
        name,
        one_pass_ms=np.median(times[False]),
        refined_ms=np.median(times[True]),
        slowest_ms=max(times[True]),
        effective_samples=np.median(worth),
        metropolis_ms=1e3 * np.median(worth) / np.median(rates),
    )


if __name__ == "__main__":
    names = command_line(__doc__, takes_names=True)
    warnings.simplefilter("ignore")
    for name in ("poisson", "burgers"):
        for measure in (accuracy, speed):
            if measure.__name__ in (names or ["accuracy", "speed"]):
                measure(
                    name,
                    load(RUNS / f"{name}-0"),
                    noisy(solved(name).select(slice(200)), 60),
                )
