"""What predicts the readings from the unknowns: here the emulator, and in `solved.py` the solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from .evidence import Evidence


def by_differences(values: Callable[[Tensor], Tensor], z: Tensor, size: float) -> Tensor:
    """[K, 1 + Z, M]: a function's values at z [K, Z], and then its derivatives."""
    step = torch.where(z > 0, -size, size).double()  # towards the inside of the prior
    moved = torch.cat([z[:, None], z[:, None] + torch.diag_embed(step)], 1)
    found = values(moved.flatten(0, 1)).unflatten(0, (len(z), -1))
    return torch.cat([found[:, :1], (found[:, 1:] - found[:, :1]) / step[..., None]], 1)


class Forward(ABC):
    """Unknowns z are [K, Z], in standard coordinates."""

    step = 2e-3  # of a finite difference; float32 networks resolve it
    is_differentiable = True  # by torch

    @abstractmethod
    def values(self, z: Tensor) -> Tensor:
        """[K, M]; NaN where there is no solution."""

    @abstractmethod
    def error(self, z: Tensor) -> Tensor:
        """The expected size of their error at one z [Z], as [M]."""

    def with_slopes(self, z: Tensor) -> Tensor:
        """[K, 1 + Z, M]: the values, and then their derivatives."""
        return by_differences(self.values, z, self.step)


class Emulated(Forward):
    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.surrogate = evidence, evidence.surrogate

    def values(self, z: Tensor) -> Tensor:
        return self.evidence.read(z, self.surrogate.mean, self.surrogate.outputs.mean)

    def error(self, z: Tensor) -> Tensor:
        def of_fields(x: Tensor, params: Tensor) -> Tensor:
            return self.surrogate.field(x, params).stddev

        return self.evidence.read(z[None], of_fields, self.surrogate.outputs.stddev)[0]
