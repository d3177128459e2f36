"""The sizes at which a race is run."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, suggest
from ...ops.mlp_jet.config import ACTIVATIONS
from ...ops.nw_project.config import KERNELS

_WORDS = {"kernel": KERNELS, "activation": ACTIVATIONS}
_RANGES = {"dims": (1, 4), "rank": (0, 64), "depth": (1, 32), "parameters": (1, 1000)}
_MOST = 10**9


@dataclass(frozen=True)
class Size:
    """The defaults are near the paper's Burgers problem.

    Attributes:
        lattice: its nodes along every axis, or along each.
        shortest: the least lengthscale. The others are evenly spaced in their logarithm, up to 1.
        laplacian: how many of the axes have a second derivative. None is all.
    """

    batch: int = 25
    points: int = 225
    dims: int = 2
    channels: int = 20
    lattice: tuple[int, ...] = (10,)
    kernel: str = "rbf"
    shortest: float = 1e-3
    fields: int = 1
    parameters: int = 3
    rank: int = 2
    width: int = 64
    depth: int = 4
    activation: str = "silu"
    laplacian: int | None = None

    @property
    def nodes(self) -> tuple[int, ...]:
        return self.lattice * self.dims if len(self.lattice) == 1 else self.lattice

    @property
    def second_axes(self) -> list[int]:
        return list(range(self.laplacian or self.dims))

    @staticmethod
    def parse(text: str) -> "Size":
        """From text such as batch=3,points=700,lattice=17x9."""
        values: dict[str, Any] = {}
        for item in filter(None, map(str.strip, text.split(","))):
            name, equals, value = (part.strip() for part in item.partition("="))
            names = [field.name for field in dataclasses.fields(Size)]
            if name not in names:
                raise InputError(f"--size: unknown size {name!r:.40}.{suggest(name, names)}")
            if not equals or name in values:
                raise InputError(f"--size: give {name} once, as {name}=VALUE")
            values[name] = _value(name, value)
        if len(values.get("lattice", ())) > 1:
            values.setdefault("dims", len(values["lattice"]))
        size = Size(**values)
        if len(size.nodes) != size.dims or size.dims > _RANGES["dims"][1]:
            raise InputError("--size: lattice takes one count, or one for each of 1 to 4 dims")
        if len(size.second_axes) > size.dims:
            raise InputError(f"--size: laplacian can be at most dims, which is {size.dims}")
        return size


def _value(name: str, text: str) -> Any:
    if name in _WORDS:
        if text not in _WORDS[name]:
            raise InputError(
                f"--size: {name} must be one of {', '.join(_WORDS[name])}, not {text!r:.40}"
            )
        return text
    if name == "lattice":
        return tuple(_whole(name, part) for part in text.split("x"))
    if name != "shortest":
        return _whole(name, text)
    if not 1e-9 <= _number(text) <= 1:
        raise InputError(f"--size: shortest must be a number from 1e-9 to 1, not {text!r:.40}")
    return _number(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _whole(name: str, text: str) -> int:
    number, (least, most) = _number(text), _RANGES.get(name, (1, _MOST))
    if not (least <= number <= most and number.is_integer()):
        raise InputError(
            f"--size: {name} must be a whole number from {least} to {most:,}, not {text!r:.40}"
        )
    return int(number)
