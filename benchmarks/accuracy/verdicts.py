"""Is the verdict true? Trains the network, with no other settings, on problems whose solutions are known, and
sets each audit beside the true error. Each is also stopped at 300 steps.

    python -m benchmarks.accuracy.verdicts [NAME ...] [--short | --full] [--set seed=1]

For these problems the truth never comes from the library's general solver. `true_errors` also serves the
examples in `SOLVED`, where it does.
"""

import argparse
import pickle
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.accuracy import closed_forms, function_solutions, rough_forms, solutions
from benchmarks.records import RUNS, clock, declare_settings, record
from rgnp_fast import Model, Problem, fit, solve
from rgnp_fast.api.evaluation.metrics import solver_for
from rgnp_fast.api.model import surrogate_of
from rgnp_fast.forward.cases.cases import is_regular
from rgnp_fast.problem.priors import Priors
from rgnp_fast.problem.problem import pde_of

EXAMPLES = Path(__file__).parents[2] / "examples"
REAL = ["layers", "point_source", "tent", "furnace", "patch", "ell", "slug", "korendijk"]
REAL += ["inclusion", "pipe", "beam", "cantilever", "helmholtz", "column", "cooled_plate"]
FUNCTIONS = ["source_map", "darcy", "cooling"]
# The examples with no solution of their own here: the solver's tolerance for each, and the number of cases.
SOLVED = {
    "wall": (1e-6, 20),
    "bar": (1e-6, 30),
    "misra1a": (1e-7, 100),
    "lynx": (1e-4, 30),
    "pumping": (1e-5, 30),
}
SOLVED |= {"allen_cahn": (1e-5, 16), "schrodinger": (3e-4, 8), "shock": (1e-5, 16)}
SOLVED |= {"plate": (1e-4, 12), "membrane": (2e-4, 12), "holed_plate": (2e-4, 12)}
SOLVED |= {"void": (2e-4, 12)}
SOLVED |= {"steady_cavity": (4e-4, 6), "uniform_lid": (2e-3, 6), "cylinder": (1e-3, 6)}
SHORT_STEPS, POINTS = 300, 2000
# Errors are also measured evenly in the logarithm of each coordinate, from these values up.
LOGARITHMIC = {"korendijk": [0.2, 1e-6]}


class Known(NamedTuple):
    problem: Problem
    exact: Callable[
        ..., dict[str, Any]
    ]  # of arrays of the coordinates, then each parameter's value
    cases: int = 100


def _by_solver(name: str) -> Known:
    problem, (tolerance, cases) = Problem.load(EXAMPLES / name), SOLVED[Path(name).stem]
    dims, names = len(problem.domain), [*problem.fields, *pde_of(problem).outputs]

    def solved(*values: Any) -> dict[str, Any]:
        x, params = (
            np.stack(values[:dims], 1),
            dict(zip(pde_of(problem).parameters, values[dims:], strict=True)),
        )
        found = solve(problem, x, params, tolerance=tolerance, outputs=names, progress=False)
        return dict(zip(names, found.value[0].T.numpy(), strict=True))

    return Known(problem, solved, cases)


def known(name: str) -> Known:
    """A problem by its name here, or one of `SOLVED` by the name of its file."""
    if name.endswith(".toml"):
        return _by_solver(name)
    if name in REAL:
        cases = 30 if name in ("patch", "furnace", "ell", "cantilever") else 100
        return Known(Problem.load(EXAMPLES / f"{name}.toml"), getattr(solutions, name), cases)
    if name in FUNCTIONS:
        return Known(Problem.load(EXAMPLES / f"{name}.toml"), getattr(function_solutions, name))
    if form := (closed_forms.CASES | rough_forms.CASES).get(name):
        problem = Problem(**form.keys)

        def exact(*values: Any) -> dict[str, Any]:
            x, params = values[: len(problem.domain)], values[len(problem.domain) :]
            params = torch.tensor([params], dtype=torch.float64)
            fields = form.solution(torch.from_numpy(np.stack(x, 1))[None], params)[0]
            return dict(zip(problem.fields, fields.T.numpy(), strict=True))

        return Known(problem, exact)
    problem = Problem.load(name)
    reference, dims = solver_for(pde_of(problem)), len(problem.domain)

    def solved(*values: Any) -> dict[str, Any]:
        params = np.split(np.array(values[dims:]), [len(problem.unknown)])
        finer = {"cells": 96} if name == "cavity3d" else {}  # its cross-flow is 4% off on 48
        fields = reference.solve(np.stack(values[:dims], 1), *params, **finer)
        return dict(zip(problem.fields, fields.T, strict=True))

    return Known(
        problem,
        solved,
        {"poisson": 1000, "burgers": 200, "cavity": 12, "beltrami": 100}.get(name, 4),
    )


def draws(name: str, cases: int, logarithmic: bool = False) -> Any:
    """Points [N, D] outside the cuts, parameters by name, and the true values by name."""
    problem, exact, _ = known(name)
    pde, generator = pde_of(problem), torch.Generator().manual_seed(1)
    for params in Priors(pde.priors).sample(cases, generator):
        unit = torch.rand(1, POINTS, pde.domain.dims, generator=generator, dtype=torch.float64)
        x = pde.domain.from_unit(unit[pde.domain.contains(unit, params[None])])
        if logarithmic:
            low, high = x.new_tensor(
                [LOGARITHMIC[name], [end for _, end in problem.domain.values()]]
            )
            x = low * (high / low) ** unit[0]
        truth = exact(*x.T.numpy(), *params.tolist())
        named = dict(zip(pde.parameters, params.tolist(), strict=True))
        yield x, named, {key: np.broadcast_to(value, len(x)) for key, value in truth.items()}


def kept_draws(name: str, logarithmic: bool) -> list[Any]:
    """The `draws` on which every model of a problem is scored. They are slow to solve, so a file keeps them."""
    path = RUNS / "truth" / f"{name}{'-logarithmic' * logarithmic}.pickle"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(list(draws(name, known(name).cases, logarithmic))))
    return pickle.loads(path.read_bytes())


def rms(values: Any, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(np.square(values), axis))


def true_errors(model: Model, name: str, logarithmic: bool = False) -> dict[str, float]:
    """Relative errors, as docs/solver.md defines them, and how the fields' error bars did."""
    surrogate, fields, rows = surrogate_of(model), len(model.problem.fields), []
    for x, named, truth in kept_draws(name, logarithmic):
        params = x.new_tensor([list(named.values())])
        kept = is_regular(surrogate, surrogate.domain.to_unit(x)[None], params)[0].numpy()
        field, exact = model.predict(x, named, outputs=list(truth)), np.array([*truth.values()])
        gap, stddev = (field.mean[0].T.numpy() - exact)[:, kept], field.stddev[0].T.numpy()[:, kept]
        covered = np.abs(gap) <= 2 * stddev + 1e-12 * np.abs(exact).max()
        rows.append(
            [rms(gap, 1), exact[:, kept].std(1), rms(exact, 1), rms(stddev, 1), covered.mean(1)]
        )
    error, variation, size, stddev, covered = np.array(rows).swapaxes(0, 1)
    unit = np.where(variation > 1e-6 * size, variation, rms(size, 0))
    errors = rms(error / unit, 0)
    return {f"error {key}": e for key, e in zip(truth, errors, strict=True)} | {
        "within_2_sigma": covered.mean(0)[:fields].mean(),
        "width": (rms(stddev / unit, 0) / errors)[:fields].max(),
    }


def measure(name: str, group: str = "verdicts", **settings: Any) -> dict[str, Any]:
    """Trains one problem, records its row of the docs, and returns its figures."""
    start, folder = clock(), RUNS / (name if group == "verdicts" else f"{name}-{group}")
    model = fit(known(name).problem, folder, overwrite=True, progress=False, **settings)
    minutes, audit = (clock() - start) / 60, model.audit
    figures = true_errors(model, name)
    if name in LOGARITHMIC:
        found = true_errors(model, name, logarithmic=True).items()
        figures |= {f"{key}, in logarithms": e for key, e in found if key.startswith("error")}
    verdict = {
        "emulator": model.emulator,
        "status": audit.status,
        "audit": audit.error,
        "cases": audit.cases,
        "taught": audit.taught,
    }
    steps = model.history[-1]["step"]
    record(group, name, minutes=minutes, steps=steps, **verdict, **figures)
    if audit.error is None:
        print(f"  {audit.reason}", flush=True)
    return figures | verdict | {"minutes": minutes}


NAMES = [*REAL, *FUNCTIONS, "poisson", "burgers", "cavity", *closed_forms.CASES, *rough_forms.CASES]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--short", action="store_true", help="only the runs of 300 steps")
    parser.add_argument("--full", action="store_true", help="only the full runs")
    declare_settings(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    given = {"emulator": "network"} | dict(arguments.set)
    for name in arguments.names:
        if not arguments.full:
            measure(name, "verdicts_short", **given | {"steps": SHORT_STEPS})
        if not arguments.short:
            measure(name, **given)
