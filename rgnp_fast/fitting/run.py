"""A whole run: train, fit the error bars, and save."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InputError, warn
from ..io.stored import store
from ..observations.data import Data
from ..training import loop
from ..training.likelihood import Likelihood
from ..training.trainer import Trainer
from ..uncertainty.error_bars import estimated_errors, fit_error_bars
from .start import Start

_UNCONVERGED = 0.03  # an untrained network's scaled residual is about 1


class Run:
    def __init__(self, start: Start, folder: Path | None, data: Data | None, noise: Any) -> None:
        self.trained, self.folder, self.leads = start.trained, folder, start.ranks.rank == 0
        self.surrogate, self.record = start.trained
        self.surrogate.requires_grad_(True).train()
        self.data = None if data is None else Likelihood(self.surrogate, data, noise)
        digest = None if self.data is None else self.data.digest()
        if start.optimiser is not None and digest != self.record.data:
            raise InputError(
                "cannot resume: the data or their noise are not those of the saved run"
            )
        self.record.data = digest
        self.trainer = Trainer(self.surrogate, self.data, start.ranks)
        if start.optimiser is not None:
            self.trainer.restore(start.optimiser, self.record.step)

    def save(self) -> None:
        if self.folder is not None and self.leads:
            store(self.folder, self.trained, self.trainer.tensors())

    def _warn_if_doubtful(self) -> None:
        residual = self.record.history[-1]["residual"]
        if self.data is not None:
            self.data.warn_if_unexplained()
        corrected = self.data is not None and self.surrogate.settings.residual_noise == "learn"
        if residual > _UNCONVERGED and not corrected:
            warn(
                f"training has not converged: the scaled residual is {residual:.2g}, where a good "
                f"fit is below {_UNCONVERGED}. Do not rely on this model or its error bars; raise "
                "steps, or see docs/convergence.md"
            )

    def _finish(self) -> None:
        sampler = self.trainer.sampler
        sampler.start(0)
        fit_error_bars(sampler, estimated_errors(sampler))
        self.record.finished = True
        if self.leads:
            self._warn_if_doubtful()

    def complete(self, progress: bool, hook: Callable[[int], bool | None] | None) -> None:
        """Goes to the last step, unless `hook(step)` returns True first."""
        surrogate, record = self.surrogate, self.record
        if record.step < surrogate.settings.steps:  # more training outdates the error bars
            record.finished = False
            surrogate.error_unit.zero_()
            surrogate.calibration.fill_(1)
            surrogate.output_unit.fill_(1)
        completed = loop.train(self.trainer, record, self.save, progress and self.leads, hook)
        surrogate.requires_grad_(False).eval()
        if completed and not record.finished:
            self._finish()
        self.save()
