"""DeepXDE on the parametric Poisson and Burgers problems: hard conditions, Adam, then L-BFGS.

It has our network (4 x 64, swish, inputs scaled to [-1, 1]), with the parameters as coordinates.
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.records import clock
from rgnp_fast.api.evaluation.references import burgers, poisson


def poisson_residual(grad: Any, p: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    x, z, w = p[:, :1], p[:, 1:6], p[:, 6:]
    basis = torch.cat([x**0, x, 2 * x**2 - 1, 4 * x**3 - 3 * x, 8 * x**4 - 8 * x**2 + 1], 1)
    k = torch.nn.functional.softplus(u * (z * basis).sum(1, keepdim=True)) + 0.1
    return grad.jacobian(k * grad.jacobian(u, p, j=0), p, j=0) - w


def burgers_residual(grad: Any, p: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    u_x, u_t = grad.jacobian(u, p, j=0), grad.jacobian(u, p, j=1)
    return u_t + p[:, 3:4] * u * u_x - p[:, 2:3] * grad.hessian(u, p, i=0, j=0)


def poisson_conditions(p: torch.Tensor, n: torch.Tensor) -> torch.Tensor:
    return (1 - p[:, :1] ** 2) * n


def burgers_conditions(p: torch.Tensor, n: torch.Tensor) -> torch.Tensor:
    x, t, w = p[:, :1], p[:, 1:2], p[:, 4:]
    return torch.sin(torch.pi * x) * (torch.sin(2 * torch.pi * w * x) + t * n)


PROBLEMS: dict[str, tuple[Any, ...]] = {
    "poisson": ([-1] * 6 + [1], [1] * 6 + [2], 1, poisson_residual, poisson_conditions, poisson),
    "burgers": (
        [0, 0, 0.01, 0.5, 0.5],
        [1, 1, 0.1, 1, 2],
        2,
        burgers_residual,
        burgers_conditions,
        burgers,
    ),
}


def mnse(name: str, predict: Callable[[np.ndarray], np.ndarray], cases: int = 500) -> float:
    """The error of `predict`, which maps rows of (x, unknown, known) to u, on fixed test cases."""
    low, high, dims, _, _, solver = PROBLEMS[name]
    rng, errors = np.random.default_rng(7), []
    for _ in range(cases):
        rows = rng.uniform(low, high, (200, len(low)))
        rows[:, dims:] = rows[0, dims:]
        truth = solver.solve(rows[:, :dims], rows[0, dims:-1], rows[0, -1:])
        errors.append(((predict(rows) - truth) ** 2).sum() / (truth**2).sum())
    return float(np.mean(errors))


class Recipe(NamedTuple):
    points: int  # drawn afresh for every step of Adam
    rate: float  # at its peak; it then falls to zero, as ours does
    lbfgs: float = 0.15  # the share of the time for L-BFGS, in float64 on 8,000 fixed points


# The best in trials of half a minute, with more points for the longer run. Over five minutes, Burgers
# diverges at twice this rate with no clipping.
RECIPES = {"poisson": Recipe(384, 1.2e-2), "burgers": Recipe(384, 1e-2)}


def run(name: str, seconds: float, recipe: Recipe, seed: int = 0) -> tuple[float, float]:
    """Trains for about `seconds`. Returns the seconds and MNSE u after the better optimiser."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    low, high, _, residual, conditions, _ = PROBLEMS[name]
    dde.config.set_default_float("float32")
    dde.config.set_random_seed(seed)
    net = dde.nn.FNN([len(low)] + [64] * 4 + [1], "swish", "Glorot normal")
    a, b = torch.tensor(low), torch.tensor(high)
    net.apply_feature_transform(lambda p: 2 * (p - a) / (b - a) - 1)
    net.apply_output_transform(conditions)

    def model_on(points: int) -> Any:
        box, equation = dde.geometry.Hypercube(low, high), lambda p, u: residual(dde.grad, p, u)
        return dde.Model(dde.data.PDE(box, equation, [], points, train_distribution="pseudo"), net)

    class Schedule(dde.callbacks.Callback):
        def on_epoch_end(self) -> None:
            left = 1 - (clock() - start) / (seconds * (1 - recipe.lbfgs))
            self.model.opt.param_groups[0]["lr"] = recipe.rate * min(1, left / 0.7)
            self.model.stop_training = left <= 0

    model, start = model_on(recipe.points), clock()
    model.compile("adam", lr=recipe.rate, verbose=0)
    plain_step = model.opt.step

    def clipped_step(closure: Callable) -> None:
        closure()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        plain_step()

    model.opt.step = clipped_step
    model.train(10**7, callbacks=[dde.callbacks.PDEPointResampler(1), Schedule()], verbose=0)
    found = [(clock() - start, mnse(name, model.predict))]
    if recipe.lbfgs:
        start = clock() - found[0][0]
        dde.config.set_default_float("float64")
        net.double()
        dde.optimizers.set_LBFGS_options(maxiter=25, gtol=0)
        dde.optimizers.LBFGS_options.update(iter_per_step=25, fun_per_step=32)
        model = model_on(8000)
        model.compile("L-BFGS", verbose=0)
        while clock() - start < seconds:
            model.train(verbose=0)
        found.append((clock() - start, mnse(name, model.predict)))
    dde.config.set_default_float("float32")
    return min(found, key=lambda pair: pair[1])
