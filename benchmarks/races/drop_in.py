"""What the modules do for code that is not ours: DeepXDE with `nn.jet`, and a hand-written loop.

    python -m benchmarks.races.drop_in [CASE ...] [loop]

DeepXDE trains its own `FNN` in its own loop, twice from each seed. Only the function that gives the
residual differs. Each run is timed until it first reaches the worse of the two final errors.
"""

import math
import os
import runpy
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.accuracy.paper import solved
from benchmarks.races import deepxde_run
from benchmarks.records import clock, command_line, record
from rgnp_fast import fit, nn
from rgnp_fast.api.evaluation import metrics

SEEDS, STEPS, CHECKS = range(3), 300, 30
REYNOLDS = 20
DECAY = REYNOLDS / 2 - math.sqrt(REYNOLDS**2 / 4 + 4 * math.pi**2)


class Case(NamedTuple):
    """A problem as DeepXDE takes it."""

    net: Any
    data: Callable[[Callable], Any]  # from a function that gives the residual
    by_autograd: Callable
    by_jet: Callable
    test: tuple[np.ndarray, np.ndarray]  # inputs, and the true outputs


def poisson_by_jet(net: Any, p: torch.Tensor) -> torch.Tensor:
    x, z, w, u = p[:, :1], p[:, 1:6], p[:, 6:], nn.jet(net, p, [(0, 0)])
    basis = torch.cat([x**0, x, 2 * x**2 - 1, 4 * x**3 - 3 * x, 8 * x**4 - 8 * x**2 + 1], 1)
    slopes = torch.cat([0 * x, x**0, 4 * x, 12 * x**2 - 3, 32 * x**3 - 16 * x], 1)
    s, s_x = ((z * each).sum(1, keepdim=True) for each in (basis, slopes))
    k_x = torch.sigmoid(u.value * s) * (u.d(0) * s + u.value * s_x)
    return (torch.nn.functional.softplus(u.value * s) + 0.1) * u.d(0, 0) + k_x * u.d(0) - w


def burgers_by_jet(net: Any, p: torch.Tensor) -> torch.Tensor:
    u = nn.jet(net, p, [(1,), (0, 0)])
    return u.d(1) + p[:, 3:4] * u.value * u.d(0) - p[:, 2:3] * u.d(0, 0)


def parametric(dde: Any, name: str, points: int, activation: str) -> Case:
    """One of the paper's problems, with hard conditions and the parameters as coordinates."""
    low, high, dims, residual, conditions, solver = deepxde_run.PROBLEMS[name]
    net = dde.nn.FNN([len(low)] + [64] * 4 + [1], activation, "Glorot normal")
    a, b = torch.tensor(low), torch.tensor(high)
    net.apply_feature_transform(lambda p: 2 * (p - a) / (b - a) - 1)
    net.apply_output_transform(conditions)
    rows = np.random.default_rng(7).uniform(low, high, (50, 40, len(low)))
    rows[..., dims:] = rows[:, :1, dims:]
    truth = [solver.solve(own[:, :dims], own[0, dims:-1], own[0, -1:]) for own in rows]
    by_jet = poisson_by_jet if name == "poisson" else burgers_by_jet
    return Case(
        net,
        lambda pde: dde.data.PDE(dde.geometry.Hypercube(low, high), pde, [], points, num_test=10),
        lambda p, u: residual(dde.grad, p, u),
        lambda p, _: by_jet(net, p.detach()),
        (np.concatenate(rows), np.concatenate(truth)),
    )


def kovasznay(dde: Any) -> Case:
    """Steady Navier-Stokes with a closed form, and the conditions as losses."""

    def exact(p: np.ndarray) -> np.ndarray:
        e, y = np.exp(DECAY * p[:, 0]), 2 * np.pi * p[:, 1]
        return np.c_[1 - e * np.cos(y), DECAY / (2 * np.pi) * e * np.sin(y), (1 - e * e) / 2]

    def component(i: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda p: exact(p)[:, i, None]

    def equations(f: Any, f_x: Any, f_y: Any, laplacian: Any) -> list[torch.Tensor]:
        momentum = f[:, :1] * f_x[:, :2] + f[:, 1:2] * f_y[:, :2] - laplacian[:, :2] / REYNOLDS
        return [
            momentum[:, :1] + f_x[:, 2:],
            momentum[:, 1:] + f_y[:, 2:],
            f_x[:, :1] + f_y[:, 1:2],
        ]

    def by_autograd(p: torch.Tensor, f: torch.Tensor) -> list[torch.Tensor]:
        f_x, f_y = (torch.cat([dde.grad.jacobian(f, p, i, j) for i in range(3)], 1) for j in (0, 1))
        second = [sum(dde.grad.hessian(f, p, i, j, j) for j in (0, 1)) for i in (0, 1)]
        return equations(f, f_x, f_y, torch.cat(second, 1))

    def by_jet(p: torch.Tensor, _: torch.Tensor) -> list[torch.Tensor]:
        f = nn.jet(net, p.detach(), [laplacian := {(0, 0): 1, (1, 1): 1}])
        return equations(f.value, f.d(0), f.d(1), f.d(laplacian))

    net, box = dde.nn.FNN([2] + [50] * 4 + [3], "tanh", "Glorot normal"), ([-0.5, -0.5], [1, 1.5])
    geometry, test = dde.geometry.Rectangle(*box), np.random.default_rng(7).uniform(*box, (2000, 2))
    conditions = [
        dde.icbc.DirichletBC(geometry, component(i), lambda _, on: on, i) for i in range(3)
    ]

    def data(pde: Callable) -> Any:
        return dde.data.PDE(geometry, pde, conditions, 2600, 130, num_test=10)

    return Case(net, data, by_autograd, by_jet, (test, exact(test)))


CASES: dict[str, Callable[[Any], Case]] = {
    "poisson": lambda dde: parametric(dde, "poisson", 2000, "swish"),
    "poisson-tanh": lambda dde: parametric(dde, "poisson", 2000, "tanh"),
    "burgers": lambda dde: parametric(dde, "burgers", 8000, "swish"),
    "burgers-tanh": lambda dde: parametric(dde, "burgers", 8000, "tanh"),
    "kovasznay": kovasznay,
}


def history(name: str, seed: int, residual: str) -> list[tuple[float, float]]:
    """The seconds of training and the MNSE, at each check."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dde.config.set_random_seed(seed)
    case, found, seconds = CASES[name](dde), [], 0.0
    model = dde.Model(case.data(getattr(case, residual)), case.net)
    model.compile("adam", lr=5e-3, decay=("cosine", STEPS, 0), verbose=0)
    for _ in range(CHECKS):
        start = clock()
        model.train(STEPS // CHECKS, verbose=0)
        seconds += clock() - start
        inputs, truth = case.test
        found.append(
            (seconds, float(((model.predict(inputs) - truth) ** 2).sum() / (truth**2).sum()))
        )
    return found


def race_deepxde(name: str) -> None:
    rows = []
    for seed in SEEDS:
        runs = [history(name, seed, residual) for residual in ("by_autograd", "by_jet")]
        error = 1.01 * max(run[-1][1] for run in runs)
        plain, ours = (next(s for s, found in run if found <= error) for run in runs)
        rows.append((error, plain, ours, plain / ours))
    names = "mnse", "their_seconds", "seconds", "ratio"
    record("drop_in", name, **dict(zip(names, map(median, zip(*rows, strict=True)), strict=True)))


def race_fit() -> None:
    """examples/own_loop.py against `fit`, which is timed with no audit."""
    loop = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_loop.py"))
    cases, rows = solved("poisson"), {"fit": [], "own_loop.py": []}
    x, u, params = cases.x.float(), cases.values.float(), cases.params.float()
    params[:, 5] = 2 * params[:, 5] - 3
    for seed in SEEDS:
        start = clock()
        model = fit("poisson", seed=seed, teach="never", audit=0, progress=False)
        seconds, field = clock() - start, metrics.field_scores(model, cases)["fields"]["u"]
        rows["fit"].append(
            (seconds, field["mnse"], metrics.parameter_scores(model, cases, 30, False)["mnse"])
        )
        torch.manual_seed(seed)
        start = clock()
        networks = loop["train"]()
        seconds = clock() - start
        with torch.no_grad():
            field, z = (
                networks[0](x, params),
                loop["belief"](networks, x[:, :30], u[:, :30], params[:, 5:]),
            )
        pairs = (field, u), (z, params[:, :5])
        rows["own_loop.py"].append(
            (seconds, *(metrics.score(g.mean, g.stddev, t)["mnse"] for g, t in pairs))
        )
    for name, runs in rows.items():
        seconds, of_u, of_z = map(median, zip(*runs, strict=True))
        record("own_loop", name, seconds=seconds, u=of_u, z=of_z)


if __name__ == "__main__":
    for name in command_line(__doc__, takes_names=True) or [*CASES, "loop"]:
        race_fit() if name == "loop" else race_deepxde(name)
