"""Random cases from the prior, with random points in the domain."""

import hashlib
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .model import ForwardModel


class Grids(NamedTuple):
    """Cases, each with its own points."""

    x: Tensor  # [B, N, D], in unit coordinates
    params: Tensor  # [B, P]
    inside: Tensor | None  # [B, N]: False for a point that does not count; None if they all do


def towards_ends(u: Tensor, share: float) -> Tensor:
    """Moves uniform numbers this share of the way to Chebyshev's density."""
    return u.lerp((u * (math.pi / 2)).sin().square(), share)


class Sampler:
    """A stream of random cases and points for a model, on its device."""

    def __init__(self, model: ForwardModel, seed: int = 0) -> None:
        self.model, self.device, self.seed = model, model.device, seed
        self.generator = torch.Generator("cpu" if self.device.type == "meta" else self.device)
        # For a user's function, whose tensors are on the CPU unless it asks otherwise.
        self.on_host = self.generator if self.device.type == "cpu" else torch.Generator()
        self._seed(seed)

    def _seed(self, seed: int) -> None:
        self.generator.manual_seed(seed)
        if self.on_host is not self.generator:
            self.on_host.manual_seed(seed)

    def start(self, step: int) -> None:
        """Seeds one step's draws, so that a resumed run repeats an uninterrupted one exactly."""
        text = f"{self.seed} {step}".encode()
        self._seed(int.from_bytes(hashlib.blake2b(text, digest_size=7).digest()))

    def rand(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.device)

    def randn(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=dtype, device=self.device)

    def parameters(self, batch: int, extremes: float = 0.0) -> Tensor:
        """Draws from the prior. With `extremes`, they are denser towards the ends of bounded ones."""
        priors = self.model.priors
        u = self.rand(batch, len(priors))
        if extremes:
            u = torch.where(priors.bounded, towards_ends(u, extremes), u)
        return priors.physical(priors.from_uniform(u))

    def grids(self, params: Tensor, draw: Callable[[], Tensor]) -> Grids:
        """These cases, with points in the domain that come from `draw`."""
        x, inside = self.model.domain.sample(draw, params)
        return Grids(x, params, inside)

    def placed(self, x: Tensor, params: Tensor) -> Tensor:
        """Uniform points, with some moved into layers and towards singular points."""
        return self.model.system.place(x, params, self.generator)

    def cases(self, batch: int, points: int, focused: float = 0.0) -> Grids:
        """Fresh cases with uniform points. The share `focused` of them have theirs `placed`."""
        params, count = self.parameters(batch), int(focused * batch)

        def draw() -> Tensor:
            even = self.rand(batch, points, self.model.dims)
            if not count or not self.model.ansatz.placement:
                return even
            return torch.cat([self.placed(even, params)[:count], even[count:]])

        return self.grids(params, draw)
