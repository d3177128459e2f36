"""`Observation`: readings with their places, parameters and noise, checked and aligned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..geometry.domain import SLACK
from ..ops.dispatch import transforming
from ..problem.pde import PDE
from ..symbolic.graph import symbols
from ..symbolic.variables import parameter
from . import arrays
from .data import Data
from .noise import LOGNORMAL, NORMAL, checked_model, deviations

_VOLUME = 1000  # points
_FEW_INSIDE = 0.02  # a volume with a smaller share of its points in the domain is suspect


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

    def select(
        self, cases: slice = slice(None), points: slice | Tensor = slice(None)
    ) -> "Observation":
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


def _inside_only(pde: PDE, x: Tensor, values: Tensor, params: Tensor) -> Tensor:
    """A measured volume has readings all around the domain too, which say nothing of it."""
    batch, domain = arrays.batch_size(x=x, readings=values, parameters=params), pde.domain
    if {
        i
        for i in range(len(pde.unknown))
        if parameter(i) in symbols(domain.boundaries.values()) or i in domain.moving
    }:
        return values  # what is inside is not known yet
    unit = domain.to_unit(x.detach().to(params.device)).expand(batch, -1, -1)
    is_placed, at = ~unit.isnan().any(2), unit.nan_to_num(0.5)
    is_inside = ((at - 0.5).abs() <= 0.5 + SLACK).all(2) & domain.is_near(
        at, params.expand(batch, -1)
    )
    if (share := (is_inside & is_placed).sum() / is_placed.sum()) < _FEW_INSIDE:
        extent = ", ".join(
            f"{c} from {low:g} to {high:g}" for c, (low, high) in domain.bounds.items()
        )
        message = f"{share:.1%} of the readings are in the domain, which has {extent}. Are they in its units?"
        if not share:
            raise InputError(message)
        warn(message)
    return torch.where((is_inside | ~is_placed)[..., None].to(values.device), values, torch.nan)


def observe(
    pde: PDE,
    x: Any,
    readings: Any,
    params: Tensor,
    noise: Any = 0.0,
    outputs: Any = None,
    noise_model: str = NORMAL,
    may_be_volume: bool = False,
) -> Observation:
    """An observation from a user's arrays.

    One set of points, readings or parameters serves every case. With `may_be_volume`, and very many points,
    those outside the domain are left out.
    """
    names = _names(pde, readings, outputs)
    x = None if x is None else arrays.points(pde, x)
    if not transforming():
        arrays.check_parameters(pde, params)
    values = arrays.readings(names, readings, None if x is None else x.shape[1])
    if may_be_volume and x is not None and x.shape[1] >= _VOLUME and not transforming():
        values = _inside_only(pde, x, values, params)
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
