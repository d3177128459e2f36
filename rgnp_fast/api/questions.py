"""Checks the arguments of the analyses, for any `ForwardModel`."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..answers.design import Brief
from ..answers.goals import Goals
from ..answers.response import Response
from ..answers.sensors import Sensing
from ..errors import InputError
from ..forward.model import ForwardModel
from ..observations import arrays
from ..problem.pde import PDE

_MOST_VALUES = 1 << 20  # points times columns


def shared_points(pde: PDE, x: Any, names: Sequence[str]) -> Tensor:
    """[N, D]: points that are the same in every case."""
    points = arrays.points(pde, arrays.any_point(pde, names) if x is None else x).detach().cpu()
    if len(points) != 1 or not points.shape[1]:
        raise InputError(
            f"x must be one set of points, [N, {pde.domain.dims}]; not {list(points.shape)}"
        )
    if points.shape[1] * len(names) > _MOST_VALUES:
        raise InputError(f"that is over the limit of {_MOST_VALUES:,} values; ask for fewer points")
    arrays.check_points(pde, points)
    return points[0].double()


def response_of(model: ForwardModel, x: Any, outputs: Any) -> Response:
    names = arrays.columns(model.pde, outputs)
    return Response(model, shared_points(model.pde, x, names), names)


def _listed(value: Any, what: str) -> list[Any]:
    if isinstance(value, str):
        return [value]
    if not isinstance(value, list | tuple):
        raise InputError(f"{what} must be a list of texts, not {value!r:.60}")
    return list(value)


def brief_of(
    pde: PDE,
    minimize: Any,
    maximize: Any,
    over: Any,
    subject_to: Any,
    scatter: Any,
    confidence: Any,
    seed: int,
) -> Brief:
    if (minimize is None) == (maximize is None):
        raise InputError("give one goal: minimize or maximize")
    if not isinstance(scatter := {} if scatter is None else scatter, Mapping):
        raise InputError('scatter gives a deviation for each name, as in {"r": 0.001}')
    goal, sign = (minimize, 1) if maximize is None else (maximize, -1)
    goals = Goals(pde, goal, sign, _listed(() if subject_to is None else subject_to, "subject_to"))
    return Brief(goals, _listed(() if over is None else over, "over"), scatter, confidence, seed)


def sensing_of(
    model: ForwardModel, candidates: Any, noise: Any, outputs: Any, times: Any
) -> Sensing:
    pde, names = model.pde, arrays.columns(model.pde, outputs)
    if not pde.unknown:
        raise InputError(f"{pde.name} has no unknown parameters for sensors to find")
    deviations = arrays.deviations(noise, names, "noise").cpu()
    if not (deviations > 0).all():
        raise InputError("noise must be above 0: with none, any sensors would do")
    if times is None:
        try:
            places = shared_points(pde, candidates, names)
        except InputError as error:
            advice = ". For sensors that stay in one place and log, give times"
            hint = "" if pde.time is None else advice
            raise InputError(f"candidates: {error}{hint}") from None
        return Sensing(Response(model, places, names), places, deviations)
    if pde.time is None or pde.domain.dims == 1:
        raise InputError(
            f"times needs a problem with both space and time, and {pde.name} is not one"
        )
    space = [name for axis, name in enumerate(pde.domain.names) if axis != pde.time]
    if isinstance(candidates, Mapping) and set(candidates) == set(space):
        candidates = torch.stack(
            [arrays.tensor(candidates[name], name).flatten() for name in space], 1
        )
    places, when = (
        arrays.tensor(v, n).detach().cpu().double()
        for v, n in ((candidates, "candidates"), (times, "times"))
    )
    places = places[:, None] if places.ndim == len(space) == 1 else places
    if places.ndim != 2 or places.shape[1] != len(space) or not when.numel():
        raise InputError(
            f"with times, candidates are places [C, {len(space)}], with columns {', '.join(space)}; "
            f"not {list(places.shape)}"
        )
    x = places.repeat_interleave(when.numel(), 0)
    x = torch.cat(
        [x[:, : pde.time], when.flatten().repeat(len(places))[:, None], x[:, pde.time :]], 1
    )
    return Sensing(Response(model, shared_points(pde, x, names), names), places, deviations)
