"""GICNet's answer: a Gaussian over the unknown parameters, in one pass."""

from functools import partial

import torch
from torch import Tensor

from ..nn import Gaussian
from ..observations.observation import Observation
from ..problem.priors import Priors
from ..surrogate.surrogate import Surrogate
from .belief import SAMPLES, Belief

_PIECE = 1 << 16  # readings that go through the networks at once
_MOST_READ = 1 << 14  # of one case; GICNet gains nothing from more, and refinement uses them all


def _thinned(x: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """A hash of the position chooses the rows to keep, so that their order does not."""
    key = (x.detach().sum(-1) * 7919.37 + x.detach()[..., 0] * 104729.1).frac()
    key = key.masked_fill(values.isnan().all(-1), 2)
    rows = key.topk(_MOST_READ, 1, largest=False).indices[..., None]
    return x.take_along_dim(rows, 1), values.take_along_dim(rows, 1)


def single_pass(surrogate: Surrogate, observation: Observation, x: Tensor) -> Gaussian:
    """In standard coordinates. x holds the observation's points in unit coordinates."""
    parts, together = [], max(1, _PIECE // max(1, x.shape[1]))
    pieces = (t.split(together) for t in (x, observation.values, observation.params))
    for at, y, params in zip(*pieces, strict=True):
        if at.shape[1] > _MOST_READ:
            at, y = _thinned(at, y)
        anomaly = torch.where(y.isnan(), torch.nan, y.nan_to_num() - surrogate.typical(at, params))
        belief = surrogate.read(at, anomaly, params, observation.noise)
        parts.append((belief.mean, belief.independent, belief.factor))
    mean, independent, factor = (torch.cat(part).double() for part in zip(*parts, strict=True))
    priors = surrogate.unknown_priors
    return Gaussian(mean.clamp(priors.low, priors.high), independent, factor)


def _samples(guess: Gaussian, priors: Priors, empty: Tensor, seed: int) -> Tensor:
    """Reflected at the prior's bounds."""
    generator = torch.Generator(guess.mean.device).manual_seed(seed)
    z = priors.reflected(guess.sample(SAMPLES, generator=generator).detach())
    return torch.where(empty, priors.sample(SAMPLES, generator)[:, None], priors.physical(z))


def as_belief(surrogate: Surrogate, guess: Gaussian, empty: Tensor, seed: int) -> Belief:
    """In the user's units. The cases that are `empty` [B, 1] get the prior."""
    priors = surrogate.unknown_priors
    sd, logarithmic = guess.stddev * priors.radius, priors.logarithmic
    # A Gaussian in a logarithm is a log-normal distribution.
    variance = torch.where(logarithmic, sd, 0) ** 2
    mean = priors.physical(guess.mean) * (variance / 2).exp()
    sd = torch.where(logarithmic, mean * torch.where(logarithmic, variance, 1).expm1().sqrt(), sd)
    prior_mean, prior_sd = priors.moments()
    return Belief(
        list(surrogate.pde.unknown),
        torch.where(empty, prior_mean, mean),
        torch.where(empty, prior_sd, sd),
        partial(_samples, guess, priors, empty, seed),
    )
