"""A posterior density: the prior times the likelihood, in standard coordinates."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..problem.priors import NORMAL_SPAN, Priors
from .likelihood import Likelihood, LocalDensity

_NORMAL_LIMIT = 4.0  # in standard units, so ten deviations


class Density(ABC):
    """What the search for modes and the importance sampler need of a posterior, or of a batch of them.

    Points z are [..., K, Z], with a leading axis over the cases of a batch. Every case gets the same
    random numbers, so its result does not depend on the others.
    """

    def __init__(self, priors: Priors, generator: torch.Generator) -> None:
        self.priors, self.generator = priors, generator
        self.size = len(priors)
        self.low = priors.low.clamp(min=-_NORMAL_LIMIT)
        self.high = priors.high.clamp(max=_NORMAL_LIMIT)
        self.prior_precision = priors.precision()

    @abstractmethod
    def set_covariance(self, z: Tensor) -> None:
        """Takes the prediction's error to be what it is at z [..., Z]."""

    @abstractmethod
    def log_density_at(self, z: Tensor, which: Tensor) -> Tensor:
        """The log-density [..., K]; minus infinity where the mask `which` [..., K] is False."""

    @abstractmethod
    def local_at(self, z: Tensor, which: Tensor) -> LocalDensity:
        """Near the points that the mask picks, in a flat list."""

    @property
    @abstractmethod
    def points(self) -> int:
        """How many points one case is read at."""

    def local(self, z: Tensor) -> LocalDensity:
        """Near every point."""
        flat = self.local_at(z, torch.ones_like(z[..., 0], dtype=torch.bool))
        return LocalDensity(*(part.unflatten(0, z.shape[:-1]) for part in flat))

    def rand(self, *shape: int) -> Tensor:
        like = self.high
        return torch.rand(shape, generator=self.generator, dtype=like.dtype, device=like.device)

    def randn(self, *shape: int) -> Tensor:
        like = self.high
        return torch.randn(shape, generator=self.generator, dtype=like.dtype, device=like.device)

    def from_prior(self, count: int) -> Tensor:
        return self.priors.from_uniform(self.rand(count, self.size))

    def clamp(self, z: Tensor) -> Tensor:
        return z.clamp(self.low, self.high)

    def contains(self, z: Tensor) -> Tensor:
        return ((z >= self.low) & (z <= self.high)).all(-1)

    def pinned(self, z: Tensor, gradient: Tensor) -> Tensor:
        """Which unknowns are on a bound, with the density still rising beyond it."""
        return ((z >= self.high) & (gradient > 0)) | ((z <= self.low) & (gradient < 0))

    def log_prior(self, z: Tensor) -> Tensor:
        return self.priors.log_density(z)

    def roots(self, z: Tensor, local: LocalDensity) -> Tensor:
        """Cholesky factors [..., Z, Z] of the precision near each point."""
        _, gradient, information = local
        # Against a bound, the density falls off as fast as its slope says.
        diagonal = self.prior_precision + self.pinned(z, gradient) * gradient**2 / 2
        diagonal = diagonal + 1e-12 * information.diagonal(0, -2, -1)
        return torch.linalg.cholesky_ex(information + torch.diag_embed(diagonal)).L

    def with_prior(self, z: Tensor, likelihood: LocalDensity) -> LocalDensity:
        value, gradient, information = likelihood
        pull = torch.where(self.priors.bounded, 0, NORMAL_SPAN**2 * z)
        return LocalDensity(self.log_prior(z) + value, gradient - pull, information)


class Posterior(Density):
    """One posterior. `modes.py` searches it, `sampler.py` draws from it, and `diagnostics.py` judges the result."""

    def __init__(self, priors: Priors, likelihood: Likelihood, generator: torch.Generator) -> None:
        super().__init__(priors, generator)
        self.likelihood = likelihood

    def log_density(self, z: Tensor) -> Tensor:
        return self.log_prior(z) + self.likelihood.log_density(z)

    def root(self, z: Tensor) -> Tensor:
        """The Cholesky factor of the precision at one point [Z]."""
        return self.roots(z[None], self.local(z[None]))[0]

    def set_covariance(self, z: Tensor) -> None:
        self.likelihood.set_covariance(z)

    def log_density_at(self, z: Tensor, which: Tensor) -> Tensor:
        density = torch.full_like(z[:, 0], -torch.inf)
        return density.masked_scatter(which, self.log_density(z[which])) if which.any() else density

    def local_at(self, z: Tensor, which: Tensor) -> LocalDensity:
        return self.with_prior(z[which], self.likelihood.local(z[which]))

    @property
    def points(self) -> int:
        return len(self.likelihood.measurements.x)
