"""The field's own benchmarks: by the network at its defaults, by physics alone, and by `solve`.

    RGNP_DATA=FOLDER python -m benchmarks.accuracy.yardsticks [NAME ...] [--only ROUTE] [--set seed=1]

published.py says what FOLDER holds. Without it, the cases that need it are skipped.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.accuracy import published, solutions
from benchmarks.accuracy.published import Reference, comsol, matlab
from benchmarks.records import RUNS, clock, declare_settings, record
from rgnp_fast import Model, Problem, SolverError, fit, solve
from rgnp_fast.problem.priors import Priors
from rgnp_fast.problem.problem import pde_of

EXAMPLES = Path(__file__).parents[2] / "examples"
ROUTES = "default", "physics", "solve"
CASES, POINTS = 16, 20_000  # over a prior
SOLVER_TOLERANCE = 1e-3

# (x [N, D], parameters, names of fields or outputs) -> [N, names]
Predictor = Callable[[np.ndarray, Sequence[float], Sequence[str]], np.ndarray]
Errors = dict[str, float]


class Yardstick(NamedTuple):
    file: str
    at_published: Callable[[Problem, Predictor], Errors]
    over_prior: Callable[[Problem, Predictor], Errors] | None = None
    needs_data: bool = False


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def pooled(read: Callable[[], Reference], *params: float) -> Callable[..., Errors]:
    """The relative L2 error as PINNacle takes it: all points and fields as one, no mean removed."""

    def errors(problem: Problem, predict: Predictor) -> Errors:
        x, truth = read()
        return {"L2": rms(predict(x, params, problem.fields) - truth) / rms(truth)}

    return errors


def figures(point: Sequence[float], value: float, **truth: float) -> Callable[..., Errors]:
    """The relative error of each published number."""

    def errors(problem: Problem, predict: Predictor) -> Errors:
        found = predict(np.array([point]), [value], list(truth))[0]
        return {n: abs(f / truth[n] - 1) for n, f in zip(truth, found.tolist(), strict=True)}

    return errors


def spread_over(problem: Problem, count: int) -> list[list[float]]:
    """The middles of equally likely slices of a prior with one parameter."""
    priors = Priors(pde_of(problem).priors)
    middles = (torch.arange(count, dtype=torch.float64)[:, None] + 0.5) / count
    return priors.physical(priors.from_uniform(middles)).tolist()


def fields_against(exact: Callable[..., dict]) -> Callable[..., Errors]:
    """Each field's relative error over the prior, as docs/convergence.md defines it."""

    def errors(problem: Problem, predict: Predictor) -> Errors:
        (low, high), rng = np.array([*problem.domain.values()]).T, np.random.default_rng(0)
        rows = []
        for params in spread_over(problem, CASES):
            x = rng.uniform(low, high, (POINTS, len(low)))
            truth = np.array([*exact(*x.T, *params).values()]).T
            gap = predict(x, params, problem.fields) - truth
            rows.append(np.sqrt(np.mean(gap**2, 0)) / truth.std(0))
        return dict(zip(problem.fields, map(rms, np.transpose(rows)), strict=True))

    return errors


def numbers_against(
    point: Sequence[float], exact: Callable[..., dict], cases: int = CASES
) -> Callable[..., Errors]:
    """The largest relative error of each number over the prior, its two ends included."""

    def errors(problem: Problem, predict: Predictor) -> Errors:
        prior, rows = pde_of(problem).priors[0], []
        for value in np.linspace(prior.a, prior.b, cases).tolist():
            truth = {n: np.ravel(v)[0] for n, v in exact(*np.array([point]).T, value).items()}
            rows.append(figures(point, value, **truth)(problem, predict))
        return {name: max(row[name] for row in rows) for name in rows[0]}

    return errors


def heat2d_ms() -> Reference:
    axes = (np.linspace(0, end, count + 2)[1:-1] for end, count in ((1, 47), (1, 21), (5, 21)))
    x, y, t = (axis.reshape(-1, 1) for axis in np.meshgrid(*axes))
    return Reference(
        np.c_[x, y, t], np.sin(20 * np.pi * x) * np.sin(np.pi * y) * np.exp(-1.0016 * t)
    )


def solved_cylinder(x: np.ndarray, y: np.ndarray, nu: float) -> dict:
    """Only nu = 0.001 is published. Elsewhere the truth is our solver's, which meets that case."""
    names = ["drag", "drop"]
    found = solver(EXAMPLES / "cylinder.toml")(np.c_[x, y], [nu], names)
    return dict(zip(names, found.T, strict=True))


def solver(problem: Problem | Path) -> Predictor:
    def predict(x: np.ndarray, params: Sequence[float], names: Sequence[str]) -> np.ndarray:
        found = solve(problem, x, params or None, outputs=names, tolerance=SOLVER_TOLERANCE)
        return found.value[0].numpy()

    return predict


def emulator(model: Model) -> Predictor:
    return lambda x, params, names: model.predict(x, params or None, outputs=names).mean[0].numpy()


def against_file(file: str, read: Callable[[], Reference], *params: float) -> Yardstick:
    exact = getattr(solutions, file, None)
    return Yardstick(file, pooled(read, *params), exact and fields_against(exact), True)


T3, T4, LE1, INLET = (0.08, 32), (0.6, 0.2), (2, 0), (0, 0.2)
YARDSTICKS = {
    Path(yardstick.file).name: yardstick
    for yardstick in (
        against_file("pinnacle/poisson2d_cg", partial(comsol, "poisson_boltzmann2d.dat")),
        Yardstick("pinnacle/heat2d_ms", pooled(heat2d_ms)),
        against_file("pinnacle/heat2d_lt", partial(comsol, "heat_longtime.dat")),
        against_file("plate", partial(comsol, "poisson1_cg_data.dat"), 1),
        against_file("steady_cavity", partial(comsol, "lid_driven_a4.dat"), 4),
        against_file("shock", partial(matlab, "burgers_shock.mat", "t", "usol"), 0.01 / np.pi),
        against_file("allen_cahn", partial(matlab, "AC.mat", "tt", "uu"), 5),
        against_file("schrodinger", partial(matlab, "NLS.mat", "tt", "uu"), 1),
        Yardstick("bar", figures(T3, 35, T=36.60), numbers_against(T3, solutions.bar)),
        Yardstick(
            "cooled_plate", figures(T4, 750, T=18.25), numbers_against(T4, solutions.cooled_plate)
        ),
        Yardstick(
            "membrane",
            figures(LE1, 2.1e11, hoop=92.7e6),
            numbers_against(LE1, lambda *_: {"hoop": 92.7e6}),
        ),
        Yardstick(
            "cylinder",
            figures(INLET, 1e-3, drag=5.57953523384, drop=0.11752016697, lift=0.010618948146),
            numbers_against(INLET, solved_cylinder, 4),
        ),
    )
}


def trained(name: str, route: str, **settings: Any) -> dict[str, Any]:
    yardstick, start = YARDSTICKS[name], clock()
    problem = Problem.load(EXAMPLES / f"{yardstick.file}.toml")
    teach = "never" if route == "physics" else "auto"
    folder = RUNS / f"yardstick-{name}-{route}"
    settings = {"emulator": "network", "teach": teach} | settings
    model = fit(problem, folder, overwrite=True, progress=False, **settings)
    minutes, audit, predict = (clock() - start) / 60, model.audit, emulator(model)
    return {
        "published": yardstick.at_published(problem, predict),
        "prior": yardstick.over_prior(problem, predict) if yardstick.over_prior else {},
        "status": audit.status,
        "audit": audit.error,
        "taught": audit.taught,
        "steps": model.history[-1]["step"],
        "minutes": minutes,
    }


def solved(name: str) -> dict[str, Any]:
    yardstick, start = YARDSTICKS[name], clock()
    problem = Problem.load(EXAMPLES / f"{yardstick.file}.toml")
    try:
        errors = yardstick.at_published(problem, solver(problem))
    except SolverError as error:
        return {"refused": str(error), "minutes": (clock() - start) / 60}
    return {"published": errors, "minutes": (clock() - start) / 60}


def measure(name: str, routes: Sequence[str] = ROUTES, **settings: Any) -> None:
    """A default run that was never taught is the run by physics alone, so that is not repeated."""
    found: dict[str, Any] = {}
    for route in routes:
        if route == "solve":
            found = solved(name)
        elif found.get("taught", True):
            found = trained(name, route, **settings)
        record(f"yardsticks_{route}", name, **found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(YARDSTICKS))
    parser.add_argument("--only", action="append", choices=ROUTES)
    declare_settings(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    given = dict(arguments.set)
    for name in arguments.names:
        if YARDSTICKS[name].needs_data and not published.IS_AT_HAND:
            print(f"Skipping {name}: RGNP_DATA is not set; see benchmarks/accuracy/published.py")
        else:
            measure(name, [r for r in ROUTES if r in (arguments.only or ROUTES)], **given)
