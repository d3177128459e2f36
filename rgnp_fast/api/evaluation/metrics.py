"""The paper's measures of accuracy, against a reference solver or solved cases."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import RgnpWarning
from ...forward.sampling import Sampler
from ...observations.observation import Observation
from ...problem.pde import PDE
from ...problem.priors import Priors
from ...problem.problem import BUILT_IN, built_in
from ...progress import progress_bar
from ..model import Model, surrogate_of

_MOST_POINTS, _TOTAL_POINTS = 2000, 200_000  # at which one reference is solved, and all of them
_RESIDUAL_CASES, _RESIDUAL_POINTS = 256, 64
_REFINED_TOGETHER = 5  # cases, between reports of progress
_INTEGRALS = 32  # cases on which an integral condition is checked


def solver_for(pde: PDE) -> Any:
    """The solver of the built-in problem that this one equals, whatever its name and settings."""
    for name in BUILT_IN:
        keys = built_in(name).keys
        if all(
            str(pde.keys[key]) == str(keys[key]) for key in keys if key not in ("train", "outputs")
        ):
            return importlib.import_module(f"{__package__}.references.{name}")
    return None


def reference_cases(
    pde: PDE,
    solver: Any,
    count: int,
    seed: int,
    advance: Callable[[int], None] | None = None,
) -> Observation:
    """Fresh draws from the prior, solved at uniformly random points."""
    generator = torch.Generator().manual_seed(seed)
    params = Priors(pde.priors).sample(count, generator)
    points = max(solver.READINGS, min(_MOST_POINTS, _TOTAL_POINTS // solver.CASES))
    unit = torch.rand(count, points, pde.domain.dims, generator=generator, dtype=torch.float64)
    x = pde.domain.from_unit(unit)
    fields = []
    for at, values in zip(x.numpy(), params.numpy(), strict=True):
        fields.append(solver.solve(at, *np.split(values, [len(pde.unknown)])))
        if advance:
            advance(len(fields))
    return Observation(x, torch.from_numpy(np.stack(fields)), params, x.new_zeros(len(pde.fields)))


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
def field_scores(model: Model, cases: Observation) -> dict[str, Any]:
    """The `score` of each field against solved cases."""
    unknown, known = cases.params.tensor_split([len(model.problem.unknown)], 1)
    field = model.predict(cases.x, unknown, known)
    mean, sd, truth = field.mean.cpu(), field.stddev.cpu(), cases.values.cpu()
    names: Sequence[str] = model.problem.fields
    is_read = ~truth.isnan().flatten(0, -2).all(0)
    read = [(f, name) for f, name in enumerate(names) if is_read[f]]
    by_field = {name: score(mean[..., f], sd[..., f], truth[..., f]) for f, name in read}
    return {"fields": by_field, "within_2_sigma": score(mean, sd, truth)["within_2_sigma"]}


@torch.no_grad()
def parameter_scores(
    model: Model, cases: Observation, readings: int, refine: bool
) -> dict[str, float]:
    """The `score` of the unknowns, from clean readings of every field at the first `readings` points."""
    unknown, known = cases.params.tensor_split([len(model.problem.unknown)], 1)
    parts = cases.x[:, :readings], cases.values[:, :readings], known
    rows, together = [], _REFINED_TOGETHER if refine else len(known)
    with warnings.catch_warnings(), progress_bar("inferring", len(known), refine) as bar:
        warnings.simplefilter("ignore", RgnpWarning)  # the scores tell the same, in total
        for some in zip(*(part.split(together) for part in parts), strict=True):
            belief = model.infer(*some, refine=refine)
            rows.append(torch.stack([belief.mean, belief.stddev]).cpu())
            bar(min(len(rows) * together, len(known)), "")
    mean, stddev = torch.cat(rows, 1)
    return score(mean, stddev, unknown) | {"cases": len(unknown)}


@torch.no_grad()
def residuals(model: Model, seed: int) -> list[dict[str, Any]]:
    """Each equation's and soft condition's scaled residual on fresh points."""
    surrogate = surrogate_of(model)
    x, params, inside = Sampler(surrogate, seed).cases(_RESIDUAL_CASES, _RESIDUAL_POINTS)
    rows = [r if inside is None else r[inside] for r in surrogate.residual(x, params)]
    if surrogate.system.soft:
        edges = surrogate.system.edge_points(x, params)
        residual = surrogate.edge_residual(edges, params)
        rows += [
            r[counts] for r, counts in zip(residual.unbind(1), edges.inside.unbind(1), strict=True)
        ]
    source, integral = surrogate.jet, surrogate.system.integral
    rows += [
        quantity(source, x[:_INTEGRALS, :1], params[:_INTEGRALS]) for quantity in integral.values()
    ]
    texts = [
        *surrogate.pde.equation_texts,
        *(c.text for c in [*surrogate.system.soft, *integral]),
    ]
    return [
        {"text": text, "rms": r.square().mean().sqrt().item(), "largest": r.abs().max().item()}
        for text, r in zip(texts, rows, strict=True)
    ]
