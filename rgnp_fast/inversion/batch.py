"""Refines many plain cases at once, in a few large operations.

The search and the draws are those of one case, so each gets the result that it would alone. One that
needs the solver, another sampler or a warning about its fit is left to be refined alone.
"""

import torch
from scipy.special import chdtri
from torch import Tensor

from ..forward.verdict import FAILED
from ..observations.noise import NORMAL
from ..observations.observation import Observation
from ..observations.records import records_of
from .batch_readings import BatchReadings
from .belief import SAMPLES
from .correction import would_move
from .diagnostics import THRESHOLDS, runs_in_waves, undetermined
from .likelihood import LocalDensity
from .modes import find_modes
from .posterior import Density
from .refine import Refined, Refiner, given_noise, summarised
from .sampler import SAMPLING, WeightedDraws, sample

_FEWEST_CASES, _MOST_POINTS = 4, 512
_READINGS = 1 << 11  # of all the cases that are refined at once; 16 times as many on a GPU


def _suits(refiner: Refiner, cases: Observation) -> bool:
    model, tensors = refiner.model, (cases.x, cases.values, cases.params, cases.noise)
    return (
        len(cases) >= _FEWEST_CASES
        and model.unknown <= SAMPLING.few_unknowns
        and cases.x.shape[1] <= _MOST_POINTS
        and cases.noise_model == NORMAL
        and set(cases.names) <= set(model.pde.fields)
        and not (cases.noise.isnan() & ~cases.values.isnan()).any()
        and refiner.correct is not True
        and refiner.audit.status != FAILED
        and not (torch.is_grad_enabled() and any(t.requires_grad for t in tensors))
    )


class Posteriors(Density):
    """One posterior for each of some cases."""

    def __init__(self, refiner: Refiner, cases: Observation) -> None:
        model, generator = refiner.model, torch.Generator(cases.x.device).manual_seed(refiner.seed)
        super().__init__(model.unknown_priors, generator)
        self.pde = model.pde
        self.may_correct = bool(refiner.correct)
        self.noise = given_noise(cases)
        self.readings = BatchReadings(model, cases.columns(model.pde.fields))

    @property
    def points(self) -> int:
        return self.readings.x.shape[1]

    def set_covariance(self, z: Tensor) -> None:
        self.readings.set_covariance(z)

    def log_density_at(self, z: Tensor, which: Tensor) -> Tensor:
        density = self.log_prior(z) + self.readings.density.log_density(
            self.readings.misfits(z, which)
        )
        return density.where(which, -torch.inf)

    def local_at(self, z: Tensor, which: Tensor) -> LocalDensity:
        local = self.with_prior(z, self.readings.density.local(self.readings.rows(z, which)))
        return LocalDensity(*(part[which] for part in local))

    def _is_doubtful(self, rows: Tensor, information: Tensor) -> Tensor:
        """Which cases [B] must be refined alone, from the misfit and its slopes at the best mode."""
        readings, fields = self.readings, len(self.pde.fields)
        variance = readings.density.weight**-2 + (THRESHOLDS.forgiven * readings.error) ** 2
        misfit, seen = (rows[:, 0] / variance.sqrt()).cpu().numpy(), readings.seen.cpu().numpy()
        is_doubtful = ~((misfit**2).sum(1) <= chdtri(seen.sum(1), THRESHOLDS.false_alarms))
        by_field = (a.reshape(len(a), fields, -1) for a in (misfit, seen))
        for b, (x, *columns) in enumerate(zip(readings.x.cpu().numpy(), *by_field, strict=True)):
            is_doubtful[b] |= any(
                runs_in_waves(column[read], records_of(x[read], 0 * column[read], self.pde.time))
                for column, read in zip(*columns, strict=True)
                if read.any()
            )
        slopes = rows[:, 1:] * (readings.seen / readings.noise.clamp(min=1e-100))[:, None]
        prior, has_noise = self.prior_precision.diag(), readings.noise.any(1)
        needs_solver = would_move(information + prior, slopes @ slopes.mT + prior) & has_noise
        return torch.from_numpy(is_doubtful).to(rows.device) | (needs_solver & self.may_correct)

    def refined(self, guesses: Tensor) -> list[Refined | None]:
        """The posteriors, from a guess for each case, [B, Z].

        None for a case that must be refined alone.
        """
        readings, modes = self.readings, find_modes(self, guesses)
        rows = readings.rows(modes.best[:, None], torch.ones_like(readings.seen[:, :1]))
        information = readings.density.local(rows).information[:, 0]
        is_plain = ~self._is_doubtful(rows[:, 0], information) & readings.seen.any(1)
        if not is_plain.any():
            return [None] * len(guesses)
        draws = sample(self, modes)
        is_plain &= draws.effective >= THRESHOLDS.few_samples

        def of_case(b: int) -> Refined:
            its_draws, noise = WeightedDraws(*(part[b] for part in draws[:3])), self.noise[b]  # type: ignore[arg-type]
            loose = undetermined(self, its_draws, lambda: information[b], list(self.pde.unknown))
            summary = summarised(self, its_draws, noise.expand(SAMPLES, -1))
            return summary._replace(doubts=[loose] if loose else [])

        return [of_case(b) if ok else None for b, ok in enumerate(is_plain.tolist())]


def refined_together(
    refiner: Refiner, cases: Observation, guesses: list[Tensor | None]
) -> list[Refined | None]:
    """The posteriors of those cases that can be refined together, and None for each of the others."""
    given = [guess for guess in guesses if guess is not None]
    if len(given) < len(cases) or not _suits(refiner, cases):
        return [None] * len(cases)
    together = max(1, _READINGS * (1 if cases.x.is_cpu else 16) // cases.values[0].numel())
    posteriors: list[Refined | None] = []
    with torch.no_grad():
        for start in range(0, len(cases), together):
            some = slice(start, start + together)
            posteriors += Posteriors(refiner, cases.select(some)).refined(torch.stack(given[some]))
    return posteriors
