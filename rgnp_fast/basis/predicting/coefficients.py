"""How the modes' coefficients, and the mesh's positions, follow from the parameters [B, P]."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...forward.arrays import Array, Arrays, under
from .kriging import Kriging


class Coefficients(NamedTuple):
    """Those of the modes in some cases."""

    values: Tensor  # [B, K, R]
    indicator: Tensor  # [B]: a measure of their relative error; infinite if there are none


class Interpolated(Arrays):
    """Coefficients that are linear in some parameters, and interpolated over the others.

    What is interpolated is divided by exp(growth . z), so that small solutions are as accurate as large ones.
    """

    nonlinear: Tensor  # which coordinates of a `Lifting` are interpolated over
    linear: Tensor  # the numbers of the linear parameters
    origin: Tensor  # the values from which the linear parameters are measured
    unit: Tensor  # the units in which they are measured
    growth: Tensor

    def __init__(self, kriging: Kriging, time_modes: int, **arrays: Array) -> None:
        super().__init__(**arrays)
        self.kriging, self.time_modes = kriging, time_modes

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor], prefix: str, time_modes: int) -> "Interpolated":
        """The one that was stored under this prefix."""
        return cls(
            Kriging.restore(tensors, f"{prefix}.kriging"), time_modes, **under(tensors, prefix)
        )

    @property
    def cost(self) -> float:
        """Multiplications for one case."""
        return float(self.kriging.weights.numel() + self.kriging.whitening.numel())

    @property
    def cases(self) -> int:
        return len(self.kriging.cases)

    def forward(
        self, params: Tensor, standard: Tensor, with_indicator: bool = True
    ) -> Coefficients:
        z = standard[:, self.nonlinear]
        shares = torch.nn.functional.pad(
            (params[:, self.linear] - self.origin) / self.unit, (1, 0), value=1
        )
        parts = self.kriging(z).unflatten(1, (shares.shape[1], -1))
        values = (shares[:, None] @ parts)[:, 0] * (z @ self.growth).exp()[:, None]
        indicator = (
            self.kriging.expected_error(z.detach()) if with_indicator else z.new_zeros(len(z))
        )
        return Coefficients(values.unflatten(1, (self.time_modes, -1)), indicator)


class Motion(Arrays):
    """The positions of a mesh that follows a shape: affine in its parameters, and a remainder.

    So a shape that moves in proportion to them is followed exactly.
    """

    moving: Tensor  # the numbers of the parameters that move it
    affine: Tensor  # [1 + moving, G]

    def __init__(self, remainder: Kriging, **arrays: Array) -> None:
        super().__init__(**arrays)
        self.remainder = remainder

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor], prefix: str) -> "Motion":
        """The one that was stored under this prefix."""
        return cls(Kriging.restore(tensors, f"{prefix}.remainder"), **under(tensors, prefix))

    def forward(self, params: Tensor, standard: Tensor) -> Tensor:
        trend = torch.addmm(self.affine[0], params[:, self.moving], self.affine[1:])
        return trend + self.remainder(standard[:, self.moving])
