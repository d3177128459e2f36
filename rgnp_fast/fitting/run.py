"""A whole run, stage by stage: train, audit, teach if need be, fit the error bars, and save."""

import dataclasses
import sys
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

from ..errors import InputError, SolverError, warn
from ..forward.verdict import FAILED, PASSED, Audit, percent
from ..io.stored import Trained, store
from ..observations.data import Data
from ..surrogate.settings import LONG_RUN, Settings
from ..surrogate.surrogate import Surrogate
from ..training import loop
from ..training.likelihood import DataTerm
from ..training.solved_cases import SolvedCases
from ..training.trainer import Trainer, stored_solved_cases
from .audit import WORST_ALLOWED, Auditor, reason_to_skip, terms_for
from .effort import training_work
from .error_bars import fit_to_best_errors
from .measuring import Measurer
from .start import Start
from .teaching import adapted_to_solutions, as_training_data, solved_for_teaching

_UNCONVERGED = 0.03  # an untrained network's scaled residual is about 1

Hook = Callable[[int, Trained], bool | None]


@dataclass(frozen=True)
class Plan:
    """How long a run is, when physics alone is checked, and how long teaching lasts."""

    # A run of the default length becomes a long one if its residual is above `easy` at this step,
    # which is the last at the peak rate.
    decisive_step: int = 700
    easy: float = 0.012
    # A share of the steps, and the multiple of the tolerance beyond which the rest cannot help. The
    # second check is made only if `steps` is given, since otherwise the run can be made longer.
    checks: tuple[tuple[float, float], ...] = (0.3, 25.0), (0.7, 4.0)
    shortest: int = 1000  # steps of a run that is checked on the way
    cases: int = 3  # in such a check
    stage_steps: tuple[int, int] = 4000, 10000  # at least and at most,
    stage_work: float = 120.0  # and between those, as many as cost this
    most_stages: int = 3
    most_work: float = 480.0  # of training, beyond which no further stage starts
    worth_going_on: float = 10.0  # times the tolerance, after a stage


PLAN = Plan()


class Stage(Enum):
    """What a run does next. A resumed run finds its place from its `Record` alone."""

    PILOT = (
        auto()
    )  # train to the decisive step, and lengthen a brief run that shows itself to be hard
    WATCH = auto()  # train to each check on the way, and start teaching if physics alone is failing
    TRAIN = auto()  # train to the last step
    JUDGE = auto()  # audit; then teach and train again, or finish
    STOPPED = auto()  # it has finished, or the user's callback has stopped it


class Run:
    """Takes a model through its stages.

    Attributes:
        trained: the model and its record. Teaching may replace the model.
    """

    def __init__(
        self, start: Start, folder: Path | None, data: Data | None, noise: Any, progress: bool
    ) -> None:
        self.folder, self.ranks, self.leads = folder, start.ranks, start.ranks.rank == 0
        self.record = start.trained.record
        self.show = progress and self.leads
        self._data = (data, noise)
        self.solved_cases: SolvedCases | None = stored_solved_cases(start.optimiser or {})
        self._take(start.trained.surrogate)
        digest = None if self.data is None else self.data.digest()
        if start.optimiser is not None and digest != self.record.data:
            raise InputError(
                "cannot resume: the data or their noise are not those of the saved run"
            )
        self.record.data = digest
        if start.optimiser is not None:
            self.trainer.restore(start.optimiser, self.record.step)
        self.auditor = Auditor(self.surrogate, terms_for(self.surrogate), self.ranks, self.show)

    def _take(self, surrogate: Surrogate) -> None:
        """Goes on with this model and a new trainer, whose schedule starts where teaching last did."""
        data, noise = self._data
        self.surrogate = surrogate.requires_grad_(True).train()
        self.trained = Trained(surrogate, self.record)
        self.data = None if data is None else DataTerm(surrogate, data, noise)
        origin = max(self.record.stages, default=0)
        self.trainer = Trainer(surrogate, self.data, self.ranks, self.solved_cases, origin)

    def save(self) -> None:
        if self.folder is not None and self.leads:
            store(self.folder, self.trained, self.trainer.tensors())

    def _say(self, message: str) -> None:
        if self.show:
            print(message, file=sys.stderr, flush=True)

    @property
    def _is_corrected(self) -> bool:
        return self.data is not None and self.surrogate.settings.residual_noise == "learn"

    @property
    def _may_teach(self) -> bool:
        return self.surrogate.settings.teach != "never" and not self._is_corrected

    @property
    def _steps_are_given(self) -> bool:
        return "steps" in self.record.given

    @property
    def _is_brief(self) -> bool:
        is_default = self.surrogate.settings.steps == Settings.steps and not self._steps_are_given
        return is_default and not self.record.stages

    def _lengthen_if_hard(self) -> None:
        if self.data is not None or self.record.history[-1]["residual"] > PLAN.easy:
            self.surrogate.settings = dataclasses.replace(self.surrogate.settings, steps=LONG_RUN)
            state = self.trainer.tensors()
            self._take(self.surrogate)
            self.trainer.restore(state, self.record.step)

    def _teach(self, error: float, why: str) -> bool:
        """Starts a stage in which solved cases join the training. False if there are none."""
        surrogate, record = self.surrogate, self.record
        steps = surrogate.settings.steps - record.step
        if not self._steps_are_given:
            affordable = int(PLAN.stage_work / training_work(surrogate, 100)) * 100
            steps = max(
                min(max(PLAN.stage_steps[0], affordable), PLAN.stage_steps[1]),
                steps * (not record.step),
            )
        self._say(f"{why}; solved cases join the training for {steps:,} steps")
        points = self.solved_cases and self.solved_cases.x.shape[1]
        try:
            cases = solved_for_teaching(
                surrogate, steps, len(record.stages) + 1, points, self.ranks, self.show
            )
        except SolverError as failure:
            if self.leads:
                warn(f"{surrogate.pde.name} cannot be taught: {failure}")
            return False
        solved_cases = as_training_data(surrogate, cases)
        if not record.stages:
            surrogate = adapted_to_solutions(surrogate, cases, solved_cases, error, record.given)
        surrogate.settings = dataclasses.replace(surrogate.settings, steps=record.step + steps)
        self.solved_cases = (
            self.solved_cases.joined(solved_cases) if self.solved_cases else solved_cases
        )
        record.stages.append(record.step)
        record.audit = Audit(taught=True)
        self._take(surrogate)
        self.save()
        return True

    def _train(self, until: int, hook: Hook | None) -> bool:
        each = None if hook is None else lambda step: hook(step, self.trained)
        return loop.train(self.trainer, self.record, until, self.save, self.show, each)

    def _pilot(self, hook: Hook | None) -> Stage:
        s, record = self.surrogate.settings, self.record
        if s.teach == "always" and self._may_teach and not record.stages and record.step < s.steps:
            self._teach(0.0 if record.step else 1.0, 'teach = "always"')
        if self._is_brief and record.step <= PLAN.decisive_step:
            if not self._train(PLAN.decisive_step, hook):
                return Stage.STOPPED
            self._lengthen_if_hard()
        s = self.surrogate.settings
        is_long = s.steps >= PLAN.shortest and not self._is_brief
        return Stage.WATCH if is_long and self._may_teach and s.audit != 0 else Stage.TRAIN

    def _watch(self, hook: Hook | None) -> Stage:
        s, record, terms = self.surrogate.settings, self.record, terms_for(self.surrogate)
        check = Measurer(self.surrogate, terms, self.ranks, self.show, "check")
        for share, multiple in PLAN.checks[: 1 + self._steps_are_given]:
            if record.stages or record.step > (step := int(share * s.steps)):
                continue
            if not self._train(step, hook):
                return Stage.STOPPED
            found = check.measure(PLAN.cases, loosely=multiple)
            if found is None or found.is_trivial:
                continue
            if (error := found.errors.max().item()) > multiple * s.tolerance:
                self._teach(error, f"physics alone is still {percent(error)} off at step {step:,}")
        return Stage.TRAIN

    def _train_to_end(self, hook: Hook | None) -> Stage:
        return Stage.JUDGE if self._train(self.surrogate.settings.steps, hook) else Stage.STOPPED

    def _judge(self, hook: Hook | None) -> Stage:
        taught = bool(self.record.stages)
        if reason := reason_to_skip(self.surrogate, self.data is not None):
            audit = Audit(reason=reason, taught=taught)
        else:
            self.auditor.measurer.follow(self.surrogate, terms_for(self.surrogate))
            audit = self.auditor.verdict(taught)
        if self._teaches_after(audit):
            return Stage.TRAIN
        self._finish(audit)
        return Stage.STOPPED

    def _teaches_after(self, audit: Audit) -> bool:
        """Starts another stage of teaching, if one may help and is allowed."""
        if audit.status != FAILED or audit.error is None or audit.worst is None:
            return False
        if not self._may_teach or self._steps_are_given or self.auditor.met_resonance:
            return False
        stages, tolerance = len(self.record.stages), self.surrogate.settings.tolerance
        is_spent = training_work(self.surrogate) + PLAN.stage_work > PLAN.most_work
        is_hopeless = audit.error > PLAN.worth_going_on * tolerance
        if stages and (is_spent or is_hopeless or stages >= PLAN.most_stages):
            return False
        who = "the taught model" if stages else "physics alone"
        if audit.error > tolerance:
            return self._teach(audit.error, f"{who} is {percent(audit.error)} off")
        why = f"{who} is {percent(audit.worst.error)} off in its worst case"
        return self._teach(audit.worst.error / WORST_ALLOWED, why)

    def _warn_if_doubtful(self) -> None:
        audit, name = self.record.audit, self.surrogate.pde.name
        residual = self.record.history[-1]["residual"]
        if self.data is not None:
            self.data.warn_if_unexplained()
        if residual > _UNCONVERGED and not (
            self._is_corrected or audit.status == PASSED or audit.taught
        ):
            warn(
                f"training has not converged: the scaled residual is {residual:.2g}, where a good "
                f"fit is below {_UNCONVERGED}. Do not rely on this model or its error bars; raise "
                "steps, or see docs/convergence.md"
            )
        if audit.status == FAILED:
            warn(f"the model of {name} failed its audit: {audit.reason}. See docs/convergence.md")
        elif audit.status != PASSED and not reason_to_skip(self.surrogate, self.data is not None):
            warn(f"the model of {name} is unchecked: {audit.reason}")

    def _finish(self, audit: Audit) -> None:
        self.surrogate.requires_grad_(False).eval()
        measurer = self.auditor.measurer
        found = measurer.comparison if audit.error is not None else None
        fit_to_best_errors(self.surrogate, found, measurer.is_resolved, audit.taught, self.show)
        self.record.audit, self.record.finished = audit, True
        if self.leads:
            self._warn_if_doubtful()

    def complete(self, hook: Hook | None) -> None:
        """Goes to the last step, unless `hook` returns True first."""
        surrogate, record = self.surrogate, self.record
        if record.step < surrogate.settings.steps:  # more training outdates these
            record.finished, record.audit = False, Audit(taught=bool(record.stages))
            surrogate.error_unit.zero_()
            surrogate.calibration.fill_(1)
            surrogate.output_unit.fill_(1)
        stages = {
            Stage.PILOT: self._pilot,
            Stage.WATCH: self._watch,
            Stage.TRAIN: self._train_to_end,
            Stage.JUDGE: self._judge,
        }
        stage = Stage.STOPPED if record.finished else Stage.PILOT
        while stage is not Stage.STOPPED:
            stage = stages[stage](hook)
        self.surrogate.requires_grad_(False).eval()
        self.save()
