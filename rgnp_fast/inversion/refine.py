"""One posterior: its modes under the emulator, any correction by the solver, and its draws."""

from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..errors import SolverError
from ..forward.cases.source import CaseSource
from ..forward.model import ForwardModel
from ..forward.verdict import FAILED, PASSED, Audit, percent
from ..observations.observation import Observation
from ..progress import occasionally
from ..solver import source_for
from .belief import SAMPLES
from .correction import CORRECTING, EMULATOR, SOLVER, CorrectedModes, Correction, is_needed
from .diagnostics import doubts
from .drawing import draws_of
from .likelihood import Likelihood
from .measurements import Measurements
from .modes import PosteriorModes, find_modes
from .posterior import Density, Posterior
from .sampler import WeightedDraws
from .sensor_model import Emulated
from .solved import LOOSEST

Correct = bool | Literal["auto"]
_NOISE_DRAWS = 256  # over which an unknown noise is averaged, if there are many readings
_MANY_READINGS = 200


class Refined(NamedTuple):
    """One case's posterior, in the user's units."""

    mean: Tensor  # [Z]
    stddev: Tensor  # [Z]
    samples: Tensor  # [SAMPLES, Z], equally weighted
    effective: Tensor
    r_hat: Tensor
    noise: Tensor  # [F]
    noise_samples: Tensor  # [SAMPLES, F]
    method: str
    doubts: list[str]


def _equally_weighted(density: Density, draws: WeightedDraws) -> Tensor:
    """Equally weighted draws [SAMPLES, Z], in a random order that the seed alone decides."""
    generator = torch.Generator().manual_seed(density.generator.initial_seed())
    return draws.z[draws.resampled(SAMPLES)[torch.randperm(SAMPLES, generator=generator)]]


def summarised(density: Density, draws: WeightedDraws, noise_samples: Tensor) -> Refined:
    """The moments and samples of one case's draws."""
    values, weights = density.priors.physical(draws.z), draws.weights
    mean = weights @ values
    sd = (weights @ (values - mean).square()).sqrt()
    samples = density.priors.physical(_equally_weighted(density, draws))
    is_given = (noise_samples == noise_samples[0]).all(0)
    noise = torch.where(is_given, noise_samples[0], noise_samples.mean(0))
    r_hat = sd.new_tensor(draws.r_hat)
    return Refined(mean, sd, samples, draws.effective, r_hat, noise, noise_samples, EMULATOR, [])


class Refiner:
    """Finds posteriors under one model, whose verdict is `audit`."""

    def __init__(self, model: ForwardModel, audit: Audit, correct: Correct, seed: int) -> None:
        self.model, self.audit, self.correct, self.seed = model, audit, correct, seed
        self._report = occasionally("correcting the posterior by the solver")

    @cached_property
    def _source(self) -> CaseSource | SolverError:
        try:
            return source_for(self.model)
        except SolverError as error:
            return error

    def _corrected(self, posterior: Posterior, modes: PosteriorModes) -> CorrectedModes:
        likelihood, as_it_is = posterior.likelihood, CorrectedModes(modes, EMULATOR, [])
        if self.correct == "auto":
            with torch.no_grad():
                is_exact = (likelihood.measurements.noise == 0).all()
                # Where solves are expensive, those that are affordable would be no better.
                has_passed = self.audit.status == PASSED and (self.audit.error or 0) < LOOSEST
                is_as_good = self.audit.is_expensive and has_passed
                if (
                    is_exact
                    or is_as_good
                    or not is_needed(posterior, modes.best, self.audit.status)
                ):
                    return as_it_is
        elif not self.correct:
            return as_it_is
        emulated = likelihood.forward
        try:
            if isinstance(self._source, SolverError):
                raise self._source
            correction = Correction(posterior, self._source, self.correct is True, self._report)
            return correction.of(modes, self.audit.error)
        except SolverError as error:
            if self.correct is True:
                raise SolverError(f"the posterior cannot be corrected: {error}") from None
            doubt = f"the emulator's error may move this posterior, and the solver cannot remove it: {error}"
        likelihood.forward = emulated
        with torch.no_grad():
            likelihood.set_covariance(modes.best)
        return as_it_is._replace(doubts=[doubt])

    def _noise(self, posterior: Posterior, z: Tensor) -> Tensor:
        """A draw of each column's noise for each of the z."""
        likelihood = posterior.likelihood
        some = z[:_NOISE_DRAWS] if len(likelihood.measurements.y) > _MANY_READINGS else z
        drawn = likelihood.deviations(some, posterior.rand(len(some), len(likelihood.noises)))
        return drawn[torch.arange(len(z), device=z.device) % len(some)]

    def _from_prior(self, cases: Observation, generator: torch.Generator) -> Refined:
        priors = self.model.unknown_priors
        why = "there are no readings, so the result is the prior"
        (mean, sd), noise = priors.moments(), given_noise(cases)[0]
        samples, count = priors.sample(SAMPLES, generator), sd.new_tensor(SAMPLES)
        noises = noise, noise.expand(SAMPLES, -1)
        return Refined(mean, sd, samples, count, torch.nan * count, *noises, EMULATOR, [why])

    def __call__(self, cases: Observation, guess: Tensor | None) -> Refined:
        """The one posterior of cases that share their unknowns."""
        priors = self.model.unknown_priors
        generator = torch.Generator(cases.x.device).manual_seed(self.seed)
        if not cases.measured.any():
            return self._from_prior(cases, generator)
        measurements = Measurements(self.model, cases)
        posterior = Posterior(priors, Likelihood(measurements, Emulated(measurements)), generator)
        with torch.no_grad():
            modes = find_modes(posterior, guess)
        modes, method, messages = self._corrected(posterior, modes)
        has_failed = self.audit.status == FAILED
        if method == SOLVER and (self.audit.error or 0) > CORRECTING.useless:
            messages.append(
                f"the emulator is {percent(self.audit.error or 0)} off and of no use here, so the "
                "posterior was sampled on the solver alone"
            )
        with torch.no_grad():
            draws = draws_of(posterior, modes)
            fault = "it failed its audit" if has_failed and method == EMULATOR else None
            messages += doubts(posterior, draws, fault)
            noise = given_noise(cases)[0].repeat(SAMPLES, 1)
            noise[:, measurements.is_read] = self._noise(
                posterior, _equally_weighted(posterior, draws)
            )
        if torch.is_grad_enabled() and posterior.likelihood.requires_grad:
            # The gradient flows through the weights.
            again = posterior.log_density(draws.z).nan_to_num()
            draws = draws._replace(log_weights=draws.log_weights + again - again.detach())
        return summarised(posterior, draws, noise)._replace(method=method, doubts=messages)


def given_noise(cases: Observation) -> Tensor:
    """[B, F]: the mean of each column's, or NaN."""
    if cases.noise.ndim == 1:
        return cases.noise.detach().expand(len(cases), -1)
    return torch.where(cases.values.isnan(), torch.nan, cases.noise.detach()).nanmean(1)
