"""What an emulator needs to know of its domain: the networks' inputs, and B and D."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ..ops.mlp_jet.reference import seed
from ..symbolic.jets import Axes, Layout

BoundaryFunction = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Geometry(Protocol):
    """Points are [B, N, D], parameters [B, P], and jets [S, rows, B, N]."""

    sizes: list[int]  # of each network's input
    members: list[list[int]]  # each network's fields

    def inputs(
        self, x: Tensor, params: Tensor, layout: Layout, dtype: torch.dtype
    ) -> list[Tensor]: ...

    def boundary(self, x: Tensor, params: Tensor, layout: Layout) -> tuple[Tensor, Tensor]: ...

    def anchors(self, x: Tensor, params: Tensor) -> list[tuple[int, Tensor, Tensor]]: ...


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
        shape = *x.shape[:2], len(self.members[0])

        def values(x: Tensor) -> Tensor:
            pair = self.function(x, params) if self.function else (0.0, 1.0)
            return torch.stack([part + x.new_zeros(shape) for part in pair])

        def differentiate(axes: Axes, x: Tensor) -> Tensor:
            if not axes:
                return values(x)
            direction = torch.zeros_like(x)
            direction[..., axes[0]] = 1
            return torch.func.jvp(lambda y: differentiate(axes[1:], y), (x,), (direction,))[1]

        streams = [
            torch.stack([w * differentiate(axes, x.contiguous()) for axes, w in stream]).sum(0)
            for stream in layout.streams
        ]
        b, d = torch.stack(streams, 1).permute(0, 1, 4, 2, 3)
        return b, d

    def anchors(self, x: Tensor, params: Tensor) -> list[tuple[int, Tensor, Tensor]]:
        return []
