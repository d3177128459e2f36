"""One posterior: its modes under the emulator, any correction by the solver, and its draws."""

from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError, SolverError
from ..observations.observation import Observation
from ..progress import occasionally
from ..solver.adaptive import Solver
from ..surrogate.record import Record
from ..surrogate.surrogate import Surrogate
from ..surrogate.verdict import FAILED, percent
from .belief import SAMPLES
from .correction import CORRECTING, EMULATOR, SOLVER, Correction, Outcome, is_needed
from .diagnostics import doubts
from .drawing import draws_of
from .evidence import Evidence
from .forward import Emulated
from .likelihood import Likelihood
from .modes import Modes, find_modes
from .posterior import Posterior
from .sampler import resample

Correct = bool | Literal["auto"]
_NOISE_DRAWS = 256  # over which an unknown noise is averaged, if there are many readings
_MANY_READINGS = 200


class Refined(NamedTuple):
    """In the user's units."""

    mean: Tensor  # [Z]
    stddev: Tensor  # [Z]
    samples: Tensor  # [SAMPLES, Z], equally weighted
    effective: Tensor
    r_hat: Tensor
    noise: Tensor  # [F]
    noise_samples: Tensor  # [SAMPLES, F]
    method: str
    doubts: list[str]


class Refiner:
    def __init__(self, surrogate: Surrogate, record: Record, correct: Correct, seed: int) -> None:
        self.surrogate, self.audit, self.correct, self.seed = surrogate, record.audit, correct, seed
        self._report = occasionally("correcting the posterior by the solver")
        if record.data is not None and surrogate.settings.residual_noise == "learn":
            if correct is True:
                raise InputError(
                    'data have corrected this model\'s equations (residual_noise="learn"), so their '
                    "solution cannot correct its posteriors"
                )
            self.correct = False

    @cached_property
    def _solver(self) -> Solver | SolverError:
        try:
            return Solver(self.surrogate.pde)
        except SolverError as error:
            return error

    def _corrected(self, posterior: Posterior, modes: Modes) -> Outcome:
        likelihood, as_it_is = posterior.likelihood, Outcome(modes, EMULATOR, [])
        if self.correct == "auto":
            with torch.no_grad():
                is_exact = (likelihood.evidence.noise == 0).all()
                if is_exact or not is_needed(posterior, modes.best, self.audit.status):
                    return as_it_is
        elif not self.correct:
            return as_it_is
        emulated = likelihood.forward
        try:
            if isinstance(self._solver, SolverError):
                raise self._solver
            correction = Correction(posterior, self._solver, self.correct is True, self._report)
            return correction.of(modes, self.audit.error)
        except SolverError as error:
            if self.correct is True:
                raise SolverError(f"the posterior cannot be corrected: {error}") from None
            doubt = f"the emulator's error may move this posterior, and the solver cannot remove it: {error}"
        likelihood.forward = emulated
        with torch.no_grad():
            likelihood.weigh(modes.best)
        return as_it_is._replace(doubts=[doubt])

    def _noise(self, posterior: Posterior, z: Tensor) -> tuple[Tensor, Tensor]:
        """Its mean [columns], and a draw of it for each of the z."""
        likelihood = posterior.likelihood
        some = z[:_NOISE_DRAWS] if len(likelihood.evidence.y) > _MANY_READINGS else z
        drawn = likelihood.deviations(some, posterior.rand(len(some), len(likelihood.noises)))
        return drawn.mean(0), drawn[torch.arange(len(z), device=z.device) % len(some)]

    def _from_prior(self, cases: Observation, generator: torch.Generator) -> Refined:
        priors, why = (
            self.surrogate.unknown_priors,
            "there are no readings, so the result is the prior",
        )
        (mean, sd), noise = priors.moments(), given_noise(cases)[0]
        samples, count = priors.sample(SAMPLES, generator), sd.new_tensor(SAMPLES)
        return Refined(
            mean,
            sd,
            samples,
            count,
            torch.nan * count,
            noise,
            noise.expand(SAMPLES, -1),
            EMULATOR,
            [why],
        )

    def __call__(self, cases: Observation, guess: Tensor | None) -> Refined:
        """For cases that share their unknowns."""
        priors = self.surrogate.unknown_priors
        generator = torch.Generator(cases.x.device).manual_seed(self.seed)
        if not cases.measured.any():
            return self._from_prior(cases, generator)
        evidence = Evidence(self.surrogate, cases)
        posterior = Posterior(priors, Likelihood(evidence, Emulated(evidence)), generator)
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
            picks = resample(posterior, draws.weights, SAMPLES)[posterior.rand(SAMPLES).argsort()]
            noise = given_noise(cases)[0].clone()
            noise_samples = noise.repeat(SAMPLES, 1)
            read = evidence.is_read
            noise[read], noise_samples[:, read] = self._noise(posterior, draws.z[picks])
        if torch.is_grad_enabled() and posterior.likelihood.requires_grad:
            again = posterior.log_density(draws.z)  # the gradient flows through the weights
            draws = draws._replace(log_weights=draws.log_weights + again - again.detach())
        values, weights = priors.physical(draws.z), draws.weights
        mean = weights @ values
        sd = (weights @ (values - mean).square()).sqrt()
        return Refined(
            mean,
            sd,
            values[picks],
            draws.effective,
            sd.new_tensor(draws.r_hat),
            noise,
            noise_samples,
            method,
            messages,
        )


def given_noise(cases: Observation) -> Tensor:
    """[B, F]: the mean of each column's, or NaN."""
    if cases.noise.ndim == 1:
        return cases.noise.detach().expand(len(cases), -1)
    return torch.where(cases.values.isnan(), torch.nan, cases.noise.detach()).nanmean(1)
