"""GICNet's answer: a Gaussian over the unknown parameters, in one pass."""

from dataclasses import replace
from functools import partial

import torch
from scipy.special import chdtri
from torch import Tensor

from ..forward.surrogate import Surrogate
from ..nn import Gaussian
from ..observations.noise import LOGNORMAL, NORMAL
from ..observations.observation import Observation
from ..ops.dispatch import transforming
from ..problem.priors import Priors
from .belief import SAMPLES, Belief, Origin
from .diagnostics import THRESHOLDS

_PIECE = 1 << 16  # readings that go through the networks at once
_SAMPLED = 1 << 17  # of one case, from which its noise is estimated and its fit is judged
_MIXER = 0x2545F4914F6CDD1D  # odd, with its bits in no pattern
_FIRST_NOISE = 0.1  # of a field's spread: what an unknown one is taken for, until a fit tells


def single_pass(surrogate: Surrogate, observation: Observation, x: Tensor) -> Gaussian:
    """GICNet's Gaussian, in standard coordinates. x holds the observation's points in unit coordinates."""
    parts, together = [], max(1, _PIECE // max(1, x.shape[1]))
    noises = observation.noise
    if noises.ndim > 1:  # GICNet is told one noise for a field
        noises = torch.where(observation.values.isnan(), torch.nan, noises)
        noises = noises.square().nanmean(1).sqrt().nan_to_num()
    tensors = x, observation.values, observation.params, noises.expand(len(x), -1)
    for at, y, params, noise in zip(*(t.split(together) for t in tensors), strict=True):
        anomaly = torch.where(y.isnan(), torch.nan, y.nan_to_num() - surrogate.typical(at, params))
        belief = surrogate.read(at, surrogate.scaling(anomaly), params, surrogate.scaling(noise))
        parts.append((belief.mean, belief.independent, belief.factor))
    mean, independent, factor = (torch.cat(part).double() for part in zip(*parts, strict=True))
    priors, independent = surrogate.unknown_priors, independent.hypot(surrogate.inverse_error)
    return Gaussian(mean.clamp(priors.low, priors.high), independent, factor)


def _hashes(rows: Tensor) -> Tensor:
    """A pseudo-random integer [...] for each row [..., K] of float64, from its bits alone."""
    mixed = rows.new_zeros(rows.shape[:-1], dtype=torch.int64)
    for bits in rows.view(torch.int64).unbind(-1):
        mixed = (mixed ^ bits) * _MIXER
        mixed = (mixed ^ (mixed >> 32) & 0xFFFFFFFF) * _MIXER
    return mixed


def _sample_of(cases: Observation) -> Observation:
    """All of each case's readings, or a random choice of many that their order does not affect."""
    if cases.x.shape[1] <= _SAMPLED:
        return cases
    seen = ~cases.values.isnan()
    key = _hashes(torch.cat([cases.x, cases.values.nan_to_num()], 2).detach()).double()
    # A field that was read at only a few points keeps them all, and empty rows come last.
    is_rare = (seen & (seen.sum(1, keepdim=True) < _SAMPLED // 16)).any(2)
    key = key.masked_fill(is_rare, -torch.inf).masked_fill(~seen.any(2), torch.inf)
    rows = key.topk(_SAMPLED, 1, largest=False, sorted=False).indices[..., None]
    x, values = cases.x.take_along_dim(rows, 1), cases.values.take_along_dim(rows, 1)
    noise = cases.noise
    if noise.ndim > 1:
        noise = noise.expand_as(cases.values).take_along_dim(rows, 1)
    return replace(cases, x=x, values=values, noise=noise)


def _at_guess(surrogate: Surrogate, cases: Observation, guess: Gaussian) -> Gaussian:
    unknown = surrogate.unknown_priors.physical(guess.mean)
    return surrogate.evaluate(
        cases.x, torch.cat([unknown, cases.params[:, surrogate.unknown :]], 1)
    )


def with_noise_estimated(surrogate: Surrogate, cases: Observation) -> tuple[Gaussian, Observation]:
    """The single pass for readings of the fields, and those with the normal noise that it was told."""
    x, noise = surrogate.domain.to_unit(cases.x), cases.noise
    if cases.noise_model == LOGNORMAL:
        noise = noise * cases.values.detach().nan_to_num()
    if not transforming() and noise.isnan().any():
        with torch.no_grad():
            first = torch.where(noise.isnan(), _FIRST_NOISE * surrogate.spread, noise)
            some = _sample_of(replace(cases, noise=first))
            guess = single_pass(surrogate, some, surrogate.domain.to_unit(some.x))
            misfit = _at_guess(surrogate, some, guess).mean - some.values
            size = misfit.square().nanmean(1, keepdim=True).sqrt().nan_to_num()
            noise = torch.where(noise.isnan(), size, noise).expand_as(cases.values)
    cases = replace(cases, noise=noise)
    return single_pass(surrogate, cases, x), cases


@torch.no_grad()
def misfitting(surrogate: Surrogate, cases: Observation, guess: Gaussian) -> list[bool]:
    """Whether the single pass misses the readings, for each case.

    No single pass fits clean readings, so those count only if there are more of them than GICNet
    has been trained on.
    """
    is_many = cases.x.shape[1] > surrogate.settings.most_readings
    if (
        transforming()
        or cases.noise_model not in (NORMAL, LOGNORMAL)
        or not (is_many or cases.noise.any())
    ):
        return []
    field = _at_guess(surrogate, cases := _sample_of(cases), guess)
    variance = (
        cases.noise**2 + (THRESHOLDS.forgiven * field.stddev) ** 2 + (1e-7 * surrogate.spread) ** 2
    )
    squares = (field.mean - cases.values) ** 2 / variance
    counts = (~cases.values.isnan()).sum((1, 2))
    limits = chdtri(counts.cpu().numpy(), THRESHOLDS.false_alarms)
    return (squares.nansum((1, 2)).cpu().numpy() > limits).tolist()


def _samples(guess: Gaussian, priors: Priors, empty: Tensor, seed: int) -> Tensor:
    """Draws from GICNet's Gaussian, reflected at the prior's bounds."""
    generator = torch.Generator(guess.mean.device).manual_seed(seed)
    z = priors.reflected(guess.sample(SAMPLES, generator=generator).detach())
    return torch.where(empty, priors.sample(SAMPLES, generator)[:, None], priors.physical(z))


def as_belief(
    surrogate: Surrogate, guess: Gaussian, empty: Tensor, seed: int, origin: Origin
) -> Belief:
    """GICNet's Gaussian as a `Belief`, in the user's units.

    The cases that are `empty` [B, 1] get the prior.
    """
    priors = surrogate.unknown_priors
    sd, logarithmic = guess.stddev * priors.radius, priors.logarithmic
    # A Gaussian in a logarithm is a log-normal distribution.
    variance = torch.where(logarithmic, sd, 0) ** 2
    mean = priors.physical(guess.mean) * (variance / 2).exp()
    sd = torch.where(logarithmic, mean * torch.where(logarithmic, variance, 1).expm1().sqrt(), sd)
    prior_mean, prior_sd = priors.moments()
    moments = torch.where(empty, prior_mean, mean), torch.where(empty, prior_sd, sd)
    draw = partial(_samples, guess, priors, empty, seed)
    return Belief(list(surrogate.pde.unknown), *moments, draw, origin=origin)
