"""From readings to a `Belief`: GICNet's single pass, and its refinement case by case."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..observations.observation import Observation
from ..surrogate.surrogate import Surrogate
from .belief import SAMPLES, Belief
from .diagnostics import doubts
from .likelihood import Likelihood
from .modes import find_modes
from .posterior import Posterior
from .sampler import resample, sample
from .single_pass import as_belief, single_pass

_LISTED_CASES = 5  # in a warning


class Refined(NamedTuple):
    """One case's posterior, in the user's units."""

    mean: Tensor  # [Z]
    stddev: Tensor  # [Z]
    samples: Tensor  # [SAMPLES, Z], equally weighted
    effective: Tensor
    doubts: list[str]


def _refine(surrogate: Surrogate, case: Observation, guess: Tensor | None, seed: int) -> Refined:
    priors, generator = surrogate.unknown_priors, torch.Generator(case.x.device).manual_seed(seed)
    if not case.measured.any():
        mean, sd = priors.moments()
        why = "there are no readings, so the result is the prior"
        return Refined(mean, sd, priors.sample(SAMPLES, generator), sd.new_tensor(SAMPLES), [why])
    likelihood = Likelihood(surrogate, case)
    posterior = Posterior(priors, likelihood, generator)
    with torch.no_grad():
        draws = sample(posterior, find_modes(posterior, guess), len(likelihood.x))
        messages = doubts(posterior, draws, list(surrogate.pde.unknown))
    if torch.is_grad_enabled() and likelihood.requires_grad:
        again = posterior.log_density(draws.z)  # the gradient flows through the weights
        draws = draws._replace(log_weights=draws.log_weights + again - again.detach())
    values, weights = priors.physical(draws.z), draws.weights
    mean, shuffle = weights @ values, posterior.rand(SAMPLES).argsort()
    samples = values[resample(posterior, weights.detach(), SAMPLES)[shuffle]]
    sd = (weights @ (values - mean).square()).sqrt()
    return Refined(mean, sd, samples, draws.effective, messages)


def _report(results: list[Refined]) -> None:
    """One warning for each kind of doubt."""
    affected = defaultdict(list)
    for b, result in enumerate(results):
        for message in result.doubts:
            affected[message].append(b)
    for message, cases in affected.items():
        listed = ", ".join(map(str, cases[:_LISTED_CASES])) + ", ..." * (len(cases) > _LISTED_CASES)
        which = f"in {len(cases)} of {len(results)} cases (index {listed}), "
        warn(which * (len(results) > 1) + message)


def infer(surrogate: Surrogate, observation: Observation, refine: bool, seed: int) -> Belief:
    names, batch = list(surrogate.pde.unknown), len(observation)
    if not batch:
        none = observation.x.new_zeros(0, len(names))
        return Belief(names, none, none, partial(none.expand, SAMPLES, 0, -1))
    if not observation.x.shape[1]:  # the networks need a point, though nothing was read there
        x = surrogate.domain.from_unit(observation.x.new_zeros(batch, 1, surrogate.dims))
        values = x.new_full((batch, 1, surrogate.fields), torch.nan)
        observation = replace(observation, x=x, values=values)
    guess = None
    if surrogate.gicnet is not None:
        guess = single_pass(surrogate, observation, surrogate.domain.to_unit(observation.x))
    if not refine:
        if guess is None:
            raise InputError(
                "the single pass needs this model's own head: use load(folder, head=...)"
            )
        return as_belief(surrogate, guess, ~observation.measured.any(1, keepdim=True), seed)

    starts = [None] * batch if guess is None else list(guess.mean.detach().nan_to_num())
    results = [
        _refine(surrogate, observation.select(slice(b, b + 1)), start, seed)
        for b, start in enumerate(starts)
    ]
    _report(results)
    mean, sd, samples, effective = map(torch.stack, list(zip(*results, strict=True))[:4])
    return Belief(names, mean, sd, partial(samples.transpose, 0, 1), effective)
