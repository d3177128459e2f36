"""The paper's measures of accuracy, against a reference solver or solved cases."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._errors import RgnpWarning
from .._inputs import Cases, box
from ..physics.priors import Priors
from ..physics.problem import BUILT_IN, Problem
from ..training.sampling import Sampler

if TYPE_CHECKING:
    from .._model import Model


def solver_for(problem: Problem) -> Any:
    """The solver of the built-in problem that this one equals, whatever its name and settings."""
    for name in BUILT_IN:
        keys = Problem._built_in(name)._keys
        if all(str(problem._keys[key]) == str(keys[key]) for key in keys if key != "train"):
            return importlib.import_module(f"rgnp_fast.problems.solvers.{name}")
    return None


def solved_cases(
    problem: Problem,
    solver: Any,
    count: int,
    seed: int,
    advance: Callable[[int], None] | None = None,
) -> Cases:
    """Fresh draws from the prior, solved at uniformly random points."""
    generator, (low, length) = (
        torch.Generator().manual_seed(seed),
        box(problem, torch.device("cpu")),
    )
    params = Priors(problem._priors).sample(count, generator)
    points = max(solver.READINGS, min(2000, 200_000 // solver.CASES))
    x = low + length * torch.rand(count, points, len(low), generator=generator, dtype=torch.float64)
    fields = []
    for at, values in zip(x.numpy(), params.numpy(), strict=True):
        fields.append(solver.solve(at, *np.split(values, [len(problem.unknown)])))
        if advance:
            advance(len(fields))
    return Cases(x, torch.from_numpy(np.stack(fields)), params)


def score(mean: Tensor, stddev: Tensor, truth: Tensor) -> dict[str, float]:
    """MNSE with its spread over cases, and the share within two deviations. NaN truths are skipped."""
    error, truth = (mean - truth).flatten(1), truth.flatten(1)
    size = truth.square().nansum(1)
    nse = (error.square().nansum(1) / size)[size > 0]
    covered = error.abs() <= 2 * stddev.flatten(1) + 1e-12 * size.sqrt()[:, None]
    return {
        "mnse": nse.mean().item(),
        "spread": nse.std(correction=0).item() if len(nse) else torch.nan,
        "within_2_sigma": (covered.sum() / (~truth.isnan()).sum()).item(),
    }


@torch.no_grad()
def field_scores(model: "Model", cases: Cases) -> dict[str, Any]:
    field = model.predict(cases.x, *cases.params.tensor_split([len(model.problem.unknown)], 1))
    mean, sd, truth = field.mean.cpu(), field.stddev.cpu(), cases.readings.cpu()
    names: Sequence[str] = model.problem.fields
    return {
        "fields": {
            name: score(mean[..., f], sd[..., f], truth[..., f])
            for f, name in enumerate(names)
            if not truth[..., f].isnan().all()
        },
        "within_2_sigma": score(mean, sd, truth)["within_2_sigma"],
    }


@torch.no_grad()
def parameter_scores(model: "Model", cases: Cases, readings: int, refine: bool) -> dict[str, float]:
    """From clean readings of every field at the first `readings` points."""
    unknown, known = cases.params.tensor_split([len(model.problem.unknown)], 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RgnpWarning)  # the scores tell the same, in total
        belief = model.infer(
            cases.x[:, :readings], cases.readings[:, :readings], known, refine=refine
        )
    return score(belief.mean.cpu(), belief.stddev.cpu(), unknown) | {"cases": len(unknown)}


@torch.no_grad()
def residuals(model: "Model", seed: int) -> list[dict[str, Any]]:
    """Each equation's and soft condition's scaled residual on fresh points."""
    surrogate = model._surrogate
    sampler = Sampler(surrogate, torch.Generator(surrogate.device).manual_seed(seed))
    x, params, valid = sampler.uniform(256, 64)
    rows = list(
        surrogate.residual(x, params).flatten(1)
        if valid is None
        else surrogate.residual(x, params)[:, valid]
    )
    if surrogate.system.soft:
        rows += surrogate.edge_residual(x, params).flatten(1)
    texts = [*model.problem._keys["equations"], *(c.text for c in surrogate.system.soft)]
    return [
        {"text": text, "rms": r.square().mean().sqrt().item(), "largest": r.abs().max().item()}
        for text, r in zip(texts, rows, strict=True)
    ]
