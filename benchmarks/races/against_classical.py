"""What a sceptic would do: run a fast solver many times, and fit a polynomial to its solutions.

    python -m benchmarks.races.against_classical [PROBLEM ...] [--rival-only]

Both sides are scored on the same cases and points, by the worst field's or output's relative error,
against the same solvers at a fine resolution. Their times count everything but the imports.
Ours has `target`, `inverse = false` and `audit = 0`. Beside each time is that of 10,000 predictions at 300 points.
"""

import argparse
import heapq
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import hermite_e, legendre
from scipy import linalg, special

from benchmarks.accuracy.function_solutions import Darcy
from benchmarks.accuracy.verdicts import known, rms
from benchmarks.records import clock, record
from rgnp_fast import Model, fit
from rgnp_fast.api.evaluation.references import burgers, cavity, poisson
from rgnp_fast.problem.priors import NORMAL_SPAN, Priors
from rgnp_fast.problem.problem import pde_of

POINTS, SOLVES_PER_TERM, PREDICTIONS = 300, 3, 10_000
TARGETS = 1e-2, 1e-3
_darcy = cache(Darcy)


def _darcy_solver(x: np.ndarray, nodes: int) -> Callable[[np.ndarray], np.ndarray]:
    grid = _darcy(nodes)
    reader, outlet = grid.reader(*x.T), grid.x == 1

    def solve(terms: np.ndarray) -> np.ndarray:
        head = grid.head(terms)
        flux = -np.exp(np.r_[1, terms] @ grid.modes[:, outlet]) * (grid.dx[outlet] @ head)
        return np.c_[reader @ head, np.full(len(x), grid.integral @ flux)]

    return solve


def _reference(module: object, unknown: int, x: np.ndarray, resolution: tuple) -> Callable:
    return lambda params: module.solve(x, params[:unknown], params[unknown:], *resolution)


class Race(NamedTuple):
    solver: Callable  # from points and a resolution, a function from parameters to [N, columns]
    fine: object
    rungs: list[tuple[object, int]]  # the rival's resolution, and its polynomial's terms
    cases: int = 300


RACES = {
    "poisson": Race(
        partial(_reference, poisson, 5),
        (2048,),
        [((32,), 28), ((32,), 210), ((64,), 924), ((128,), 3003)],
    ),
    "burgers": Race(
        partial(_reference, burgers, 2),
        (257,),
        [((33,), 35), ((65,), 165), ((129,), 680), ((129,), 2300)],
    ),
    "cavity": Race(
        partial(_reference, cavity, 2),
        (28, 100),
        [((8, 20), 3), ((14, 40), 6), ((20, 60), 6)],
        6,
    ),
    "darcy": Race(_darcy_solver, 24, [(10, 40), (12, 300), (14, 1200), (14, 4000)], 100),
}


def sparse_orders(decay: np.ndarray, count: int) -> np.ndarray:
    """The `count` multi-indices of the least total cost, if each order along an axis costs `decay`."""
    queue, found = [(0.0, (0,) * len(decay), 0)], []
    while len(found) < count:
        cost, orders, first = heapq.heappop(queue)
        found.append(orders)
        for axis in range(first, len(decay)):
            raised = (*orders[:axis], orders[axis] + 1, *orders[axis + 1 :])
            heapq.heappush(queue, (cost + decay[axis], raised, axis))
    return np.array(found)


def design(z: np.ndarray, orders: np.ndarray, is_normal: bool) -> np.ndarray:
    """Orthonormal polynomials [cases, terms] of standard coordinates."""
    k, matrix = np.arange(orders.max() + 1), np.ones((len(z), len(orders)))
    for column, own in zip(z.T, orders.T, strict=True):
        if is_normal:
            table = hermite_e.hermevander(NORMAL_SPAN * column, k[-1]) / np.sqrt(
                special.factorial(k)
            )
        else:
            table = legendre.legvander(column, k[-1]) * np.sqrt(2 * k + 1)
        matrix[:, own > 0] *= table[:, own[own > 0]]
    return matrix


def polynomial_surrogate(solve: Callable, priors: Priors, terms: int, seed: int) -> Callable:
    """Least squares, with more terms along the parameters that a linear fit finds to matter. Bounded
    priors are sampled by Chebyshev's density, which keeps the fit well conditioned."""
    is_normal, count = not priors.bounded.any(), SOLVES_PER_TERM * max(terms, len(priors) + 1)
    u = torch.quasirandom.SobolEngine(len(priors), True, seed).draw(count, dtype=torch.float64)
    z = priors.from_uniform(u) if is_normal else -(torch.pi * u).cos()
    solved = np.array([solve(params) for params in priors.physical(z).numpy()])
    flat, z = solved.reshape(count, -1), z.numpy()
    scaled = (solved / solved.std(0).mean(0)).reshape(count, -1)
    slopes = np.linalg.norm(linalg.lstsq(np.c_[z, np.ones(count)], scaled)[0][:-1], axis=1)
    orders = sparse_orders(1.5 + np.log(slopes.max() / slopes) * (1 if is_normal else 0.3), terms)
    matrix = design(z, orders, is_normal)
    weights = linalg.cho_solve(linalg.cho_factor(matrix.T @ matrix), matrix.T @ flat)

    def predict(params: torch.Tensor) -> np.ndarray:
        at = design(priors.standard(params).numpy(), orders, is_normal)
        return (at @ weights).reshape(len(params), *solved.shape[1:])

    return predict


def relative_error(found: np.ndarray, truth: np.ndarray) -> float:
    variation, size = truth.std(1), rms(truth, 1)
    return rms(
        rms(found - truth, 1) / np.where(variation > 1e-6 * size, variation, rms(size, 0)), 0
    ).max()


def run(name: str, rival_only: bool) -> None:
    race, problem, generator = RACES[name], known(name).problem, torch.Generator().manual_seed(5)
    pde = pde_of(problem)
    priors = Priors(pde.priors)
    unit = torch.rand(POINTS, pde.domain.dims, generator=generator, dtype=torch.float64)
    x, params = pde.domain.from_unit(unit), priors.sample(race.cases, generator)
    truth = np.array([*map(race.solver(x.numpy(), race.fine), params.numpy())])
    many = priors.sample(PREDICTIONS, generator)
    curves: dict[str, list] = {"classical": [], "ours": []}

    def score(side: str, predict: Callable, start: float) -> None:
        """Seconds to build, the error, and seconds for the predictions."""
        seconds, error, start = clock() - start, relative_error(predict(params), truth), clock()
        for some in many.split(1000):
            predict(some)
        curves[side].append([seconds, error, clock() - start])

    def predicted(model: Model, values: torch.Tensor) -> np.ndarray:
        unknown, given = values.tensor_split([len(pde.unknown)], 1)
        columns = [*pde.fields, *pde.outputs][: truth.shape[2]]
        return model.predict(x, unknown, given if pde.known else None, columns).mean.numpy()

    for resolution, terms in race.rungs:
        start = clock()
        score(
            "classical",
            polynomial_surrogate(race.solver(x.numpy(), resolution), priors, terms, 0),
            start,
        )
    for target in () if rival_only else TARGETS:
        start = clock()
        model = fit(problem, target=target, inverse=False, audit=0, progress=False)
        score("ours", partial(predicted, model), start)
    record("classical", name, **curves)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(RACES))
    parser.add_argument("--rival-only", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.problems:
        run(name, arguments.rival_only)
