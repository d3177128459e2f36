"""Predictions laid out for writing and plotting."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from ..errors import RgnpWarning
from ..io.export import Result
from ..limits import require_memory
from ..observations.files import Case
from ..progress import progress_bar
from .model import Model, surrogate_of

_PIECE = 1 << 18


def _evaluate(
    model: Model, x: np.ndarray, values: Mapping[str, float], quiet_cuts: bool
) -> list[np.ndarray]:
    """The mean, the deviation, and which points are outside the cuts."""
    problem, domain = model.problem, surrogate_of(model).domain
    params = {name: values[name] for name in [*problem.unknown, *problem.known]}
    mean, stddev = np.empty((2, len(x), len(problem.fields)))
    inside = np.ones(len(x), bool)
    with progress_bar("predicting", len(x), len(x) > _PIECE) as bar, warnings.catch_warnings():
        if quiet_cuts:
            warnings.filterwarnings("ignore", "a point is inside the cut", RgnpWarning)
        for start in range(0, len(x), _PIECE):
            rows = slice(start, start + _PIECE)
            field = model.predict(x[rows], params)
            mean[rows], stddev[rows] = field.mean[0], field.stddev[0]
            if domain.cuts:
                unit = domain.to_unit(torch.from_numpy(x[rows]))[None]
                inside[rows] = ~domain.in_cuts(unit, unit.new_tensor([[*params.values()]])).any(0)[
                    0
                ]
            bar(min(start + _PIECE, len(x)), "")
    return [mean, stddev, inside]


def on_grid(model: Model, size: int, fixed: Mapping[str, float], overhead: float = 1.0) -> Result:
    """`size` points along each coordinate that is not fixed. Writing needs `overhead` times the data."""
    problem = model.problem
    shape = tuple(1 if name in fixed else size for name in problem.domain)
    row = 8 * (len(shape) + 2 * len(problem.fields))
    require_memory(
        int(math.prod(shape) * row * overhead),
        f"a grid of {' x '.join(map(str, shape))} points",
        "lower --grid, or fix a coordinate with --set",
    )
    x = np.empty((*shape, len(shape)))
    for axis, (name, (low, high)) in enumerate(problem.domain.items()):
        line = np.array([fixed[name]]) if name in fixed else np.linspace(low, high, size)
        x[..., axis] = line.reshape(-1, *[1] * (len(shape) - 1 - axis))
    x = x.reshape(-1, len(shape))
    mean, stddev, inside = _evaluate(model, x, fixed, True)
    return Result(list(problem.domain), problem.fields, x, mean, stddev, inside, shape)


def at_cases(model: Model, cases: Sequence[Case]) -> Result:
    """In the order of the table's rows."""
    order = np.concatenate([case.rows for case in cases]).argsort()
    parts = [[case.x, *_evaluate(model, case.x, case.params, False)] for case in cases]
    x, mean, stddev, inside = (np.concatenate(column)[order] for column in zip(*parts, strict=True))
    result = Result(list(model.problem.domain), model.problem.fields, x, mean, stddev, inside)
    counts = [len(case.x) for case in cases]
    if len(cases) > 1:
        result.params = {
            n: np.repeat([c.params[n] for c in cases], counts)[order] for n in cases[0].params
        }
    if cases[0].label is not None:
        result.cases = np.repeat([str(case.label) for case in cases], counts)[order]
    return result


def slices(model: Model, size: int, fixed: Mapping[str, float]) -> list[tuple[str, Result]]:
    """Planes to plot: at the last time, and through the middle of a third space coordinate."""
    domain, time = model.problem.domain, surrogate_of(model).pde.time
    free, held = [name for name in domain if name not in fixed], {}
    if len(free) > 2 and time is not None and (name := list(domain)[time]) in free:
        held[name] = domain[name][1]
        free.remove(name)
    held |= {name: sum(domain[name]) / 2 for name in free[3:]}
    planes = (
        [held | {name: sum(domain[name]) / 2} for name in free[2:0:-1]] if len(free) > 2 else [held]
    )
    return [
        (
            " at " * bool(plane) + ", ".join(f"{n} = {v:g}" for n, v in plane.items()),
            on_grid(model, size, {**fixed, **plane}, 8),
        )
        for plane in planes
    ]
