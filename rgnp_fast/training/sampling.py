"""Draws each step's parameters and grids."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._errors import InputError
from .._inputs import box
from .._surrogate import Surrogate
from ..physics.advice import time_axis
from .optimiser import WARM_UP

_POOL_STEPS = 32  # between searches for large residuals


def _towards_ends(u: Tensor, share: float) -> Tensor:
    """Moves uniform numbers this share of the way to Chebyshev's density."""
    return u.lerp((u * (math.pi / 2)).sin().square(), share)


class Grids(NamedTuple):
    x: Tensor  # [B, N, D], in unit coordinates
    params: Tensor  # [B, P]
    valid: Tensor | None  # [B, N]: False for a point left inside a cut


class Sampler:
    def __init__(self, surrogate: Surrogate, generator: torch.Generator) -> None:
        self.surrogate, self.settings, self.generator = surrogate, surrogate.settings, generator
        self.time = time_axis(surrogate.problem)
        if self.settings.march and self.time is None:
            raise InputError(
                "march needs a time: a coordinate named t, or one with initial conditions"
            )
        self.horizon = 1.0
        self.pool: dict[str, Tensor] = {}
        self.low, self.length = box(surrogate.problem, surrogate.device)

    def rand(self, *shape: int) -> Tensor:
        return torch.rand(
            shape, generator=self.generator, dtype=torch.float64, device=self.surrogate.device
        )

    def parameters(self, batch: int, extremes: float = 0.0) -> Tensor:
        """With `extremes`, they are denser towards the ends of bounded priors."""
        priors = self.surrogate.priors
        u = self.rand(batch, len(priors))
        if extremes:
            u = torch.where(priors.bounded, _towards_ends(u, extremes), u)
        return priors.physical(priors.from_uniform(u))

    def _fixed(self, batch: int, points: int) -> Tensor:
        dims = self.surrogate.dims
        side = max(1, round(points ** (1 / dims)))
        axis = (torch.arange(side, dtype=torch.float64, device=self.surrogate.device) + 0.5) / side
        return torch.cartesian_prod(*[axis] * dims).view(1, -1, dims).repeat(batch, 1, 1)

    def _own(self, batch: int, points: int) -> Tensor:
        x = torch.as_tensor(self.settings.sampling(batch, points, self.generator)).to(self.low)
        if x.shape != (batch, points, len(self.low)):
            raise InputError(
                f"sampling must return points {[batch, points, len(self.low)]}, not {list(x.shape)}"
            )
        x = (x - self.low) / self.length
        if x.is_cpu and not ((x > -1e-6) & (x < 1 + 1e-6)).all():
            raise InputError("sampling returned a point outside the domain")
        return x

    def _points(self, batch: int, points: int) -> Tensor:
        kind = self.settings.sampling
        if kind == "fixed" or callable(kind):
            x = self._own(batch, points) if callable(kind) else self._fixed(batch, points)
        else:
            x = self.rand(batch, points, self.surrogate.dims)
            if kind == "boundary":
                x = _towards_ends(x, 0.7)
        if self.horizon < 1:
            x[..., self.time] *= self.horizon
        return x

    def half_near_faces(self, points: int) -> Tensor:
        x = self.rand(1, points, self.surrogate.dims)
        x[:, ::2] = _towards_ends(x[:, ::2], 1.0)
        return x

    def _grids(self, params: Tensor, draw: Callable[[], Tensor]) -> Grids:
        x, valid = self.surrogate.system.region.interior(draw, params)
        return Grids(x, params, valid)

    def fresh(self, batch: int, points: int) -> Grids:
        params = self.parameters(batch, self.settings.extremes)
        return self._grids(params, lambda: self._points(batch, points))

    def uniform(self, batch: int, points: int) -> Grids:
        dims = self.surrogate.dims
        return self._grids(self.parameters(batch), lambda: self.rand(batch, points, dims))

    @torch.no_grad()
    def _search(self) -> None:
        x, params, valid = self.fresh(4 * self.settings.batch, 4 * self.settings.points)
        size = (
            self.surrogate.residual(x, params).square().sum(0).sqrt().nan_to_num(0, 0, 0) + 1e-100
        )
        size = size if valid is None else size * valid + 1e-200
        self.pool = {
            "x": x,
            "params": params,
            "size": size.minimum(20 * size.mean()),
        }

    def _choose(self, weights: Tensor, count: int) -> Tensor:
        cumulative = weights.cumsum(-1)
        at = self.rand(*weights.shape[:-1], count) * cumulative[..., -1:]
        return torch.searchsorted(cumulative, at).clamp(max=weights.shape[-1] - 1)

    def physics(self, step: int) -> Grids:
        s = self.settings
        self.horizon = (
            min(1.0, 0.1 + 0.9 * step / max(s.march * s.steps, WARM_UP)) if s.march else 1.0
        )
        grids = self.fresh(s.batch, s.points)
        if s.sampling != "adaptive":
            return grids
        # Half of the cases, and their points, are drawn near where the residual was recently large.
        if not self.pool or step % _POOL_STEPS == 0:
            self._search()
        half, priors = (s.batch + 1) // 2, self.surrogate.priors
        cases = self._choose(self.pool["size"].mean(1), half)
        x = self.pool["x"][cases[:, None], self._choose(self.pool["size"][cases], s.points)]
        z = priors.standard(self.pool["params"][cases])
        # Moved a little, or the network would fit the pool's few worst points and nothing else.
        x, z = x + 0.02 * (2 * self.rand(*x.shape) - 1), z + 0.15 * (2 * self.rand(*z.shape) - 1)
        grids.x[:half] = 1 - (1 - x.abs()).abs()
        grids.params[:half] = priors.physical(priors.reflected(z))
        if grids.valid is None:
            return grids
        return grids._replace(
            valid=self.surrogate.system.region.outside_cuts(grids.x, grids.params)
        )
