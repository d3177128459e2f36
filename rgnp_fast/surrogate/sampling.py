"""Random cases from the prior, with random points in the domain."""

import hashlib
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .surrogate import Surrogate


class Grids(NamedTuple):
    """Cases, each with its own points."""

    x: Tensor  # [B, N, D], in unit coordinates
    params: Tensor  # [B, P]
    inside: Tensor | None  # [B, N]: False for a point left in a cut; None if there are no cuts


def towards_ends(u: Tensor, share: float) -> Tensor:
    """Moves uniform numbers this share of the way to Chebyshev's density."""
    return u.lerp((u * (math.pi / 2)).sin().square(), share)


class Sampler:
    def __init__(self, surrogate: Surrogate, seed: int = 0) -> None:
        self.surrogate, self.device = surrogate, surrogate.device
        self.generator = torch.Generator("cpu" if self.device.type == "meta" else self.device)
        # For a user's function, whose tensors are on the CPU unless it asks otherwise.
        self.on_host = self.generator if self.device.type == "cpu" else torch.Generator()
        self._seed(seed)

    def _seed(self, seed: int) -> None:
        self.generator.manual_seed(seed)
        if self.on_host is not self.generator:
            self.on_host.manual_seed(seed)

    def start(self, step: int) -> None:
        """Every step seeds its own draws, so a resumed run repeats an uninterrupted one exactly."""
        text = f"{self.surrogate.settings.seed} {step}".encode()
        self._seed(int.from_bytes(hashlib.blake2b(text, digest_size=7).digest()))

    def rand(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.device)

    def randn(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=dtype, device=self.device)

    def parameters(self, batch: int, extremes: float = 0.0) -> Tensor:
        """With `extremes`, they are denser towards the ends of bounded priors."""
        priors = self.surrogate.priors
        u = self.rand(batch, len(priors))
        if extremes:
            u = torch.where(priors.bounded, towards_ends(u, extremes), u)
        return priors.physical(priors.from_uniform(u))

    def grids(self, params: Tensor, draw: Callable[[], Tensor]) -> Grids:
        """With points from `draw`, outside the cuts."""
        if not self.surrogate.domain.cuts:
            return Grids(draw(), params, None)
        points = self.surrogate.domain.sample(draw, params)
        return Grids(points.x, params, points.inside)

    def uniform(self, batch: int, points: int) -> Grids:
        dims = self.surrogate.dims
        return self.grids(self.parameters(batch), lambda: self.rand(batch, points, dims))

    def placed(self, x: Tensor, params: Tensor) -> Tensor:
        """Uniform points, with some moved into layers and towards singular points."""
        return self.surrogate.system.place(x, params, self.generator)

    def focused(self, batch: int, points: int) -> Grids:
        params, dims = self.parameters(batch), self.surrogate.dims
        return self.grids(params, lambda: self.placed(self.rand(batch, points, dims), params))
