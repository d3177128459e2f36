"""What the projection's back ends share. Each maps (v, x, lengthscale, *axes[, mask]) to
[B, nodes, C]."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

KERNELS = ("rbf", "matern12", "matern32", "matern52")


class Config(NamedTuple):
    """What a call of `nw_project` fixes, beside its tensors."""

    kernel: str
    eps: float

    @property
    def key(self) -> str:
        return f"{self.kernel} {self.eps}"

    @property
    def shifted(self) -> bool:
        """Is eps too small to hide underflow? Then weights are relative to the nearest point's."""
        return self.eps < 1e-20

    @staticmethod
    def parse(key: str) -> "Config":
        kernel, eps = key.split()
        return Config(kernel, float(eps))


def lattice_and_mask(inputs: Sequence[Tensor]) -> tuple[Sequence[Tensor], Tensor | None]:
    end = 3 + inputs[1].shape[2]
    return inputs[3:end], inputs[end] if len(inputs) > end else None
