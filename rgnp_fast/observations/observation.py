"""`Observation`: readings with their places, parameters and noise, checked and aligned."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..ops.dispatch import transforming
from ..problem.pde import PDE
from . import arrays
from .data import Data


@dataclass(frozen=True)
class Observation:
    """Several cases, in float64 and in the user's units."""

    x: Tensor  # [B, N, D]; the box's low corner where nothing was read
    values: Tensor  # [B, N, F], NaN where not measured
    params: Tensor  # [B, P]. Inversion reads only the known ones.
    noise: Tensor  # [F]: the standard deviation of a reading; 0 for a solved case

    def __len__(self) -> int:
        return len(self.x)

    @property
    def measured(self) -> Tensor:
        """The points at which something was read, [B, N]."""
        return ~self.values.isnan().all(-1)

    def to(self, device: torch.device) -> "Observation":
        return Observation(*(t.to(device) for t in (self.x, self.values, self.params, self.noise)))

    def select(self, cases: slice = slice(None), points: slice = slice(None)) -> "Observation":
        x, values = self.x[cases, points], self.values[cases, points]
        return replace(self, x=x, values=values, params=self.params[cases])


def observe(pde: PDE, x: Any, readings: Any, params: Tensor, noise: Any = 0.0) -> Observation:
    """From a user's arrays. One set of points, readings or parameters serves every case."""
    x = arrays.points(pde, x)
    if not transforming():
        arrays.check_parameters(pde, params)
    values = arrays.readings(pde, readings, x.shape[1])
    batch = arrays.batch_size(x=x, readings=values, parameters=params)
    x, values = x.to(values.device).expand(batch, -1, -1), values.expand(batch, -1, -1)
    used = ~values.isnan().all(-1)
    if not transforming():
        if values.isinf().any():
            raise InputError("a reading is infinite; use NaN for what was not measured")
        arrays.check_points(pde, x[used])
    x = torch.where(used[..., None], x.double(), pde.domain.box(x.device).low)
    noise = arrays.deviations(noise, pde.fields, "noise")
    return Observation(x, values, params.to(x.device).expand(batch, -1), noise.to(x.device))


def observe_data(pde: PDE, data: Data, noise: Any = 0.0) -> Observation:
    """From cases whose parameters are all given, and whose readings are of the fields."""
    params = arrays.joined(pde, data.unknown, data.known)
    observation = observe(pde, data.x, data.readings, params, noise)
    if not observation.measured.any():
        raise InputError("the data hold no readings")
    return observation


def observe_indirect(pde: PDE, data: Data, noise: Any) -> Observation:
    """The readings [B, M] of `data.observe` belong to no one point: `values` is [B, 1, M]."""
    x, params = arrays.points(pde, data.x), arrays.joined(pde, data.unknown, data.known)
    values = arrays.tensor(data.readings, "readings").double()
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or values.isinf().any():
        raise InputError(f"indirect readings must be finite and [B, M], not {list(values.shape)}")
    arrays.check_points(pde, x)
    arrays.check_parameters(pde, params)
    batch = arrays.batch_size(x=x, readings=values, parameters=params)
    names = [f"reading {i + 1}" for i in range(values.shape[1])]
    return Observation(
        x.double().expand(batch, -1, -1),
        values.expand(batch, -1)[:, None],
        params.expand(batch, -1),
        arrays.deviations(noise, names, "noise"),
    )
