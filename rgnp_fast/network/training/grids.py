"""Draws each step's parameters and points, as the setting `sampling` asks."""

import torch
from torch import Tensor

from ...errors import InputError
from ...forward.sampling import Grids, Sampler, towards_ends
from ...optim.schedule import WARM_UP
from ..network import Network
from .emphasis import Causal

_BOUNDARY_PULL = 0.7  # makes points about three times as dense at each face
_FIRST_HORIZON = 0.1  # the share of the time span that marching starts with
# Adaptive sampling draws from a pool of points, in proportion to their residuals.
_POOL_STEPS = 32  # between new pools
_POOL_GROWTH = 4  # its cases, and the points of each, beside a step's
_HEAVIEST = 20  # no point weighs more than this many average ones
# A draw is moved a little, or the network would fit the pool's few worst points and nothing else.
_POINT_JITTER, _PARAMETER_JITTER = 0.02, 0.15


class TrainingGrids:
    """The cases and points of each step."""

    def __init__(self, surrogate: Network, sampler: Sampler, marches: bool = True) -> None:
        self.marches = marches
        self.sampler, self.surrogate = sampler, surrogate
        self.settings, pde = self.surrogate.settings, self.surrogate.pde
        self.time = max(pde.time_choice.one_ended, default=None) if pde.time is None else pde.time
        if self.settings.march and self.time is None:
            raise InputError(
                "march needs a time: a coordinate named t, or one with initial conditions"
            )
        self.causal = Causal(self.surrogate)
        self.horizon = 1.0  # the share of the time span that is being trained
        self.pool: dict[str, Tensor] = {}  # part of a checkpoint

    def _fixed(self, batch: int, points: int) -> Tensor:
        dims = self.surrogate.dims
        side = max(1, round(points ** (1 / dims)))
        axis = (torch.arange(side, dtype=torch.float64, device=self.sampler.device) + 0.5) / side
        return torch.cartesian_prod(*[axis] * dims).view(1, -1, dims).repeat(batch, 1, 1)

    def _own(self, batch: int, points: int) -> Tensor:
        x = torch.as_tensor(self.settings.sampling(batch, points, self.sampler.on_host))
        if x.shape != (shape := (batch, points, self.surrogate.dims)):
            raise InputError(f"sampling must return points {list(shape)}, not {list(x.shape)}")
        x = self.surrogate.domain.to_unit(x.to(self.sampler.device))
        if x.is_cpu and not ((x > -1e-6) & (x < 1 + 1e-6)).all():
            raise InputError("sampling returned a point outside the domain")
        return x

    def _points(self, params: Tensor, points: int) -> Tensor:
        batch, kind = len(params), self.settings.sampling
        if kind == "fixed" or callable(kind):
            x = self._own(batch, points) if callable(kind) else self._fixed(batch, points)
        else:
            x = self.sampler.rand(batch, points, self.surrogate.dims)
            if kind == "boundary":
                x = towards_ends(x, _BOUNDARY_PULL)
        if self.horizon < 1:
            x[..., self.time] *= self.horizon
        return x if kind == "fixed" or callable(kind) else self.sampler.placed(x, params)

    def fresh(self, batch: int, points: int) -> Grids:
        params = self.sampler.parameters(batch, self.settings.extremes)
        return self.sampler.grids(params, lambda: self._points(params, points))

    @torch.no_grad()
    def _fill_pool(self) -> None:
        s = self.settings
        x, params, inside = self.fresh(_POOL_GROWTH * s.batch, _POOL_GROWTH * s.points)
        residual = self.surrogate.residual(x, params)
        residual = residual * self.causal(x, params) if self.causal.rate else residual
        size = residual.square().sum(0).sqrt().nan_to_num(0, 0, 0) + 1e-100
        size = size if inside is None else size * inside + 1e-200
        self.pool = {"x": x, "params": params, "size": size.minimum(_HEAVIEST * size.mean())}

    def _choose(self, weights: Tensor, count: int) -> Tensor:
        cumulative = weights.cumsum(-1)
        at = self.sampler.rand(*weights.shape[:-1], count) * cumulative[..., -1:]
        return torch.searchsorted(cumulative, at).clamp(max=weights.shape[-1] - 1)

    def _adapted(self, grids: Grids) -> Grids:
        """The same grids, with half of the cases, and their points, near where the residual was
        recently large.
        """
        half, priors, rand = (len(grids.x) + 1) // 2, self.surrogate.priors, self.sampler.rand
        cases = self._choose(self.pool["size"].mean(1), half)
        points = self._choose(self.pool["size"][cases], self.settings.points)
        x, z = self.pool["x"][cases[:, None], points], priors.standard(self.pool["params"][cases])
        x = x + _POINT_JITTER * (2 * rand(*x.shape) - 1)
        z = z + _PARAMETER_JITTER * (2 * rand(*z.shape) - 1)
        grids.x[:half] = 1 - (1 - x.abs()).abs()  # mirrored back into the box
        grids.params[:half] = priors.physical(priors.reflected(z))
        if grids.inside is None:
            return grids
        return grids._replace(inside=self.surrogate.domain.contains(grids.x, grids.params))

    def at(self, step: int) -> Grids:
        s = self.settings
        if s.march and self.marches:
            marched = step / max(s.march * s.steps, WARM_UP)
            self.horizon = min(1.0, _FIRST_HORIZON + (1 - _FIRST_HORIZON) * marched)
        grids = self.fresh(s.batch, s.points)
        if s.sampling != "adaptive":
            return grids
        if not self.pool or step % _POOL_STEPS == 0:
            self._fill_pool()
        return self._adapted(grids)
