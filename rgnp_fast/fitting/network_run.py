"""A whole run of the network, stage by stage: train, audit, teach if need be, fit the error bars, and save."""

import dataclasses
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

from ..errors import SolverError, warn
from ..forward.effort import training_work
from ..forward.settings import LONG_RUN, Settings
from ..forward.verdict import FAILED, PASSED, WORST_ALLOWED, Audit, percent
from ..network.error_bars.from_audit import fit_to_best_errors
from ..network.gicnet.inverse_error import fit_inverse_error
from ..network.network import Network
from ..network.remedies import adapted_to_solutions, as_training_data
from ..network.training import loop
from ..network.training.data_term import DataTerm
from ..network.training.solved_cases import SolvedCases
from ..network.training.trainer import Trainer, stored_solved_cases
from ..observations.data import Data
from .audit.auditor import Auditor, reason_to_skip, terms_for, warn_of_verdict
from .audit.measuring import AuditTerms, Measurer
from .audit.reaching import fit_reach
from .start import Start
from .storage.stored import Trained, store
from .teaching import solved_for_teaching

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
    stage_steps: tuple[int, int] = 4000, 10000  # the fewest and the most in a stage
    stage_work: float = 120.0  # within those, a stage takes as many steps as cost this
    most_stages: int = 3
    most_work: float = 480.0  # of training, beyond which no further stage starts
    worth_going_on: float = 10.0  # times the tolerance, after a stage
    # Towards a target:
    usual_error: float = 3e-4  # the error that the default steps reach
    steps_by_error: float = 0.5  # a looser target shortens the first stage by this power
    fewest_steps: int = 600
    margin: float = 0.8  # of the target, since the audit tries other cases
    most_growth: float = 3.0  # of the steps so far, in one more stage
    stalled: float = 0.8  # of the error: what a stage must get below, for there to be another
    far_off: float = 5.0  # times the target, at which solved cases join in


PLAN = Plan()


class Stage(Enum):
    """What a run does next. A resumed run finds its place from its `Record` alone."""

    PILOT = auto()  # train to the decisive step, and lengthen a brief run that proves hard
    WATCH = auto()  # train to each check on the way, and start teaching if physics alone is failing
    TRAIN = auto()  # train to the last step
    AIM = auto()  # measure the error, and train for longer if it is above the target
    JUDGE = auto()  # audit; then teach and train again, or finish
    STOPPED = auto()  # it has finished, or the user's callback has stopped it


class NetworkRun:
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
        self.estimate: float | None = None  # of the error, on the way to a target
        self.solved_cases: SolvedCases | None = stored_solved_cases(start.optimiser or {})
        assert isinstance(network := start.trained.surrogate, Network)
        if (target := network.settings.target) is not None and not self.record.step:
            self._begin_short(network, target)
        self._take(network)
        self.record.take_data(
            self.data.digest() if self.data else None, start.optimiser is not None
        )
        if start.optimiser is not None:
            self.trainer.restore(start.optimiser, self.record.step)
        self.auditor = Auditor(self.surrogate, self._terms, self.ranks, self.show)
        self.check = Measurer(self.surrogate, self._terms, self.ranks, self.show, "check")

    @property
    def _terms(self) -> AuditTerms:
        return terms_for(self.surrogate, self.record)

    def _begin_short(self, network: Network, target: float) -> None:
        """With a target, the first stage is only as long as that is likely to need."""
        steps = network.settings.steps
        self.record.most_steps = steps if "steps" in self.record.given else None
        share = min(1.0, (PLAN.usual_error / target) ** PLAN.steps_by_error)
        steps = min(steps, max(PLAN.fewest_steps, int(share * steps)))
        network.settings = dataclasses.replace(network.settings, steps=steps)

    def _take(self, surrogate: Network) -> None:
        """Goes on with this model and a new trainer, whose schedule starts where teaching last did."""
        data, noise = self._data
        self.surrogate = surrogate.requires_grad_(True).train()
        self.trained = Trained(surrogate, self.record)
        self.data = None if data is None else DataTerm(surrogate, data, noise)
        origin = max(self.record.stages + self.record.restarts, default=0)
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
        return "steps" in self.record.given and self.surrogate.settings.target is None

    @property
    def _steps_left(self) -> float:
        """Those that a run towards a target may still take."""
        has_cap = self.surrogate.settings.target is not None and self.record.most_steps
        return (self.record.most_steps or 0) - self.record.step if has_cap else math.inf

    @property
    def _is_brief(self) -> bool:
        is_default = self.surrogate.settings.steps == Settings.steps and not self._steps_are_given
        is_default &= self.surrogate.settings.target is None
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
        if (steps := int(min(steps, self._steps_left))) < 1:
            return False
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
        is_long = s.steps >= PLAN.shortest and not self._is_brief and s.target is None
        return Stage.WATCH if is_long and self._may_teach and s.audit != 0 else Stage.TRAIN

    def _watch(self, hook: Hook | None) -> Stage:
        s, record, check = self.surrogate.settings, self.record, self.check
        check.follow(self.surrogate, self._terms._replace(expected=math.inf))
        for share, multiple in PLAN.checks[: 1 + self._steps_are_given]:
            if record.stages or record.step > (step := int(share * s.steps)):
                continue
            if not self._train(step, hook):
                return Stage.STOPPED
            comparison = check.measure(PLAN.cases, loosely=multiple)
            if comparison is None or comparison.is_trivial:
                continue
            if (error := comparison.errors.max().item()) > multiple * s.tolerance:
                self._teach(error, f"physics alone is still {percent(error)} off at step {step:,}")
        return Stage.TRAIN

    def _train_to_end(self, hook: Hook | None) -> Stage:
        if not self._train(self.surrogate.settings.steps, hook):
            return Stage.STOPPED
        return Stage.JUDGE if self.surrogate.settings.target is None else Stage.AIM

    def _aim(self, hook: Hook | None) -> Stage:
        s, record = self.surrogate.settings, self.record
        assert s.target is not None
        self.check.follow(self.surrogate, self._terms)
        comparison = None if self._is_corrected else self.check.measure()
        if comparison is None or comparison.is_trivial:
            return Stage.JUDGE
        before, error = self.estimate, comparison.errors.max().item()
        self.estimate, excess = error, error / (PLAN.margin * s.target)
        has_stalled = before is not None and error > PLAN.stalled * before
        is_hopeless = record.stages and error > PLAN.worth_going_on * s.tolerance
        is_spent = training_work(self.surrogate) > PLAN.most_work
        if excess <= 1 or has_stalled or is_hopeless or is_spent:
            return Stage.JUDGE
        why = f"it is {percent(error)} off at step {record.step:,}"
        if (
            self._may_teach
            and not record.stages
            and error > max(s.tolerance, PLAN.far_off * s.target)
        ):
            self.estimate = None
            if self._teach(error, why):
                return Stage.TRAIN
        steps = int(min(record.step * min(max(excess, 1.0), PLAN.most_growth), self._steps_left))
        if steps < 1:
            return Stage.JUDGE
        self._say(f"{why}; training goes on for {steps:,} steps")
        self.surrogate.settings = dataclasses.replace(s, steps=record.step + steps)
        record.restarts.append(record.step)
        self._take(self.surrogate)
        return Stage.TRAIN

    def _judge(self, hook: Hook | None) -> Stage:
        taught = bool(self.record.stages)
        if reason := reason_to_skip(self.surrogate, self.data is not None):
            audit = Audit(reason=reason, taught=taught)
        else:
            self.auditor.measurer.follow(self.surrogate, self._terms)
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
        audit = self.record.audit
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
        warn_of_verdict(self.surrogate, self.record, self.estimate)

    def _finish(self, audit: Audit) -> None:
        self.surrogate.requires_grad_(False).eval()
        measurer = self.auditor.measurer
        comparison = measurer.comparison if audit.error is not None else None
        fit_to_best_errors(
            self.surrogate, comparison, measurer.is_resolved, audit.taught, self.show
        )
        fit_reach(self.surrogate, self.auditor.all_cases if comparison else None)
        fit_inverse_error(self.surrogate)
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
        if not record.finished:
            surrogate.reach = None
        stages = {
            Stage.PILOT: self._pilot,
            Stage.WATCH: self._watch,
            Stage.TRAIN: self._train_to_end,
            Stage.AIM: self._aim,
            Stage.JUDGE: self._judge,
        }
        stage = Stage.STOPPED if record.finished else Stage.PILOT
        while stage is not Stage.STOPPED:
            stage = stages[stage](hook)
        self.surrogate.requires_grad_(False).eval()
        self.save()
