"""The distribution that both networks return."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..ops import lowrank_log_prob
from ..ops.backends import preferring

LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def sample_shape(count: int | Sequence[int]) -> tuple[int, ...]:
    return (count,) if isinstance(count, int) else tuple(count)


def standard_normal(
    shape: Sequence[int], like: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Draws with the precision and device of `like`, from a generator on any device."""
    source = generator.device if generator else like.device
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=source).to(like.device)


class Gaussian:
    """A batch of Gaussians with covariance diag(independent^2) + V V^T over all axes but the first.

    Attributes:
        mean, stddev, independent: [B, ...]
        factor: V, [B, ..., rank]
    """

    def __init__(
        self, mean: Tensor, independent: Tensor, factor: Tensor, backend: str | None = None
    ) -> None:
        self.mean, self.factor = mean, factor
        self.independent, self._backend = independent, backend

    def __repr__(self) -> str:
        return f"Gaussian(shape={list(self.mean.shape)}, rank={self.factor.shape[-1]})"

    @property
    def stddev(self) -> Tensor:
        if not self.factor.shape[-1]:
            return self.independent
        # The norm, unlike a square root, has a finite gradient where a condition makes it 0.
        return torch.cat([self.independent[..., None], self.factor], -1).norm(dim=-1)

    def sample(
        self, count: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws [*count, B, ...], through which gradients flow."""
        mean, count = self.mean, sample_shape(count)

        def normal(*shape: int) -> Tensor:
            return standard_normal((*count, *shape), mean, generator)

        latent = normal(len(mean), *[1] * (mean.ndim - 1), self.factor.shape[-1])
        return mean + self.independent * normal(*mean.shape) + (self.factor * latent).sum(-1)

    def log_prob(self, value: Tensor, noise: Tensor | float | None = None) -> Tensor:
        """The log-density [B]. With the deviation of an independent `noise`, NaN entries of `value`
        are left out.
        """
        mean, variance, factor = self.mean, self.independent.square(), self.factor
        value = torch.as_tensor(value).to(mean.device)
        noise = noise.to(mean.device) if isinstance(noise, Tensor) else noise
        unseen: Tensor | float = 0.0
        if noise is not None:
            missing = value.isnan()
            # A unit Gaussian at its own mean adds only a constant, which is taken off again.
            variance = torch.where(missing, 1, variance + noise**2)
            value, mean = value.masked_fill(missing, 0), mean.masked_fill(missing, 0)
            factor = factor.masked_fill(missing[..., None], 0)
            unseen = LOG_ROOT_2PI * missing.flatten(1).sum(1).to(mean.dtype)
        backend = preferring(self._backend, "lowrank_log_prob", mean)
        start = 1 - mean.ndim
        density = lowrank_log_prob(
            value.flatten(start),
            mean.flatten(1),
            factor.flatten(1, -2),
            variance.flatten(1),
            backend=backend,
        )
        return density if noise is None else density + unseen
