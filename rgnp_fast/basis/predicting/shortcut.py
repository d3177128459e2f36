"""An output that is one number, as a polynomial in the parameters. On a part its integral is far slower."""

import torch
from torch import Tensor

from ...forward.arrays import Arrays
from ...forward.polynomial import Coordinates, Polynomial, chebyshev_terms

# It may be off by the first share of the output's error bar, plus the second of its size.
_OF_ERROR, _OF_SIZE = 0.1, 1e-8


class Shortcut(Arrays):
    """It stands for the output within the box of parameters that it was fitted over."""

    low: Tensor  # [P]
    high: Tensor
    is_logarithmic: Tensor
    degrees: Tensor  # [T, P]
    coefficients: Tensor  # [T]
    centre: Tensor  # [P]; see `Coordinates`
    radius: Tensor

    @classmethod
    def fitted(cls, params: Tensor, mean: Tensor, stddev: Tensor) -> "Shortcut | None":
        """Through an output's values [B] at parameters [B, P]; None if no polynomial is close enough."""
        if not mean.isfinite().all():
            return None
        polynomial = Polynomial(params, mean[:, None], mean.new_ones(1))
        if (
            not polynomial.errors
            <= _OF_ERROR * stddev.square().mean().sqrt() + _OF_SIZE * mean.abs().max()
        ):
            return None
        _, is_logarithmic, centre, radius = polynomial.coordinates
        return cls(
            low=params.amin(0),
            high=params.amax(0),
            is_logarithmic=is_logarithmic,
            degrees=polynomial.degrees,
            coefficients=polynomial.coefficients[:, 0],
            centre=centre,
            radius=radius,
        )

    def covers(self, params: Tensor) -> Tensor:
        """[B]"""
        return ((params >= self.low) & (params <= self.high)).all(1)

    def forward(self, params: Tensor) -> Tensor:
        """[B]"""
        every = torch.arange(len(self.low), device=params.device)
        t = Coordinates(every, self.is_logarithmic, self.centre, self.radius)(params)
        return (chebyshev_terms(t, self.degrees) @ self.coefficients[:, None])[:, 0]
