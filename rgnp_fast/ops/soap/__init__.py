"""One clipped Adam or SOAP update of many matrices. Private to the package."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

LARGEST_SIDE = 320  # a longer side is not rotated: its eigenvectors would cost more than they save


class Update(NamedTuple):
    """The numbers of one step."""

    rate: float
    beta1: float  # the memory of the gradient's mean
    beta2: float  # the memory of its square
    lead: float  # the latest gradient's share of a move, beside the mean's
    step: int  # from 1
    clip: float  # the greatest length of the whole gradient
    refresh: bool  # whether the eigenvectors are then renewed


@dataclass
class State:
    """A parameter as a matrix, with its moments in the basis of the gradient's eigenvectors.

    `gram` and `basis` have an entry for the rows and one for the columns. None means no rotation.
    """

    value: Tensor
    mean: Tensor
    square: Tensor
    gram: list[Tensor | None] = field(default_factory=lambda: [None, None])
    basis: list[Tensor | None] = field(default_factory=lambda: [None, None])

    @staticmethod
    def fresh(value: Tensor, largest_side: int) -> "State":
        state = State(value, torch.zeros_like(value), torch.zeros_like(value))
        for side, size in enumerate(value.shape):
            if 1 < size <= largest_side:
                state.gram[side] = value.new_zeros(size, size)
                state.basis[side] = torch.diag(value.new_ones(size))
        return state

    @staticmethod
    def of(value: Tensor, moments: dict[str, Any]) -> "State":
        """From what `moments` gave, moved to the value's precision and device."""
        moved = {n: m.to(value).contiguous() for n, m in moments.items() if isinstance(m, Tensor)}
        if moved["mean"].shape != value.shape:
            raise ValueError(
                f"the optimiser's state is for a weight of {list(moved['mean'].shape)}, "
                f"not {list(value.shape)}"
            )
        sides = ([moved.get(f"{name}{side}") for side in (0, 1)] for name in ("gram", "basis"))
        return State(value, moved["mean"], moved["square"], *sides)

    def moments(self) -> dict[str, Tensor]:
        """All but the value, by name."""
        names = "mean", "square", "gram0", "gram1", "basis0", "basis1"
        tensors = self.mean, self.square, *self.gram, *self.basis
        return {n: t for n, t in zip(names, tensors, strict=True) if t is not None}
