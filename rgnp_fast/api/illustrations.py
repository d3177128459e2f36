"""What the commands need beside an analysis itself: candidates for sensors, and curves through a design."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..answers.design import Design
from ..answers.goals import Goals
from ..answers.inputs import Inputs, scrambled
from ..answers.response import BUDGET, Response
from ..errors import InputError
from ..problem.pde import PDE
from ..problem.priors import Priors
from .model import Model, surrogate_of

_ALONG = 101, 21, 9  # candidates along each side, by the number of coordinates
_MOST_ON_PART, _CASES = 1000, 16
_ON_CURVE, _DRAWS = 61, 512


def default_candidates(
    pde: PDE, parameters: Any, space: Sequence[str], fixed: Mapping[str, float], size: int | None
) -> np.ndarray:
    """Places [C, len(space)] in the domain whatever the parameters: a grid, or a solid part's outer nodes."""
    domain, inputs = pde.domain, Inputs(pde, parameters)
    if size is not None and not 2 <= size <= 1000:
        raise InputError(f"--grid must be from 2 to 1,000, not {size}")
    places = domain.outer_nodes(inputs.medians())
    if len(places) and size is None and not set(space) & set(fixed):
        places = places[:: -(-len(places) // _MOST_ON_PART)]
    else:
        count = size or _ALONG[min(len(set(space) - set(fixed)), 3) - 1]
        lines = [
            np.array([fixed[n]]) if n in fixed else np.linspace(*domain.bounds[n], count)
            for n in space
        ]
        places = torch.cartesian_prod(*map(torch.from_numpy, lines)).view(-1, len(space))
    x = domain.box().low.repeat(len(places), 1)
    x[:, [domain.names.index(name) for name in space]] = places
    params = inputs.at(scrambled(_CASES, inputs.dims, 0)[0].round().clamp(0.001, 0.999))
    return places[domain.is_near(domain.to_unit(x).expand(_CASES, -1, -1), params).all(0)].numpy()


class DesignCurve(NamedTuple):
    """A goal, or a constraint's excess, along one design variable."""

    text: str
    variable: str
    best: float
    x: np.ndarray
    held: np.ndarray  # the goal's mean; or the excess that is not passed, at the confidence
    low: np.ndarray  # the band between the quantiles at that confidence
    high: np.ndarray


@torch.no_grad()
def design_curves(
    model: Model,
    best: Design,
    parameters: Any,
    goal: str,
    constraints: Sequence[str],
    confidence: float,
) -> list[list[DesignCurve]]:
    """For each design variable, with the others at their best."""
    surrogate = surrogate_of(model)
    inputs, goals = Inputs(surrogate.pde, parameters), Goals(surrogate.pde, goal, 1, constraints)
    ranges = {name: Priors([inputs.independent[inputs.names.index(name)]]) for name in best.over}
    for name in best.over:
        inputs.set(inputs.names.index(name), best.parameters[name])
    draws, by_variable = inputs.at(scrambled(_DRAWS if inputs.dims else 1, inputs.dims, 0)), []
    for name, span in ranges.items():
        x = span.physical(
            torch.linspace(-1, 1, _ON_CURVE, dtype=draws.dtype)[:, None].clamp(span.low, span.high)
        )
        params = draws.repeat(_ON_CURVE, 1, 1)
        params[..., inputs.names.index(name)] = x
        outputs = params[..., :0]
        if goals.outputs:
            response = Response(surrogate, surrogate.domain.box().low[None], goals.outputs)
            cloud = params.flatten(0, 1)
            values = response.standing_for(cloud, BUDGET / 2)(cloud).mean
            outputs = values.unflatten(0, params.shape[:2])
        levels = goals(params, outputs)
        low, high = levels.quantile(levels.new_tensor([1 - confidence, confidence]), 2).numpy()
        held = [levels[0].mean(1).numpy(), *high[1:]]
        rows = zip([goal, *constraints], held, low, high, strict=True)
        along = name, best.parameters[name], x[:, 0].numpy()
        by_variable.append([DesignCurve(text, *along, *curves) for text, *curves in rows])
    return by_variable
