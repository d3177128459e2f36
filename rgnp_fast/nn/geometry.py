"""What an emulator needs to know of its domain: the networks' inputs, and B and D."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ..ops.mlp_jet.reference import seed
from ..symbolic.jets import Layout
from .jets import jets_of

BoundaryFunction = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Geometry(Protocol):
    """Takes the place of an `Emulator`'s plain inputs and `boundary`. `fit` derives one from a problem.

    Points are [B, N, D], parameters [B, P], and jets [S, rows, B, N]. A jet has a stream for each
    of `layout.streams`, which is a sum of derivatives along x, given as pairs (axes, weight).

    Attributes:
        sizes: the number of inputs of each of the emulator's networks.
        members: the fields that each gives.
    """

    sizes: list[int]
    members: list[list[int]]

    def inputs(self, x: Tensor, params: Tensor, layout: Layout, dtype: torch.dtype) -> list[Tensor]:
        """The jet of each network's inputs."""

    def boundary(self, x: Tensor, params: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
        """The jets of B and of D, with a row for each field."""

    def anchors(self, x: Tensor, params: Tensor) -> list[tuple[int, Tensor, Tensor]]:
        """For each field that is known only up to a constant: its number, and points [B, N, D] at
        which it is to have values [B, N]."""


class PlainGeometry:
    """The network reads x and the parameters as they are; B and D come from a torch function."""

    def __init__(
        self, dims: int, parameters: int, fields: int, function: BoundaryFunction | None
    ) -> None:
        self.sizes, self.members = [dims + parameters], [list(range(fields))]
        self.function = function

    def inputs(self, x: Tensor, params: Tensor, layout: Layout, dtype: torch.dtype) -> list[Tensor]:
        joined = torch.cat([x, params[:, None].expand(-1, x.shape[1], -1)], -1)
        if joined.shape[-1] != self.sizes[0]:
            raise ValueError(
                f"expected {self.sizes[0]} coordinates and parameters, not {joined.shape[-1]}"
            )
        return [seed(joined.permute(2, 0, 1).to(dtype), layout)]

    def boundary(self, x: Tensor, params: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
        shape = len(layout), *x.shape[:2], len(self.members[0])
        b, d = jets_of(lambda at: self._b_and_d(at, params), x, layout)
        dtype = torch.promote_types(torch.promote_types(b.dtype, d.dtype), x.dtype)

        def by_field(jet: Tensor) -> Tensor:
            jet = jet.to(dtype).reshape(len(layout), *[1] * (4 - jet.ndim), *jet.shape[1:])
            return jet.expand(shape).permute(0, 3, 1, 2)

        return by_field(b), by_field(d)

    def _b_and_d(self, x: Tensor, params: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return (0.0, 1.0) if self.function is None else self.function(x, params)

    def anchors(self, x: Tensor, params: Tensor) -> list[tuple[int, Tensor, Tensor]]:
        return []
