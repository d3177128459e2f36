"""One case's posterior density: the prior times the likelihood, in standard coordinates."""

import torch
from torch import Tensor

from ..problem.priors import NORMAL_SPAN, Priors
from .likelihood import Likelihood, Local

_NORMAL_LIMIT = 4.0  # in standard units, so ten deviations


class Unknowns:
    """What a posterior knows without its readings. Points z are [..., Z]."""

    def __init__(self, priors: Priors, generator: torch.Generator) -> None:
        self.priors, self.generator = priors, generator
        self.size = len(priors)
        self.low, self.high = (
            priors.low.clamp(min=-_NORMAL_LIMIT),
            priors.high.clamp(max=_NORMAL_LIMIT),
        )
        self.prior_precision = priors.precision()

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

    def roots(self, z: Tensor, local: Local) -> Tensor:
        """Cholesky factors [..., Z, Z] of the precision near each point."""
        _, gradient, information = local
        # Against a bound, the density falls off as fast as its slope says.
        diagonal = self.prior_precision + self.pinned(z, gradient) * gradient**2 / 2
        diagonal = diagonal + 1e-12 * information.diagonal(0, -2, -1)
        return torch.linalg.cholesky_ex(information + torch.diag_embed(diagonal)).L

    def with_prior(self, z: Tensor, likelihood: Local) -> Local:
        value, gradient, information = likelihood
        pull = torch.where(self.priors.bounded, 0, NORMAL_SPAN**2 * z)
        return Local(self.log_prior(z) + value, gradient - pull, information)


class Posterior(Unknowns):
    """`modes.py` searches it, `sampler.py` draws from it, and `diagnostics.py` judges the result."""

    def __init__(self, priors: Priors, likelihood: Likelihood, generator: torch.Generator) -> None:
        super().__init__(priors, generator)
        self.likelihood = likelihood

    def log_density(self, z: Tensor) -> Tensor:
        return self.log_prior(z) + self.likelihood.log_density(z)

    def root(self, z: Tensor) -> Tensor:
        """As `roots`, at one point [Z]."""
        return self.roots(z[None], self.local(z[None]))[0]

    def local(self, z: Tensor) -> Local:
        return self.with_prior(z, self.likelihood.local(z))
