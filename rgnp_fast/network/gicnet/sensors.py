"""The cases on which GICNet trains, each with imagined sensors in the problem's domain."""

import math
from typing import NamedTuple

from torch import Tensor

from ...forward.sampling import Grids, Sampler
from ...forward.surrogate import Surrogate
from ...nn import Sensors

FOCUSED = 0.5  # the share of the cases whose sensors are where the field is steep


class Cases(NamedTuple):
    """A batch of cases, each with imagined sensors."""

    x: Tensor  # [B, N, D]
    params: Tensor  # [B, P]
    sensors: Sensors
    inside: Tensor | None  # as in `Grids`


def draw(surrogate: Surrogate, sampler: Sampler, count: int) -> Cases:
    """A batch of cases, each with `count` sensors."""
    return at(sampler.cases(surrogate.settings.inverse_batch, count, FOCUSED), surrogate, sampler)


def at(grids: Grids, surrogate: Surrogate, sampler: Sampler) -> Cases:
    """Sensors at these points. One that is outside the domain reads nothing."""
    x, params, inside = grids
    sensors = Sensors.draw((*x.shape[:2], surrogate.fields), surrogate.spread, sampler.generator)
    if inside is not None:
        sensors.errors.masked_fill_(~inside[..., None], math.nan)
    return Cases(x, params, sensors, inside)
