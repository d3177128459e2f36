"""Every row of the paper's three tables, and the built-in problems that go beyond them.

    python -m benchmarks.accuracy.paper [ROW ...] [--seeds 0 1 2]

A baseline trains for three minutes, or four with data, or for --minutes.
"""

import argparse
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.accuracy.baselines import BASELINES
from benchmarks.records import RUNS, clock, record
from rgnp_fast import Data, Problem, fit
from rgnp_fast.api.evaluation import metrics
from rgnp_fast.observations.observation import Observation
from rgnp_fast.problem.problem import pde_of


class Row(NamedTuple):
    title: str
    settings: dict | str  # ours, or a baseline's name
    paper: tuple = ()  # MNSE u, MNSE z, u and z within 2 sigma (%), minutes


LOW_RANK = {"rank": 2, "inverse_rank": 1}
RECIPE = {
    "steps": 20_000,
    "batch": 50,
    "points": 30,
    "width": 300,
    "depth": 7,
    "channels": 20,
    "lattice": 20,
    "inverse_width": 96,
    "inverse_degree": 0,
    "inverse_modes": 0,
    "optimizer": "adam",
    "learning_rate": 1e-3,
    "inverse_rate": 1e-3,
    "residual_noise": 1e-2,
    "coupled": True,
    "sampling": "uniform",
    "extremes": 0,
}
ROWS = {
    "poisson": Row("diagonal", {}, (9.21e-5, 1.48e-2, 95.6, 99.7, 6.3)),
    "poisson-lowrank": Row("ranks 2 and 1", LOW_RANK, (2.63e-4, 6.72e-2, 94.7, 68.1, 6.2)),
    "poisson-recipe": Row("the paper's recipe", RECIPE, (9.21e-5, 1.48e-2, 95.6, 99.7, 6.3)),
    "poisson-pddlvm": Row("PDDLVM", "pddlvm", (1.69e-4, 8.10e-3, 92.3, 95.2, 4.8)),
    "poisson-ffnet": Row("Fourier features", "ffnet", (1.90e-4, 6.75e-1, None, None, 5.1)),
    "poisson-deeponet": Row("DeepONet", "deeponet", (6.62e-4, 5.58e-2, None, None, 3.3)),
    "poisson-data": Row("diagonal, with data", {}, (1.59e-5, 5.45e-3, 97.2, 99.7, 6.2)),
    "poisson-data-lowrank": Row(
        "ranks 2 and 1, with data", LOW_RANK, (3.56e-5, 3.43e-2, 98.6, 62.9, 6.5)
    ),
    "poisson-data-pddlvm": Row("PDDLVM, with data", "pddlvm", (1.67e-5, 7.26e-3, 95.3, 97.6, 4.2)),
    "poisson-data-ffnet": Row(
        "Fourier features, with data", "ffnet", (2.85e-4, 4.36e-1, None, None, 5.6)
    ),
    "poisson-data-deeponet": Row(
        "DeepONet, with data", "deeponet", (1.55e-4, 9.70e-2, None, None, 3.9)
    ),
    "burgers": Row("diagonal", {}, (1.63e-4, 9.05e-3, 99.9, 100, 73.6)),
    "burgers-lowrank": Row("ranks 2 and 0", {"rank": 2}, (9.51e-5, 8.04e-3, 99.9, 100, 73.5)),
    "cavity": Row("diagonal", {}, ((2.37e-2, 3.59e-2), 6.12e-3, (38.3, 49.8), 66.5, 298)),
    "cavity-lowrank": Row(
        "ranks 2 and 0", {"rank": 2}, ((2.39e-2, 3.62e-2), 4.07e-3, (50.4, 58.0), 66.5, 306)
    ),
    "beltrami": Row("diagonal", {}),
    "cavity3d": Row("diagonal", {}),
}


def solved(name: str, seed: int = 2023, count: int | None = None) -> Observation:
    """Reference solutions, kept between runs."""
    problem = pde_of(name)
    solver = metrics.solver_for(problem)
    path = RUNS / f"references-{name}-{seed}-{count}.npz"
    if not path.exists():
        cases = metrics.reference_cases(problem, solver, count or solver.CASES, seed)
        RUNS.mkdir(exist_ok=True)
        np.savez(path, *(t.numpy() for t in vars(cases).values() if torch.is_tensor(t)))
    return Observation(*map(torch.from_numpy, np.load(path).values()))


def noisy(cases: Observation, readings: int, noise: float = 0.05) -> Observation:
    clean, generator = cases.values[:, :readings], torch.Generator().manual_seed(3)
    return replace(
        cases.select(points=slice(readings)),
        values=clean + noise * torch.randn(clean.shape, generator=generator),
    )


def ours(
    row: str,
    name: str,
    seed: int,
    data: Observation | None,
    cases: Observation,
    count: int,
    **settings: object,
) -> dict:
    start, unknown = clock(), len(Problem.load(name).unknown)
    given = (
        ()
        if data is None
        else (Data(data.x, data.values, *data.params.tensor_split([unknown], 1)), 0.05)
    )
    model = fit(
        name,
        RUNS / f"{row}-{seed}",
        *given,
        overwrite=True,
        progress=False,
        seed=seed,
        teach="never",
        **settings,
    )
    result = {"minutes": (clock() - start) / 60, "steps": model.settings["steps"]}
    result |= metrics.field_scores(model, cases)
    result["z_one_pass"] = metrics.parameter_scores(model, cases, count, False)
    result["z_refined"] = metrics.parameter_scores(
        model, cases.select(slice(200 if name == "poisson" else 50)), count, True
    )
    if name in ("beltrami", "cavity3d"):
        field = model.predict(cases.x, cases.params)
        result["velocity"] = metrics.score(
            field.mean[..., :3], field.stddev[..., :3], cases.values[..., :3]
        )
    if name == "beltrami":
        sensors = noisy(cases, 200)
        sensors.values[..., 3] = torch.nan
        belief = model.infer(sensors.x, sensors.values, noise=0.05)
        result["z_noisy"] = metrics.score(belief.mean, belief.stddev, cases.params)
    elif row == name != "cavity3d":
        few = solved(name, 7, 20)
        model.calibrate(Data(few.x, few.values, *few.params.tensor_split([unknown], 1)))
        result["calibrated"] = metrics.field_scores(model, cases)["within_2_sigma"]
    return result


def run(row: str, seed: int, minutes: float | None, steps: int | None) -> None:
    name, settings = row.split("-")[0], ROWS[row].settings
    cases, count = solved(name), metrics.solver_for(pde_of(name)).READINGS
    data = noisy(solved(name, 1), 60) if "-data" in row else None
    if isinstance(settings, dict):
        result = ours(
            row, name, seed, data, cases, count, **settings | ({"steps": steps} if steps else {})
        )
    else:
        torch.manual_seed(seed)
        minutes = minutes or (3 if data is None else 4)
        result = BASELINES[settings](name).fit(60 * minutes, data).scores(cases, count) | {
            "minutes": minutes
        }
    record("paper", f"{row} {seed}", **result)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--minutes", type=float)
    parser.add_argument("--steps", type=int)
    arguments = parser.parse_args()
    for row in arguments.rows:
        for seed in arguments.seeds or (
            [0, 1, 2] if row in ("poisson", "burgers", "cavity") else [0]
        ):
            run(row, seed, arguments.minutes, arguments.steps)
