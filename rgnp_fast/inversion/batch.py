"""Refines a large batch of plain cases together, in a few large operations.

A case that needs the solver, another sampler or a warning about its fit is left for `refine.py`.
"""

import torch
from scipy.special import chdtri
from torch import Tensor

from ..observations.noise import NORMAL
from ..observations.observation import Observation
from ..observations.records import records_of
from ..surrogate.surrogate import Surrogate
from ..surrogate.verdict import FAILED
from .batch_likelihood import BatchLikelihood
from .batch_sampler import sample_batch, systematic
from .belief import SAMPLES
from .correction import EMULATOR, would_move
from .diagnostics import THRESHOLDS, runs_in_waves, undetermined
from .likelihood import Local
from .modes import SEARCH, ascend
from .posterior import Unknowns
from .refine import Refined, Refiner, given_noise
from .sampler import Draws, Mixture

_FEWEST_CASES, _MOST_UNKNOWNS, _MOST_POINTS = 32, 6, 512
_READINGS = 1 << 11  # of all the cases that are refined at once; 16 times as many on a GPU


def _suits(refiner: Refiner, cases: Observation) -> bool:
    surrogate, tensors = refiner.surrogate, (cases.x, cases.values, cases.params, cases.noise)
    return (
        len(cases) >= _FEWEST_CASES
        and surrogate.unknown <= _MOST_UNKNOWNS
        and cases.x.shape[1] <= _MOST_POINTS
        and cases.noise_model == NORMAL
        and set(cases.names) <= set(surrogate.pde.fields)
        and not (cases.noise.isnan() & ~cases.values.isnan()).any()
        and refiner.correct is not True
        and refiner.audit.status != FAILED
        and not (torch.is_grad_enabled() and any(t.requires_grad for t in tensors))
    )


class _Batch:
    def __init__(self, refiner: Refiner, cases: Observation) -> None:
        self.surrogate: Surrogate = refiner.surrogate
        self.may_correct, self.noise = bool(refiner.correct), given_noise(cases)
        generator = torch.Generator(cases.x.device).manual_seed(refiner.seed)
        self.unknowns = Unknowns(self.surrogate.unknown_priors, generator)
        self.likelihood = BatchLikelihood(self.surrogate, cases.columns(self.surrogate.pde.fields))

    def _local(self, z: Tensor, which: Tensor) -> Local:
        found = self.unknowns.with_prior(z, self.likelihood.local(self.likelihood.rows(z, which)))
        return Local(*(part[which] for part in found))

    def _climb(self, z: Tensor) -> tuple[Local, Tensor]:
        """Moves z [B, K, Z] to the modes. Also returns the best of each case's, [B, Z]."""
        local = ascend(self.unknowns, self._local, z)
        return local, z.take_along_dim(local.value.argmax(1)[:, None, None], 1)[:, 0]

    def _is_doubtful(self, rows: Tensor, information: Tensor) -> Tensor:
        """[B], from the misfit and its derivatives at the best mode, [B, 1 + Z, M]."""
        likelihood, fields = self.likelihood, self.surrogate.fields
        variance = likelihood.weight**-2 + (THRESHOLDS.forgiven * likelihood.error) ** 2
        misfit, seen = (rows[:, 0] / variance.sqrt()).cpu().numpy(), likelihood.seen.cpu().numpy()
        found = ~((misfit**2).sum(1) <= chdtri(seen.sum(1), THRESHOLDS.false_alarms))
        by_field = (a.reshape(len(a), fields, -1) for a in (misfit, seen))
        for b, (x, *columns) in enumerate(zip(likelihood.x.cpu().numpy(), *by_field, strict=True)):
            found[b] |= any(
                runs_in_waves(
                    own[read], records_of(x[read], 0 * own[read], self.surrogate.pde.time)
                )
                for own, read in zip(*columns, strict=True)
                if read.any()
            )
        slopes = (rows[:, 1:] / likelihood.noise[:, None].clamp(min=1e-100)) * likelihood.seen[
            :, None
        ]
        prior, has_noise = self.unknowns.prior_precision.diag(), likelihood.noise.any(1)
        needs_solver = would_move(information + prior, slopes @ slopes.mT + prior) & has_noise
        return torch.from_numpy(found).to(rows.device) | (needs_solver & self.may_correct)

    def refined(self, guess: Tensor) -> list[Refined | None]:
        unknowns, likelihood = self.unknowns, self.likelihood
        guess, guards = (
            unknowns.clamp(guess),
            unknowns.from_prior(SEARCH.draws).expand(len(guess), -1, -1),
        )
        every = torch.ones_like(guards[..., 0], dtype=torch.bool)
        likelihood.weigh(guess)
        misfits = likelihood.misfits(guards, every)
        ranks = (unknowns.log_prior(guards) + likelihood.log_density(misfits)).argsort(
            descending=True
        )
        z = guards.take_along_dim(ranks[:, list(SEARCH.starts), None], 1)
        z[:, SEARCH.guess_replaces] = guess
        likelihood.weigh(self._climb(z)[1])
        local, best = self._climb(z)
        rows = likelihood.rows(best[:, None], every[:, :1])
        information = likelihood.local(rows).information[:, 0]
        is_plain = ~self._is_doubtful(rows[:, 0], information) & likelihood.seen.any(1)
        if not is_plain.any():
            return [None] * len(guess)
        offset, order = unknowns.rand(1), unknowns.rand(SAMPLES).argsort()
        draws = sample_batch(
            unknowns, likelihood, Mixture.shaped(unknowns, z, local, True), guards, misfits
        )
        weights, values = draws.log_weights.softmax(1), unknowns.priors.physical(draws.z)
        mean = weights[:, None] @ values
        sd = (weights[:, None] @ (values - mean).square()).sqrt()
        samples = values.take_along_dim(
            systematic(weights.nan_to_num(), SAMPLES, offset)[:, order, None], 1
        )

        def of_case(b: int) -> Refined:
            own, noise = Draws(draws.z[b], draws.log_weights[b], best[b]), self.noise[b]
            loose = undetermined(
                unknowns, own, lambda: information[b], list(self.surrogate.pde.unknown)
            )
            moments, effective = (mean[b, 0], sd[b, 0], samples[b]), own.effective
            doubts, noises = [loose] if loose else [], noise.expand(SAMPLES, -1)
            return Refined(
                *moments, effective, torch.nan * effective, noise, noises, EMULATOR, doubts
            )

        return [
            of_case(b) if ok else None for b, ok in enumerate((is_plain & draws.is_enough).tolist())
        ]


def refined_together(
    refiner: Refiner, cases: Observation, guesses: list[Tensor | None]
) -> list[Refined | None]:
    """None for each case that must be refined alone."""
    given = [guess for guess in guesses if guess is not None]
    if len(given) < len(cases) or not _suits(refiner, cases):
        return [None] * len(cases)
    together = max(1, _READINGS * (1 if cases.x.is_cpu else 16) // cases.values[0].numel())
    found: list[Refined | None] = []
    with torch.no_grad():
        for start in range(0, len(cases), together):
            some = slice(start, start + together)
            found += _Batch(refiner, cases.select(some)).refined(torch.stack(given[some]))
    return found
