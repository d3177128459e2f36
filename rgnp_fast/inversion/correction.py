"""Removes the emulator's error from a posterior, with a few solves near its modes.

The solver's difference from the emulator is interpolated, and then checked on fresh draws, which
join the solved points until the check passes. Where the emulator is of no use, the solver's own
linearisation takes its place.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import OverBudget, SolverError
from ..forward.cases.source import CaseSource
from ..forward.effort import MOST_WORK
from ..forward.verdict import FAILED, PASSED
from .corrected import Corrected, Interpolant, Tangent
from .diagnostics import fits
from .drawing import few_draws
from .modes import PosteriorModes, Search, climb, distinct, find_modes
from .posterior import Posterior
from .sensor_model import SensorModel
from .solved import Integrated, Solves

EMULATOR, CORRECTED, SOLVER = "emulator", "corrected", "solver"  # what a posterior rests on


@dataclass(frozen=True)
class Correcting:
    """When a posterior is corrected, and how far. Distances are in the posterior's deviations, and
    work is as `forward.effort` counts it.
    """

    tolerable: float = 0.14  # how far the emulator's error may be expected to move a posterior
    solver_share: float = 0.3  # how far the solver's estimated error may move it
    useless: float = 0.15  # an emulator's relative error, at which its modes are not believed
    modes: int = 3  # that are followed, if their log-density is within `lag` of the best
    lag: float = 12.0
    moves: int = 6  # towards a mode, each with one solve
    arrived: float = 1.5  # times the distance of a typical draw
    fewest_draws: int = 6  # in a check
    checks: int = 6
    passes: float = 0.15  # the deviation, over those, of the error in the log-density
    doubtful: float = 0.4  # if no check passes, a deviation above this gets a warning
    work: tuple[float, float] = 20.0, 200.0  # of one solve and of all, under correct="auto"


CORRECTING = Correcting()
_ON_SOLVES = Search(
    draws=24, starts=(0, 1, 2, 5), iterations=15, small_gain=0.5, share_of_lag=0.3, kept=2
)
_ON_TRAJECTORIES = Search(
    draws=512, starts=(*range(24), *range(24, 256, 8)), iterations=60, share_of_lag=0.02
)


class CorrectedModes(NamedTuple):
    """A posterior's modes after any correction, with what they rest on."""

    modes: PosteriorModes
    method: str
    doubts: list[str]


def would_move(within: Tensor, without: Tensor) -> Tensor:
    """Whether the emulator's error would move a posterior, from its precision with and without it."""
    root = torch.linalg.cholesky_ex(within).L
    ratios = torch.linalg.solve_triangular(root, without, upper=False)
    ratios = torch.linalg.solve_triangular(root, ratios.mT, upper=False).nan_to_num()
    # The variance of the shift, in the worst direction.
    return ~((torch.linalg.eigvalsh(ratios) - 1).abs().amax(-1) < CORRECTING.tolerable**2)


def is_needed(posterior: Posterior, best: Tensor, status: str) -> bool:
    """Whether the emulator's error would move this posterior, whose likelihood is weighed at `best`."""
    likelihood = posterior.likelihood
    if status != PASSED and (status == FAILED or not fits(likelihood, best)):
        return True
    if any(noise.is_unknown for noise in likelihood.noises) and status != PASSED:
        return True  # nothing could show that its error bars are wrong
    if (likelihood.error * likelihood.weight).norm() < CORRECTING.tolerable:
        return False
    return bool(would_move(*likelihood.informations(best) + posterior.prior_precision.diag()))


class Correction:
    """Replaces the posterior's `forward`. Raises `SolverError` if the solver cannot help."""

    def __init__(
        self,
        posterior: Posterior,
        source: CaseSource,
        is_asked_for: bool,
        report: Callable[[], None],
    ) -> None:
        self.posterior, self.likelihood, self.source = posterior, posterior.likelihood, source
        self.emulated, self.report = posterior.likelihood.forward, report
        work = (MOST_WORK, math.inf) if is_asked_for else CORRECTING.work
        self.solves = Solves(self.likelihood.measurements, source, *work)
        self._restart(self.emulated)

    def _restart(self, base: SensorModel) -> None:
        self.base, self.z, self.differences = base, list[Tensor](), list[Tensor]()

    def _solve(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Solves at some points, and returns those that could be solved with their values."""
        values = self.solves.values(z)
        differences = values - self.base.values(z)
        if not (solved := differences.isfinite().all(1)).any():
            raise SolverError("the emulator gives no finite value at the mode")
        self.z.append(z[solved])
        self.differences.append(differences[solved])
        self.report()
        return z[solved], values[solved]

    def _refit(self, modes: PosteriorModes, left: Tensor | float = 0.0) -> PosteriorModes:
        """Interpolates the solved differences anew, and climbs to the modes again.

        `left` [M] is an error that the solved points have not removed.
        """
        z, best = torch.cat(self.z), modes.best
        root = self.posterior.root(best)
        nearest = int(((z - best) @ root).norm(dim=1).argmin())
        difference = Interpolant(z, torch.cat(self.differences), root, nearest)
        error = (self.solves.error(best) ** 2 + left**2).sqrt()
        self.likelihood.forward = Corrected(self.base, difference, error)
        self.likelihood.set_covariance(best)
        modes = climb(self.posterior, modes.z.clone())
        self.likelihood.set_covariance(modes.best)
        return distinct(self.posterior, modes, CORRECTING.modes, CORRECTING.lag)

    def _tightened(self) -> bool:
        """Asks the solver for more accuracy, if the readings call for it."""
        measurements, units = self.likelihood.measurements, self.solves.units
        sensitivity = self.likelihood.misfit(measurements.y + 1e-6 * units) / 1e-6
        noise = torch.cat([n.deviations_alone for n in self.likelihood.noises])
        wanted = CORRECTING.solver_share / (sensitivity / noise).norm().item()
        before = self.solves.tolerance
        if wanted < before / 2:
            self.solves.ask(wanted)
        if self.solves.tolerance < before:
            self._restart(self.base)
        return self.solves.tolerance < before

    def _approach(self, modes: PosteriorModes) -> PosteriorModes | None:
        """Moves the modes to where the solver puts them. None if the base is no guide."""
        reach = CORRECTING.arrived * math.sqrt(self.posterior.size)
        for _ in range(CORRECTING.moves):
            solved, _ = self._solve(modes.z)
            gap = (self.differences[-1][0] / self.solves.units).square().mean().sqrt()
            if self.base is self.emulated and not gap < CORRECTING.useless:
                return None
            modes = self._refit(modes)
            moved = ((solved - modes.best) @ self.posterior.root(modes.best)).norm(dim=1).min()
            if moved < reach and not self._tightened():
                return modes
        return None

    def _checked(self, modes: PosteriorModes, method: str) -> CorrectedModes:
        likelihood, size = self.likelihood, self.posterior.size
        # In many dimensions the error is shared between them, and moves each less.
        unit, count = max(1, size / 6) ** 0.5, max(CORRECTING.fewest_draws, size + 2 - size % 2)
        spread, left = math.inf, torch.zeros_like(likelihood.error)
        for _ in range(CORRECTING.checks):
            try:
                z, truth = self._solve(few_draws(self.posterior, modes, count))
            except OverBudget:
                break
            guess = likelihood.forward.values(z)
            exact, ours = (
                likelihood.density.log_density(likelihood.misfit(v)) for v in (truth, guess)
            )
            spread = (exact - ours).std().item() / unit
            left = (truth - guess).square().mean(0).sqrt()
            modes = self._refit(modes)
            if spread < CORRECTING.passes:
                break
        if spread < CORRECTING.doubtful:
            return CorrectedModes(modes, method, [])
        doubt = "the correction by the solver did not pass its check, so the result is approximate"
        return CorrectedModes(self._refit(modes, left), method, [doubt])

    def _on_trajectories(self, guess: Tensor) -> CorrectedModes | None:
        """The modes by integrating a system of ODEs; None if the problem is not one, or that disagrees."""
        try:
            forward = Integrated(self.likelihood.measurements, self.source, guess)
            forward.values(guess[None])
        except SolverError:
            return None
        self.likelihood.forward = forward
        modes = find_modes(self.posterior, guess, _ON_TRAJECTORIES)
        gap = self.solves.values(modes.best[None]) - forward.values(modes.best[None])
        if not (gap / self.solves.units).abs().max() < 10 * self.solves.tolerance:
            self.likelihood.forward = self.emulated
            self.likelihood.set_covariance(guess)
            return None
        return CorrectedModes(modes, SOLVER, [])

    def _on_solves(self, guess: Tensor) -> CorrectedModes:
        self.likelihood.forward = self.solves
        self.solves.values(torch.stack([guess, 0 * guess]))
        modes = find_modes(self.posterior, guess, _ON_SOLVES)
        modes = distinct(self.posterior, modes, CORRECTING.modes, CORRECTING.lag)
        self._tightened()
        self._restart(Tangent(self.solves, modes.z))
        self.likelihood.forward = self.base
        return self._checked(self._approach(modes) or modes, SOLVER)

    def of(self, modes: PosteriorModes, error: float | None) -> CorrectedModes:
        """The corrected modes, from the emulator's modes, and its relative error if an audit has
        measured that.
        """
        needs_emulator = torch.is_grad_enabled() and self.likelihood.measurements.moves_the_model
        with torch.no_grad():
            if not needs_emulator and (corrected := self._on_trajectories(modes.best)):
                return corrected
            if (error or 0) < CORRECTING.useless:
                near = distinct(self.posterior, modes, CORRECTING.modes, CORRECTING.lag)
                if approached := self._approach(near):
                    return self._checked(approached, CORRECTED)
            if needs_emulator:
                raise SolverError(
                    "the solver alone gives no gradient in points or known parameters"
                )
            return self._on_solves(modes.best)
