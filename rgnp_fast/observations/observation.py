"""`Observation`: readings with their places, parameters and noise, checked and aligned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..ops.dispatch import transforming
from ..problem.pde import PDE
from . import arrays
from .data import Data
from .noise import LOGNORMAL, NORMAL, checked_model, deviations


@dataclass(frozen=True)
class Observation:
    """Several cases, in float64 and in the user's units."""

    x: Tensor  # [B, N, D]; the box's low corner where nothing was read
    values: Tensor  # [B, N, F], NaN where not measured
    params: Tensor  # [B, P]. Inversion reads only the known ones.
    # The standard deviation of a reading, [F] or [B, N, F]. It is 0 for a solved case, and NaN if unknown.
    noise: Tensor
    names: tuple[str, ...] = ()  # of the columns, fields or outputs; by default, the fields
    noise_model: str = NORMAL

    def __len__(self) -> int:
        return len(self.x)

    @property
    def measured(self) -> Tensor:
        """The points at which something was read, [B, N]."""
        return ~self.values.isnan().all(-1)

    def to(self, device: torch.device) -> "Observation":
        tensors = (t.to(device) for t in (self.x, self.values, self.params, self.noise))
        return Observation(*tensors, self.names, self.noise_model)  # type: ignore[call-arg, arg-type]

    def columns(self, names: Sequence[str]) -> "Observation":
        """The same cases with these columns, in this order. One that was not read is all NaN."""
        if tuple(names) == self.names or not self.names:
            return self
        at = [self.names.index(n) if n in self.names else -1 for n in names]
        values = torch.nn.functional.pad(self.values, (0, 1), value=torch.nan)[..., at]
        noise = torch.nn.functional.pad(self.noise, (0, 1), value=1.0)[..., at]
        return replace(self, values=values, noise=noise, names=tuple(names))

    def select(self, cases: slice = slice(None), points: slice = slice(None)) -> "Observation":
        x, values = self.x[cases, points], self.values[cases, points]
        noise = self.noise[cases, points] if self.noise.ndim > 1 else self.noise
        return replace(self, x=x, values=values, params=self.params[cases], noise=noise)


def _names(pde: PDE, readings: Any, outputs: Any) -> list[str]:
    if outputs is None and isinstance(readings, Mapping):
        return [*pde.fields, *(name for name in pde.outputs if name in readings)]
    names = arrays.columns(pde, outputs)
    if len(set(names)) < len(names):
        raise InputError(f"outputs names a column twice: {', '.join(names)}")
    return names


def observe(
    pde: PDE,
    x: Any,
    readings: Any,
    params: Tensor,
    noise: Any = 0.0,
    outputs: Any = None,
    noise_model: str = NORMAL,
) -> Observation:
    """An observation from a user's arrays.

    One set of points, readings or parameters serves every case.
    """
    names = _names(pde, readings, outputs)
    x = None if x is None else arrays.points(pde, x)
    if not transforming():
        arrays.check_parameters(pde, params)
    values = arrays.readings(names, readings, None if x is None else x.shape[1])
    is_read = ~values.isnan()
    if x is None:
        read = [name for name, seen in zip(names, is_read.any((0, 1)), strict=True) if seen]
        x = arrays.points(pde, arrays.any_point(pde, read) * values.shape[1])
    batch = arrays.batch_size(x=x, readings=values, parameters=params)
    x, values = x.to(values.device).expand(batch, -1, -1), values.expand(batch, -1, -1)
    # The coordinates that matter to what was read at each point.
    used = (is_read[..., None] & torch.as_tensor(arrays.varies(pde, names)).to(x.device)).any(2)
    low = pde.domain.box(x.device).low
    if not transforming():
        if values.isinf().any():
            raise InputError("a reading is infinite; use NaN for what was not measured")
        if checked_model(noise_model) == LOGNORMAL and (values <= 0).any():
            raise InputError("log-normal noise needs readings above 0")
        arrays.check_points(
            pde, torch.where(used, x, low.to(x.dtype))[used.any(2).expand(batch, -1)]
        )
    return Observation(
        torch.where(used, x.double(), low),
        values,
        params.to(x.device).expand(batch, -1),
        deviations(noise, names, values),
        tuple(names),
        noise_model,
    )


def observe_data(pde: PDE, data: Data, noise: Any = 0.0) -> Observation:
    """An observation from cases whose parameters are all given."""
    params = arrays.joined(pde, data.unknown, data.known)
    observation = observe(pde, data.x, data.readings, params, noise, data.outputs)
    if not observation.measured.any():
        raise InputError("the data hold no readings")
    return observation


def observe_indirect(pde: PDE, data: Data, noise: Any) -> Observation:
    """The readings [B, M] of `data.observe` belong to no one point: `values` is [B, 1, M]."""
    if data.outputs is not None:
        raise InputError("Data takes outputs or observe, not both")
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
