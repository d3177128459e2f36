"""From readings to a `Belief`: GICNet's single pass, and its refinement."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..forward.model import ForwardModel
from ..forward.surrogate import Surrogate
from ..forward.verdict import Audit
from ..observations.observation import Observation
from .batch import refined_together
from .belief import SAMPLES, Belief, Origin
from .correction import EMULATOR
from .forecast import Forecast
from .refine import Correct, Refiner, given_noise
from .single_pass import as_belief, misfitting, with_noise_estimated

_LISTED_CASES = 5  # in a warning


class InferenceOptions(NamedTuple):
    """The keywords of `Model.infer` that say how it is done."""

    refine: bool = True
    seed: int = 0
    shared: bool = False
    correct: Correct = "auto"


def _report(doubts: list[list[str]]) -> None:
    """One warning for each kind of doubt."""
    affected = defaultdict(list)
    for b, messages in enumerate(doubts):
        for message in messages:
            affected[message].append(b)
    for message, cases in affected.items():
        listed = ", ".join(map(str, cases[:_LISTED_CASES])) + ", ..." * (len(cases) > _LISTED_CASES)
        which = f"in {len(cases)} of {len(doubts)} cases (index {listed}), "
        warn(which * (len(doubts) > 1) + message)


def _in_one_pass(
    model: ForwardModel, cases: Observation, options: InferenceOptions, origin: Origin
) -> Belief:
    if isinstance(model, Surrogate) and not model.settings.inverse:
        raise InputError(
            "this model was trained with inverse = false, so it has no single pass; refine"
        )
    if not isinstance(model, Surrogate) or model.gicnet is None:
        raise InputError("the single pass needs this model's own head: use load(folder, head=...)")
    if options.shared or options.correct is True or set(cases.names) - set(model.pde.fields):
        raise InputError(
            "the single pass reads the fields of one case, so outputs, shared and correct need refine=True"
        )
    guess, fields = with_noise_estimated(model, cases.columns(model.pde.fields))
    doubt = (
        "the single pass does not fit these readings, so they hold more than it has used; refine it"
    )
    _report([[doubt] * is_off for is_off in misfitting(model, fields, guess)])
    noise = given_noise(cases)
    noise = torch.where(noise.isnan(), given_noise(fields.columns(cases.names)), noise)
    origin = origin._replace(noise=noise, methods=[EMULATOR] * len(cases))
    return as_belief(model, guess, ~cases.measured.any(1, keepdim=True), options.seed, origin)


@torch.no_grad()
def _starts(model: ForwardModel, cases: Observation, shared: bool) -> list[Tensor | None]:
    """GICNet's guess for each posterior, if the model has a GICNet."""
    fields = cases.columns(model.pde.fields)
    if not isinstance(model, Surrogate) or model.gicnet is None or not fields.measured.any():
        return [None] * (1 if shared else len(cases))
    guess, _ = with_noise_estimated(model, fields)
    mean, precision = guess.mean.nan_to_num(), guess.stddev.nan_to_num(1.0) ** -2
    return [(mean * precision).sum(0) / precision.sum(0)] if shared else list(mean)


def infer(
    model: ForwardModel, audit: Audit, cases: Observation, options: InferenceOptions
) -> Belief:
    """The unknowns behind each case's readings, under any model, whose verdict is `audit`."""
    names, batch = list(model.pde.unknown), len(cases)
    forecast = Forecast(model, cases.params[:, model.unknown :].detach())
    origin = Origin(cases.names, given_noise(cases), None, [], forecast, known=forecast.known)
    if not batch:
        none = cases.x.new_zeros(0, len(names))
        return Belief(names, none, none, partial(none.expand, SAMPLES, 0, -1), origin=origin)
    if not cases.x.shape[1]:  # the networks need a point, though nothing was read there
        x = model.domain.from_unit(cases.x.new_zeros(batch, 1, model.dims))
        values = x.new_full((batch, 1, len(cases.names)), torch.nan)
        cases = replace(cases, x=x, values=values, noise=origin.noise[0])
    if not options.refine:
        return _in_one_pass(model, cases, options, origin)

    refiner = Refiner(model, audit, options.correct, options.seed)
    starts = _starts(model, cases, options.shared)
    groups = [cases] if options.shared else [cases.select(slice(b, b + 1)) for b in range(batch)]
    done = [None] if options.shared else refined_together(refiner, cases, starts)
    wants_gradient = torch.is_grad_enabled()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(wants_gradient),
    ):  # chains need autograd
        each = [r or refiner(g, start) for r, g, start in zip(done, groups, starts, strict=True)]
    *columns, methods, doubts = zip(*each, strict=True)
    _report(list(doubts))
    mean, sd, samples, effective, r_hat, noise, noise_samples = map(torch.stack, columns)
    origin = origin._replace(
        noise=noise, noise_samples=noise_samples.transpose(0, 1), methods=methods, r_hat=r_hat
    )
    return Belief(names, mean, sd, partial(samples.transpose, 0, 1), effective, origin=origin)
