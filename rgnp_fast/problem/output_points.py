"""Checks that the points at which outputs read the fields are in the domain."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from torch import Tensor

from .quantities import Quantity
from .terms import AT_POINT


class Outside(NamedTuple):
    """An output's point that is not in the domain."""

    case: int
    reason: str


def _points(quantity: Quantity, params: Tensor, fixed: Mapping[int, Tensor]) -> Iterator[Tensor]:
    """Each [B, 1, D] at which it reads the fields, given the coordinates [B] that are fixed already."""
    domain, anywhere = quantity.domain, params.new_full((len(params), 1, quantity.domain.dims), 0.5)
    for place in quantity.terms:
        pins = {**fixed, **{a: params.new_tensor(at) for a, at in (place.pins if place else ())}}
        if domain.shaped_axes and set(domain.shaped_axes) <= set(pins):
            x = anywhere.clone()
            for axis, position in pins.items():
                x[:, 0, axis] = position
            yield x
    for (integral, place), inner in quantity.integrals.items():
        if integral.kind == AT_POINT:
            positions = domain.evaluate(integral.positions, anywhere, params)[..., 0]
            pins = {a: anywhere.new_tensor(at) for a, at in (place.pins if place else ())}
            moved = dict(zip(integral.axes, positions, strict=True))
            yield from _points(inner, params, {**fixed, **pins, **moved})


def point_outside(outputs: Mapping[str, Quantity], params: Tensor) -> Outside | None:
    """The first that is so in any of these cases [B, P]."""
    for name, quantity in outputs.items():
        domain = quantity.domain
        for x in _points(quantity, params, {}):
            if len(cases := (~domain.is_near(x, params)[:, 0]).nonzero()):
                case = int(cases[0])
                place = ", ".join(
                    domain.place_of(a, x[case, 0, a].item()) for a in domain.shaped_axes
                )
                whole = "domain" if domain.boundaries else "part"
                return Outside(
                    case, f"the output {name} is read at ({place}), which is outside the {whole}"
                )
    return None
