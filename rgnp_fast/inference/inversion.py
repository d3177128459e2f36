"""From readings to a `Belief`: GICNet's single pass, and its refinement case by case."""

from collections import defaultdict
from functools import partial

import torch
from torch import Tensor

from .._errors import InputError, warn
from .._surrogate import Surrogate
from ..nn import Gaussian
from ..physics.priors import Priors
from .belief import SAMPLES, Belief
from .posterior import Posterior

_PIECE = 1 << 16  # readings that go through the networks at once
_MOST_READ = 1 << 14  # of one case; GICNet gains nothing from more, and refinement uses them all


def _single_pass(
    surrogate: Surrogate, x: Tensor, readings: Tensor, params: Tensor, noise: Tensor
) -> Gaussian:
    parts, together = [], max(1, _PIECE // max(1, x.shape[1]))
    for at, y, p in zip(
        x.split(together), readings.split(together), params.split(together), strict=True
    ):
        if at.shape[1] > _MOST_READ:
            # A hash of the position chooses, so that the order of the rows does not.
            key = (
                (at.detach().sum(-1) * 7919.37 + at.detach()[..., 0] * 104729.1)
                .frac()
                .masked_fill(y.isnan().all(-1), 2)
            )
            rows = key.topk(_MOST_READ, 1, largest=False).indices[..., None]
            at, y = at.take_along_dim(rows, 1), y.take_along_dim(rows, 1)
        anomaly = torch.where(y.isnan(), torch.nan, y.nan_to_num() - surrogate.typical(at, p))
        belief = surrogate.read(at, anomaly, p, noise)
        parts.append((belief.mean, belief._independent, belief.factor))
    mean, independent, factor = (torch.cat(part).double() for part in zip(*parts, strict=True))
    bounded = surrogate.unknown_priors.bounded
    return Gaussian(torch.where(bounded, mean.clamp(-1, 1), mean), independent, factor)


def _within_prior(guess: Gaussian, priors: Priors, empty: Tensor, seed: int) -> Tensor:
    """Samples of the single pass, reflected at the prior's bounds."""
    generator = torch.Generator(guess.mean.device).manual_seed(seed)
    z = guess.sample(SAMPLES, generator=generator).detach()
    z = priors.reflected(z)
    return torch.where(empty, priors.sample(SAMPLES, generator)[:, None], priors.physical(z))


def _report(doubts: dict[str, list[int]], batch: int) -> None:
    for message, cases in doubts.items():
        listed = ", ".join(map(str, cases[:5])) + (", ..." if len(cases) > 5 else "")
        warn(
            message
            if batch == 1
            else f"in {len(cases)} of {batch} cases (index {listed}), {message}"
        )


def infer(
    surrogate: Surrogate,
    x: Tensor,
    readings: Tensor,
    params: Tensor,
    noise: Tensor,
    refine: bool,
    seed: int,
) -> Belief:
    """x is in unit coordinates, and only the known columns of `params` are used."""
    priors, names, batch = surrogate.unknown_priors, list(surrogate.problem.unknown), len(x)
    prior_mean, prior_sd = priors.moments()
    if not x.shape[1]:
        x, readings = (
            x.new_zeros(batch, 1, x.shape[2]),
            x.new_full((batch, 1, surrogate.fields), torch.nan),
        )
    if not batch:
        none = prior_mean.expand(0, -1)
        return Belief(names, none, none, partial(none.expand, SAMPLES, 0, -1))
    guess = (
        None if surrogate.gicnet is None else _single_pass(surrogate, x, readings, params, noise)
    )
    empty = readings.isnan().flatten(1).all(1, keepdim=True)
    if not refine:
        if guess is None:
            raise InputError(
                "the single pass needs this model's own head: use load(folder, head=...)"
            )
        sd = guess.stddev * priors.radius
        variance = torch.where(priors.logarithmic, sd, 0) ** 2
        mean = priors.physical(guess.mean) * (variance / 2).exp()
        sd = torch.where(
            priors.logarithmic,
            mean * torch.where(priors.logarithmic, variance, 1).expm1().sqrt(),
            sd,
        )
        draw = partial(_within_prior, guess, priors, empty, seed)
        return Belief(
            names, torch.where(empty, prior_mean, mean), torch.where(empty, prior_sd, sd), draw
        )

    rows, doubts = [], defaultdict(list)
    for b in range(batch):
        generator = torch.Generator(x.device).manual_seed(seed)
        if empty[b]:
            doubts["there are no readings, so the result is the prior"].append(b)
            rows.append(
                (prior_mean, prior_sd, priors.sample(SAMPLES, generator), x.new_tensor(SAMPLES))
            )
            continue
        posterior = Posterior(surrogate, x[b], readings[b], params[b], noise, generator)
        rows.append(posterior.solve(None if guess is None else guess.mean[b].detach().nan_to_num()))
        for message in posterior.doubts:
            doubts[message].append(b)
    _report(doubts, batch)
    mean, sd, samples, effective = (torch.stack(column) for column in zip(*rows, strict=True))
    return Belief(names, mean, sd, partial(samples.transpose, 0, 1), effective)
