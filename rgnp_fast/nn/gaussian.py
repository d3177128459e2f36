"""The distribution that both networks return."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    constraints,
    kl_divergence,
    register_kl,
)

from ..ops import lowrank_log_prob
from ..ops.backends import preferring
from .pyro_support import ForPyro

LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def shape_of_draws(count: int | Sequence[int]) -> tuple[int, ...]:
    return (count,) if isinstance(count, int) else tuple(count)


def standard_normal(
    shape: Sequence[int], like: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Draws with the precision and device of `like`, from a generator on any device."""
    source = generator.device if generator else like.device
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=source).to(like.device)


class Gaussian(ForPyro):
    """A batch of Gaussians with covariance diag(independent^2) + V V^T over all axes but the first.

    It is a `torch.distributions.Distribution`, and serves as one of Pyro's too. `kl_divergence`
    takes it with another, or with any of torch's normal distributions.

    Args:
        batch_axes: how many first axes count separate Gaussians.

    Attributes:
        mean, stddev, variance, independent: [B, ...]
        factor: V, [B, ..., rank]
    """

    arg_constraints: Any = {}
    has_rsample = True
    mean: Any = None  # a plain attribute here, where torch's class has a property

    def __init__(
        self,
        mean: Tensor,
        independent: Tensor,
        factor: Tensor,
        backend: str | None = None,
        *,
        batch_axes: int = 1,
    ) -> None:
        self.mean, self.factor = mean, factor
        self.independent, self._backend = independent, backend
        super().__init__(mean.shape[:batch_axes], mean.shape[batch_axes:], validate_args=False)

    def __repr__(self) -> str:
        return f"Gaussian(shape={list(self.mean.shape)}, rank={self.factor.shape[-1]})"

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def variance(self) -> Tensor:
        return self.independent.square() + self.factor.square().sum(-1)

    @property
    def stddev(self) -> Tensor:
        if not self.factor.shape[-1]:
            return self.independent
        # The norm, unlike a square root, has a finite gradient where a condition makes it 0.
        return torch.cat([self.independent[..., None], self.factor], -1).norm(dim=-1)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Gaussian":
        if tuple(batch_shape) == self.batch_shape:
            return self
        shape = *batch_shape, *self.event_shape
        parts = self.mean.expand(shape), self.independent.expand(shape)
        factor = self.factor.expand(*shape, -1)
        return Gaussian(*parts, factor, self._backend, batch_axes=len(batch_shape))

    def _draws(self, count: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        def normal(*shape: int) -> Tensor:
            return standard_normal((*count, *shape), self.mean, generator)

        latent = normal(*self.batch_shape, *[1] * len(self.event_shape), self.factor.shape[-1])
        independent = self.independent * normal(*self.mean.shape)
        return self.mean + independent + (self.factor * latent).sum(-1)

    def rsample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws [*sample_shape, B, ...], through which gradients flow."""
        return self._draws(shape_of_draws(sample_shape), generator)

    def sample(  # type: ignore[override]
        self,
        count: int | Sequence[int] = (),
        *,
        generator: torch.Generator | None = None,
        sample_shape: Sequence[int] | None = None,
    ) -> Tensor:
        """The same as `rsample`: unlike torch's own, these draws keep their gradient."""
        return self.rsample(count if sample_shape is None else sample_shape, generator=generator)

    def log_prob(self, value: Tensor, noise: Tensor | float | None = None) -> Tensor:
        """The log-density [B]. With the deviation of an independent `noise`, NaN entries of `value`
        are left out.
        """
        mean, variance, factor = self.mean, self.independent.square(), self.factor
        value, start = torch.as_tensor(value).to(mean.device), -len(self.event_shape)
        noise = noise.to(mean.device) if isinstance(noise, Tensor) else noise
        unseen: Tensor | float = 0.0
        if noise is not None:
            missing = value.isnan()
            # A unit Gaussian at its own mean adds only a constant, which is taken off again.
            variance = torch.where(missing, 1, variance + noise**2)
            value, mean = value.masked_fill(missing, 0), mean.masked_fill(missing, 0)
            factor = factor.masked_fill(missing[..., None], 0)
            unseen = LOG_ROOT_2PI * missing.flatten(start).sum(-1).to(mean.dtype)
        density = lowrank_log_prob(
            value.flatten(start),
            mean.flatten(start),
            factor.flatten(start - 1, -2),
            variance.flatten(start),
            backend=preferring(self._backend, "lowrank_log_prob", mean),
        )
        return density if noise is None else density + unseen

    def entropy(self) -> Tensor:
        """[B]"""
        return self.event_shape.numel() / 2 - self.log_prob(self.mean)


def _flat(given: Any, event: torch.Size) -> Distribution:
    """A Gaussian of any kind, as one of torch's over the event's entries in a row."""
    if isinstance(given, Normal):  # one for each entry
        shape = torch.broadcast_shapes(given.batch_shape, event)
        given = Independent(given.expand(shape), len(event))
    if given.event_shape != event:
        raise ValueError(f"the events differ in shape: {list(given.event_shape)}, {list(event)}")
    if isinstance(given, Independent) and not isinstance(given.base_dist, Normal):
        raise NotImplementedError(f"no KL divergence is known for {given}")
    if isinstance(given, MultivariateNormal | LowRankMultivariateNormal):
        return given
    start, deviation = -len(event), given.stddev
    factor = torch.zeros_like(deviation)[..., None]
    if isinstance(given, Gaussian) and given.factor.shape[-1]:
        deviation, factor = given.independent, given.factor
    parts = given.mean.flatten(start), factor.flatten(start - 1, -2), deviation.flatten(start) ** 2
    return LowRankMultivariateNormal(*parts, validate_args=False)


def _divergence(p: Distribution, q: Distribution) -> Tensor:
    event = p.event_shape if isinstance(p, Gaussian) else q.event_shape
    return kl_divergence(_flat(p, event), _flat(q, event))


for _other in (Gaussian, Normal, Independent, MultivariateNormal, LowRankMultivariateNormal):
    register_kl(Gaussian, _other)(_divergence)
    register_kl(_other, Gaussian)(_divergence)
