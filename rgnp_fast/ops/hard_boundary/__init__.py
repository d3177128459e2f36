"""u = B + D N, with its derivatives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...symbolic.jets import Derivative, parse
from ..dispatch import Op, floating
from ..layouts import listing_of
from . import direct, reference

# It takes B [S, ...], D [S, ...], and N [S, ...] or [draws, S, ...].
op = Op("hard_boundary", reference.apply, parse)


def hard_boundary(
    b: Tensor,
    d: Tensor,
    n: Tensor,
    derivatives: Sequence[Derivative] = (),
    *,
    backend: str | None = None,
) -> Tensor:
    """u = B + D N and its derivatives, by the product rule.

    Args:
        b, d, n: [1 + len(derivatives), ...]: the value, then each derivative. They have the same
            number of axes, and those after the first broadcast.
        derivatives: as for `mlp_jet`. A higher derivative needs its lower ones listed too.

    Returns:
        u, stacked in the same way.
    """
    layout, is_compiling = listing_of(derivatives), torch.compiler.is_compiling()
    if not is_compiling and backend in (None, "native") and direct.suits(layout, b, d, n):
        return direct.apply(layout, b, d, n)
    b, d, n = floating(b=b, d=d, n=n)
    if not b.shape == d.shape == n.shape or n.shape[:1] != (len(layout.streams),):
        if any(t.ndim != n.ndim or t.shape[:1] != (len(layout),) for t in (b, d, n)):
            raise ValueError(
                f"b, d and n must be [{len(layout)}, ...] with equally many axes, "
                f"not {b.shape}, {d.shape} and {n.shape}"
            )
        b, d, n = torch.broadcast_tensors(b, d, n)
    return op(layout, backend, b, d, n)
