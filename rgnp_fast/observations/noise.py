"""What a user says of the readings' noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, suggest
from . import arrays

UNKNOWN = "unknown"
NORMAL, LOGNORMAL, STUDENT, CORRELATED = MODELS = "normal", "lognormal", "student", "correlated"


def checked_model(name: Any) -> str:
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(f"unknown noise_model {name!r:.40}.{suggest(name, MODELS)}")
    return name


def _is_unknown(value: Any) -> bool:
    if isinstance(value, str) and value != UNKNOWN:
        raise InputError(f'noise must be a standard deviation or "{UNKNOWN}", not {value!r:.40}')
    return isinstance(value, str)


def _per_reading(value: Any, names: Sequence[str], values: Tensor) -> Tensor:
    noise = arrays.readings(names, value, values.shape[1], "deviations of the noise")
    if len(noise) not in (1, len(values)):
        raise InputError(f"there are {len(values)} cases of readings, but {len(noise)} of noise")
    noise = torch.where(values.isnan(), 0, noise.to(values.device))
    if not (noise.isfinite() & (noise >= 0)).all():
        raise InputError("noise is a standard deviation: it must be finite and not negative")
    return noise


def deviations(value: Any, names: Sequence[str], values: Tensor) -> Tensor:
    """The noise as [F], or [B, N, F] if any is given per reading. NaN stands for unknown."""
    if _is_unknown(value):
        return values.new_full((len(names),), torch.nan)
    if isinstance(value, list | tuple) and any(isinstance(part, str) for part in value):
        if len(value) != len(names):
            raise InputError(f"noise must be one number, or one for each of {', '.join(names)}")
        value = dict(zip(names, value, strict=True))
    if isinstance(value, Mapping):
        for key in value:
            if key not in names:
                raise InputError(f"noise has no '{key}'.{suggest(key, names)}")
        columns = []
        for name, column in zip(names, values.split(1, 2), strict=True):
            if name not in value and not column.isnan().all():
                raise InputError(f"noise needs a value for {name}")
            columns.append(deviations(value.get(name, 1.0), [name], column))
        return torch.cat(torch.broadcast_tensors(*columns), -1)
    is_ragged = isinstance(value, list | tuple) and any(getattr(v, "ndim", 0) for v in value)
    if not is_ragged:
        value = arrays.tensor(value, "noise")
        is_a_column = len(names) == 1 and value.shape == values.shape[1:2] and len(value) > 1
        if value.ndim < 2 and not is_a_column:
            return arrays.deviations(value, names, "noise").to(values.device)
    return _per_reading(value, names, values)
