"""The whole of `fit` on steady linear parts, with no settings, against scripts for NGSolve.

    RGNP_DATA=FOLDER python -m benchmarks.races.parts [NAME ...] [--runs N]

NGSolve meshes each part, and solves one case at the first level that is within 1% of the truth. It then solves the
further cases that a polynomial over the prior needs. The truth is its own solution at a finer level, which is
kept. Every run is a process of its own on one thread, counts processor time, and meshes the part anew.
"""

import argparse
import itertools
import multiprocessing
import os
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch  # before NGSolve, whose BLAS it would otherwise crash on

# isort: split
import ngsolve as ng
import numpy as np
from scipy.interpolate import BarycentricInterpolator

from benchmarks.accuracy.published import DATA, IS_AT_HAND
from benchmarks.races import ngsolve_parts
from benchmarks.races.ngsolve_parts import EXAMPLES, Level, Solved
from benchmarks.records import RUNS, record
from rgnp_fast import Problem, fit

_LEVELS = Level(2), Level(3), Level(4), Level(3, True), Level(4, True)
_POINTS, _NODES = 2000, 3  # at which fields are compared; along each parameter of the polynomial
_SHARES = (0.5, 0.5), (0.9, 0.15)  # of the way along each parameter, in the cases that are compared
_ALLOWED = {"fillet": 0.03}  # and otherwise 1%
_ELASTIC = {
    "fields": ["u", "v", "w"],
    "unknown": {"E": (1.9e11, 2.2e11), "nu": (0.25, 0.35)},
    "define": {
        "U": "[u, v, w]",
        "strain": "sym(grad(U))",
        "stress": "E / (1 + nu) * (strain + nu / (1 - 2*nu) * trace(strain) * identity)",
    },
}
_PUBLIC = {
    "arm": {
        "geometry": str(DATA / "calculix" / "part.step"),
        "boundaries": {"base": ["face_5"], "top": {"near": [0.0857, 0, 0.0667]}},
        "equations": "div(stress) = 0",
        "conditions": [
            "U(base) = 0",
            "dot(stress, normal)(top) = -1e6 * normal",
            "dot(stress, normal)(rest) = 0",
        ],
        "outputs": {"sag": "mean(w, top)"},
    },
    "wheelset": {
        "geometry": str(DATA / "sfepy" / "wheelset.vtk"),
        "boundaries": {"ends": "abs(x) > 1.089"},
        "equations": "div(stress) = [0, 0, 77000]",
        "conditions": ["U(ends) = 0", "dot(stress, normal)(rest) = 0"],
        "outputs": {"sag": "mean(w)"},
    },
}


class Part(NamedTuple):
    prior: dict[str, tuple[float, float]]
    truth: Level
    groups: tuple[slice, ...] = (slice(None),)  # of the fields, each of which is judged as a whole

    def case(self, shares: tuple[float, ...]) -> dict[str, float]:
        pairs = zip(self.prior.items(), shares, strict=False)
        return {name: low + share * (high - low) for (name, (low, high)), share in pairs}


PARTS = {
    "arm": Part(_ELASTIC["unknown"], Level(4, True)),
    "angle": Part({"F": (100, 500), "E": (6e4, 8e4)}, Level(4, True)),
    "warm_angle": Part({"h": (2e-5, 1e-4)}, Level(4, True), (slice(3), slice(3, 4))),
    "wheelset": Part(_ELASTIC["unknown"], Level(4)),
    "casting": Part({"F": (1000, 3000), "nu": (0.3, 0.36)}, Level(4, True)),
    "assembly": Part({"P": (5, 20), "h": (5, 50)}, Level(5, True)),
    "rotor": Part({"speed": (500, 1500), "nu": (0.26, 0.32)}, Level(5, True)),
}


class Values(NamedTuple):
    """Those of the compared cases."""

    fields: np.ndarray  # [cases, points, fields]
    outputs: np.ndarray  # [cases, outputs]


class Truth(NamedTuple):
    x: np.ndarray
    names: list[str]  # of the outputs
    values: Values


def _read(solved: Solved, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return solved.fields(solved.mesh(*x.T.copy())), np.array([*solved.outputs.values()])


def _stacked(cases: list[tuple[np.ndarray, np.ndarray]]) -> Values:
    return Values(*map(np.array, zip(*cases, strict=True)))


def _inner_points(mesh: ng.Mesh) -> np.ndarray:
    """The centres of cells, drawn in proportion to their volumes."""
    centres = mesh.MapToAllElements(ng.IntegrationRule([(0.25, 0.25, 0.25)], [0]), ng.VOL)
    volumes = ng.Integrate(ng.CF(1), mesh, element_wise=True).NumPy()
    rows = np.random.default_rng(0).choice(len(volumes), _POINTS, p=volumes / volumes.sum())
    return ng.CF((ng.x, ng.y, ng.z))(centres[rows])


def truth_of(name: str) -> Truth:
    if not (path := RUNS / "truths" / f"{name}.npz").exists():
        solve, cases = getattr(ngsolve_parts, name)(PARTS[name].truth), []
        for shares in _SHARES:
            solved = solve(**PARTS[name].case(shares))
            cases.append(_read(solved, x := _inner_points(solved.mesh)))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, x=x, names=list(solved.outputs), **_stacked(cases)._asdict())
    with np.load(path) as kept:
        return Truth(kept["x"], kept["names"].tolist(), Values(kept["fields"], kept["outputs"]))


def errors_of(name: str, values: Values, truth: Truth) -> dict[str, float]:
    """Of the fields, in the verdict's norm; and of each output. Each is the largest over the cases."""
    fields, outputs = (part[: len(values.fields)] for part in truth.values)
    gaps, swings = (
        np.square(v).mean(1) for v in (values.fields - fields, fields - fields.mean(1)[:, None])
    )
    of_fields = max(
        (gaps[:, g].sum(1) / swings[:, g].sum(1)).max() ** 0.5 for g in PARTS[name].groups
    )
    of_outputs = np.abs(values.outputs / outputs - 1).max(0)
    return {"fields": float(of_fields)} | dict(zip(truth.names, of_outputs.tolist(), strict=True))


def ours(name: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as os.environ["RGNP_CACHE"]:
        start = sum(os.times()[:4])
        problem: Problem | Path = EXAMPLES / f"{name}.toml"
        if name in _PUBLIC:
            problem = Problem(**_ELASTIC | _PUBLIC[name])
        model = fit(problem, seed=seed, progress=False)
        seconds = sum(os.times()[:4]) - start
    truth, cases = truth_of(name), [PARTS[name].case(shares) for shares in _SHARES]
    params = {key: [case[key] for case in cases] for key in cases[0]}
    fields, outputs = (
        model.predict(truth.x, params),
        model.predict(None, params, outputs=truth.names),
    )
    values = Values(fields.mean.numpy(), outputs.mean[:, 0].numpy())
    verdicts = [v for column, v in model.audit.verdicts.items() if column != "peak"]
    return {
        "seconds": seconds,
        "gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "passed": set(verdicts) == {"passed"},
        "errors": errors_of(name, values, truth),
        "covered": (
            np.abs(values.fields - truth.values.fields) <= 2 * fields.stddev.numpy()
        ).mean(),
    }


def theirs(name: str, level: Level) -> dict[str, Any] | None:
    """None if this level is not good enough."""
    part, truth, start = PARTS[name], truth_of(name), time.process_time()
    solve = getattr(ngsolve_parts, name)(level)
    solved = solve(**part.case(_SHARES[0]))
    one_case = seconds = time.process_time() - start
    errors = errors_of(name, _stacked([_read(solved, truth.x)]), truth)
    if any(error > _ALLOWED.get(key, 0.01) for key, error in errors.items()):
        return None
    nodes, cases = (1 - np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)) / 2, []
    for shares in itertools.product(nodes, repeat=len(part.prior)):
        start = time.process_time()
        solved = solve(**part.case(shares))
        seconds += time.process_time() - start
        cases.append(_read(solved, truth.x))
    along = BarycentricInterpolator(nodes, np.eye(_NODES))(np.array(_SHARES)[:, : len(part.prior)])
    weights = np.array([[*map(np.prod, itertools.product(*each))] for each in along])
    values = Values(*(np.tensordot(weights, each, 1) for each in _stacked(cases)))
    error = max(errors_of(name, values, truth).values())
    return {"one_case": one_case, "polynomial": seconds, "polynomial_error": error}


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def race(name: str, runs: int) -> None:
    apart(truth_of, name)
    level, first = next((at, run) for at in _LEVELS if (run := apart(theirs, name, at)))
    rivals = [first, *(apart(theirs, name, level) for _ in range(runs - 1))]
    fits = [apart(ours, name, seed) for seed in range(runs)]
    figures = {key: median(run[key] for run in rivals) for key in first}
    figures |= {key: median(run[key] for run in fits) for key in ("seconds", "gib", "covered")}
    errors = {key: median(run["errors"][key] for run in fits) for key in fits[0]["errors"]}
    figures |= {"errors": errors, "error": max(errors.values()), "level": level}
    record("parts", name, runs=runs, passed=sum(run["passed"] for run in fits), **figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PARTS))
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    for name in arguments.names:
        if name in _PUBLIC and not IS_AT_HAND:
            print(f"Skipping {name}: RGNP_DATA is not set; see benchmarks/accuracy/published.py")
        else:
            race(name, arguments.runs)
