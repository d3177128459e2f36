"""Lets a residual that calls `torch.autograd.grad` read its derivatives from the kernel's jets."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..ops.torch_private import constant
from ..symbolic.jets import Layout, closure

WORKING_FORM = """Leave `derivatives` out. The residual then gets plain tensors, and takes a derivative so:
    u_x = torch.autograd.grad(u.sum(), x, create_graph=True)[0]
Or list them in `derivatives`, and read them from the `Jet` so:
    u_x = u.d(0)"""


@constant
@cache
def full_layout(dims: int, order: int) -> Layout:
    """Every derivative up to an order. Autograd asks for all of one order at once."""
    return closure(itertools.combinations_with_replacement(range(dims), order))


@cache
def _places(dims: int, order: int, highest: int) -> list[int]:
    """The stream of each entry in the tensor of the derivatives of an order."""
    plain = full_layout(dims, highest).plain
    return [plain[tuple(sorted(axes))] for axes in itertools.product(range(dims), repeat=order)]


class View:
    """Fields as a function of x [B, N, D], for autograd, until it is closed.

    Args:
        streams: their jet [S, B, N, F], in the full layout of `order`.
        deepen: gives that jet in another layout, should a higher order be asked for.
    """

    def __init__(
        self,
        x: Tensor,
        streams: Tensor,
        order: int,
        deepen: Callable[[Layout], Tensor],
        tracks: bool,
    ) -> None:
        self.x, self.streams, self.order, self.deepen = x, streams, order, deepen
        self.tracks, self.is_open = tracks, True

    def derivatives(self, order: int) -> Tensor:
        """[D^order, B, N, F], which autograd can differentiate along x once more."""
        dims = self.x.shape[2]
        if order > self.order:
            with torch.set_grad_enabled(self.tracks):
                self.streams, self.order = self.deepen(full_layout(dims, order)), order
        return _AlongX.apply(self.x, self.streams[_places(dims, order, self.order)], self, order)

    def close(self) -> None:
        """From here on, a gradient reaches x by way of the jets alone."""
        self.is_open = False
        del self.x, self.streams, self.deepen


class _AlongX(torch.autograd.Function):
    """Passes derivatives on as they are. Their own derivative along x is those of the next order."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, derivatives: Tensor, view: View, order: int) -> Tensor:
        ctx.view, ctx.order = view, order
        return derivatives.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.view.is_open:
            return None, grad, None, None
        if ctx.view.tracks and not torch.is_grad_enabled():
            raise ValueError(
                "a residual must give `create_graph=True` to every `torch.autograd.grad`, "
                "or the network learns nothing from that derivative"
            )
        higher = ctx.view.derivatives(ctx.order + 1).unflatten(0, (-1, len(grad)))
        return (higher * grad).sum((1, 4)).permute(1, 2, 0), grad, None, None
