"""A cheap prediction, plus its difference from the solver, interpolated between a few solved points."""

import math

import torch
from torch import Tensor

from .sensor_model import SensorModel

# The interpolant is a Gaussian process over a posterior's own deviations. With so long a lengthscale
# it is nearly a polynomial across the posterior, while points solved far away have no say there.
_LENGTHSCALE = 20.0  # times the distance of a typical draw from the mode
_NUGGET = 1e-9
_STEP = 1e-4  # of a finite difference, as a share of the lengthscale


class Interpolant:
    """A smooth function through values [n, M] at points z [n, Z].

    Args:
        root: [Z, Z], a Cholesky factor of the posterior's precision.
        centre: the index of the point whose value holds far from them all.
    """

    def __init__(self, z: Tensor, values: Tensor, root: Tensor, centre: int) -> None:
        self._origin, self._level = z[centre], values[centre]
        self._metric = root / (_LENGTHSCALE * math.sqrt(z.shape[1]))
        self._points = (z - self._origin) @ self._metric
        matrix = self._kernel(z) + _NUGGET * torch.eye(len(z)).to(z)
        self._weights = torch.linalg.solve(matrix, values - self._level)

    def _kernel(self, z: Tensor) -> Tensor:
        """Matern 5/2."""
        u = (z - self._origin) @ self._metric
        squares = u.square().sum(1)[:, None] + self._points.square().sum(1) - 2 * u @ self._points.T
        r = (5 * squares.clamp(min=1e-30)).sqrt()
        return (1 + r + r * r / 3) * (-r).exp()

    def __call__(self, z: Tensor) -> Tensor:
        return self._level + self._kernel(z) @ self._weights

    def with_slopes(self, z: Tensor) -> Tensor:
        steps = _STEP / self._metric.norm(dim=1)
        moved = torch.cat([z[:, None], z[:, None] + steps.diag()], 1)
        nearby = self(moved.flatten(0, 1)).unflatten(0, (len(z), -1))
        return torch.cat([nearby[:, :1], (nearby[:, 1:] - nearby[:, :1]) / steps[:, None]], 1)


class Tangent(SensorModel):
    """The solver's linearisation at the nearest of some points, in place of an emulator."""

    def __init__(self, solves: SensorModel, centres: Tensor) -> None:
        self.centres, self.linearisations = centres, solves.with_slopes(centres).nan_to_num()
        self._error = solves.error(centres[0])

    def with_slopes(self, z: Tensor) -> Tensor:
        nearest = self.linearisations[torch.cdist(z, self.centres).argmin(1)]
        nearest[:, 0] = self.values(z)
        return nearest

    def values(self, z: Tensor) -> Tensor:
        nearest, values = torch.cdist(z, self.centres).argmin(1), z.new_zeros(len(z), 1)
        for k, (centre, rows) in enumerate(zip(self.centres, self.linearisations, strict=True)):
            values = torch.where((nearest == k)[:, None], rows[0] + (z - centre) @ rows[1:], values)
        return values

    def error(self, z: Tensor) -> Tensor:
        return self._error


class Corrected(SensorModel):
    """A cheap model of the readings, plus its interpolated difference from the solver."""

    def __init__(self, base: SensorModel, difference: Interpolant, error: Tensor) -> None:
        self.base, self.difference, self._error = base, difference, error

    def values(self, z: Tensor) -> Tensor:
        return self.base.values(z) + self.difference(z)

    def with_slopes(self, z: Tensor) -> Tensor:
        return self.base.with_slopes(z) + self.difference.with_slopes(z)

    def error(self, z: Tensor) -> Tensor:
        return self._error
