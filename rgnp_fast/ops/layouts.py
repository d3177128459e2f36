"""From derivatives as users name them to a jet's layout, in a form that `torch.compile` follows."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from ..symbolic.jets import Axes, Derivative, Layout, as_stream, closure, listed, remembered
from .torch_private import constant

_closure, _listed = remembered(closure), remembered(listed)


@constant
def closure_of(derivatives: Sequence[Derivative]) -> Layout:
    """The value, these derivatives, and the lower ones that they depend on."""
    return _closure(derivatives)


@constant
def listing_of(derivatives: Sequence[Derivative]) -> Layout:
    """The value, then exactly these derivatives."""
    return _listed(derivatives)


@constant
def place_of(layout: Layout, derivative: Any) -> int:
    """The stream that holds a derivative."""
    if not isinstance(derivative, Mapping) and tuple(derivative) in layout.plain:
        return layout.plain[tuple(derivative)]
    if (stream := as_stream(derivative)) not in layout.streams:
        raise ValueError(f"the derivative {derivative} was not computed; add it to `derivatives`")
    return layout.streams.index(stream)


@constant
def chain_terms(layout: Layout) -> dict[tuple[int, Axes], float]:
    """`Layout.chain_terms`, which the compiler could not compute."""
    return layout.chain_terms


@constant
def product_terms(layout: Layout) -> dict[tuple[int, int, int], float]:
    """Likewise, `Layout.product_terms`."""
    return layout.product_terms


@constant
@cache
def check_axes(layout: Layout, inputs: int) -> None:
    for axes in (axes for stream in layout.streams for axes, _ in stream):
        if not all(0 <= axis < inputs for axis in axes):
            raise ValueError(f"derivative {axes} names an axis outside 0 to {inputs - 1}")
