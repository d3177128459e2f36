"""`Data`: measured or solved cases, as users give them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from .arrays import tensor


@dataclass
class Data:
    """Measured or solved cases. The arrays are shaped as for `predict` and `infer`; `x` and
    `readings` may also be lists with one array per case, of different lengths.

    Args:
        outputs: the names of the readings' columns, fields or outputs, if they are not the fields.
        observe: for indirect readings [B, M], a differentiable `(field) -> [B, M]`. See docs/data.md.
        unknown_noise, known_noise, x_noise: the standard deviation with which each parameter or
            coordinate was recorded: one number, or one for each.
    """

    x: Any
    readings: Any
    unknown: Any = None
    known: Any = None
    _: KW_ONLY
    observe: Callable[[Any], Tensor] | None = None
    unknown_noise: Any = 0.0
    known_noise: Any = 0.0
    x_noise: Any = 0.0
    outputs: Sequence[str] | None = None


def as_data(data: Any) -> Data:
    """A `Data`, from itself, its arguments as a dict or a tuple, or a list of dicts with one case each."""
    keys = ("x", "readings", "unknown", "known")
    if isinstance(data, list) and data and all(isinstance(case, Mapping) for case in data):

        def gathered(values: list[Any]) -> Any:
            if isinstance(values[0], Mapping):
                return {name: [v.get(name) for v in values] for name in values[0]}
            if values[0] is None:
                return None
            return [torch.atleast_1d(tensor(v, "data")) for v in values]

        data = {key: gathered([case.get(key) for case in data]) for key in data[0]}
    try:
        if isinstance(data, Mapping | tuple):
            return Data(**data) if isinstance(data, Mapping) else Data(*data)
    except TypeError as error:
        raise InputError(f"data must have {', '.join(keys)}: {error}") from None
    if not isinstance(data, Data):
        raise InputError(f"data must be a table's path, a Data, or a dict with {', '.join(keys)}")
    return data
