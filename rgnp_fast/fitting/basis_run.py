"""A whole run of the basis emulator: choose a mesh, solve cases, audit, fit the error bars, train GICNet."""

import contextlib
import math
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ..basis.basis import Basis, Parts
from ..basis.building.begin import begin
from ..basis.building.estimate import Tests
from ..basis.building.greedy import Declined, Greedy
from ..basis.building.pilots import MeshChoice, Pilots
from ..basis.building.shortcuts import add_shortcuts
from ..basis.error_bars import fit_basis_bars
from ..basis.predicting.piecewise import Piecewise
from ..errors import RgnpWarning, SolverError
from ..forward.cases.comparison import Comparison
from ..forward.cases.search import tail_share
from ..forward.record import Record
from ..forward.verdict import FAILED, PASSED, WORST_ALLOWED, Audit
from ..network.gicnet.inverse_error import fit_inverse_error
from ..network.gicnet.training import measure_spread, train_gicnet
from ..network.training.loop import CHECKPOINT_SECONDS, interruptible
from ..progress import progress_bar
from ..ranks import Ranks
from .audit.auditor import Auditor, reason_to_skip, terms_for, warn_of_verdict
from .audit.measuring import AuditTerms
from .audit.reaching import fit_reach
from .storage.checkpoint import Tensors
from .storage.stored import Trained, store

# An audit that shows too large an error gets the basis more cases, up to this many times.
_MOST_REPAIRS = 2
# Up to this many of the cases that it searched out are attended to.
_MOST_MISSED = 3
# In a model that passes, at most this share of the prior is too near a leap to tell its side.
_MOST_UNRESOLVED = 1e-4
# A mesh whose error is below this share of the goal is not to blame.
_MESH_IS_GOOD = 0.75
# A repair aims for this share of the goal over the excess, which is taken to be between these.
_TIGHTER, _EXCESS = 0.6, (2.0, 10.0)


class Attempt(NamedTuple):
    """A basis as it was when it was audited.

    Attributes:
        drawn, every: the audit's cases from the prior; and those with the ones that it searched out.
        missed: [K, P], those of the latter that were beyond the tolerance, the worst first.
    """

    parts: Parts
    pilots: Pilots
    tests: Tests | None
    history: list[dict[str, float]]
    audit: Audit
    drawn: Comparison | None = None
    every: Comparison | None = None
    missed: Tensor | None = None
    worst_missed: float = 0.0
    met_resonance: bool = False

    @property
    def rank(self) -> tuple[bool, float, float]:
        """The lower, the better."""
        return self.audit.status != PASSED, self.worst_missed, self.audit.error or math.inf


def _with_leaps(audit: Audit, basis: Basis) -> Audit:
    """The verdict, with a word on the boxes that a leap of the solution still lies in."""
    if not isinstance(boxes := basis.coefficients, Piecewise) or not boxes.unresolved.any():
        return audit
    share = boxes.shares[boxes.unresolved > 0].sum().item()
    is_too_much = audit.status == PASSED and share > _MOST_UNRESOLVED
    leap = f"the solution leaps with the parameters, and {share:.1g} of the prior is too near the leap to tell its side"
    reason = f"{audit.reason}; {'but ' * is_too_much}{leap}"
    if is_too_much:  # every column then has the verdict of the whole
        return replace(audit, status=FAILED, reason=reason, verdicts={})
    return replace(audit, reason=reason)


class BasisRun:
    """Builds a basis, on the CPU, where the solver is. The ranks share its cases out, and the first saves it.

    Args:
        stored: what an earlier run saved, to go on from.
    """

    def __init__(
        self,
        basis: Basis,
        record: Record,
        folder: Path | None,
        stored: Tensors | None,
        show: bool,
        ranks: Ranks,
    ) -> None:
        self.basis, self.record, self.folder = basis, record, folder
        self.stored, self.show, self.ranks = stored, show, ranks
        self.greedy: Greedy | None = None
        self._auditor: Auditor | None = None  # it keeps its cases for as long as the mesh stays
        self._saved_at = time.perf_counter()
        self._began = self._saved_at - (record.history[-1]["seconds"] if record.history else 0)

    def save(self) -> None:
        if self.folder is not None and self.greedy is not None and len(self.greedy.snapshots):
            store(self.folder, Trained(self.basis, self.record), self.greedy.tensors())
        self._saved_at = time.perf_counter()

    def _save_if_due(self) -> None:
        is_due = time.perf_counter() - self._saved_at > CHECKPOINT_SECONDS
        if is_due and hasattr(self.basis, "modes"):
            self.save()

    def _log(self, steps: int, error: float, log_prob: float = 0.0) -> None:
        """A step is a solved case, or an update of GICNet."""
        self.record.step, seconds = steps, time.perf_counter() - self._began
        entry = {"step": steps, "seconds": seconds, "residual": error, "log_prob": log_prob}
        self.record.history = [*self.record.history, entry]
        self._save_if_due()

    def _solve_cases(self, greedy: Greedy) -> None:
        with progress_bar("solving for the basis", None, self.show) as bar:
            for cases, error, _ in greedy.build():
                self._log(cases, min(math.hypot(error, greedy.pilots.error), 1.0))
                bar(cases, f"error {self.record.history[-1]['residual']:.1e}")

    def _terms(self, greedy: Greedy) -> AuditTerms:
        varied = len(greedy.roles.over) + int(self.basis.priors.is_term.sum())
        return terms_for(self.basis, self.record)._replace(
            budget=greedy.aim.for_audit(greedy.work, varied),
            source=greedy.pilots.mesh.as_source(),
            underestimate=greedy.pilots.underestimate,
        )

    def _attempt(self, greedy: Greedy) -> Attempt:
        """Builds until the basis's own estimate is met, and audits it."""
        self._solve_cases(greedy)
        basis, tolerance = self.basis, self.basis.settings.tolerance
        state = basis.parts, greedy.pilots, greedy.estimator.tests, self.record.history
        if reason := reason_to_skip(basis, False):
            return Attempt(*state, Audit(reason=reason, taught=True))
        terms = self._terms(greedy)
        auditor = self._auditor = self._auditor or Auditor(basis, terms, self.ranks, self.show)
        auditor.measurer.follow(basis, terms)
        audit = _with_leaps(auditor.verdict(taught=True), basis)
        if audit.error is None or (every := auditor.all_cases) is None:
            return Attempt(*state, audit)
        errors, params = auditor.own_errors(every), every.cases.params
        allowed = torch.where(tail_share(basis.priors, params) < 1, 1, WORST_ALLOWED) * tolerance
        errors = errors * ((every.cases.weights == 0) & (errors > allowed))
        missed = params[
            errors.argsort(descending=True)[: min(int((errors > 0).sum()), _MOST_MISSED)]
        ]
        shown = auditor.measurer.comparison, every, missed if len(missed) else None
        return Attempt(*state, audit, *shown, errors.max().item(), auditor.met_resonance)

    def _lacks_only_cases(self, greedy: Greedy, last: Attempt) -> bool:
        """Whether its mesh's error is well below its goal."""
        if last.drawn is None or not greedy.roles.nonlinear:
            return False
        of_mesh = greedy.pilots.underestimate * last.drawn.solver_errors.max().item()
        return of_mesh < _MESH_IS_GOOD * (self.basis.settings.target or greedy.pilots.goal)

    def _move(self, greedy: Greedy, pilots: Pilots) -> None:
        if greedy.move_to(pilots):
            self._auditor = None

    def _repair(self, greedy: Greedy, last: Attempt) -> bool:
        """Gives the build what the audit has shown it to lack. False if there is nothing to give."""
        audit, aim, settings = last.audit, greedy.aim, self.basis.settings
        draws = greedy.draws
        roles = greedy.roles
        lacks_only_cases = self._lacks_only_cases(greedy, last)
        if last.met_resonance or not audit.error or not audit.worst:
            return False
        if last.missed is not None:
            is_smooth = not greedy.can_be_cut and not roles.lifting.features
            is_in_bulk = bool((tail_share(draws.priors, last.missed) == 1).all())
            greedy.aim = aim = aim.for_tails(greedy.work) if audit.status == PASSED else aim
            if not (lacks_only_cases and is_smooth and is_in_bulk):
                self._move(
                    greedy, MeshChoice.further(draws, roles, greedy.pilots, aim).serve(last.missed)
                )
            greedy.attend_to(last.missed, last.worst_missed > WORST_ALLOWED * settings.tolerance)
            return True
        excess = audit.error / (settings.target or aim.needed)
        is_at_limit = last.history[-1]["residual"] > (settings.target or 1)
        is_in_boxes = isinstance(last.parts.coefficients, Piecewise)
        if (excess <= 1 and audit.status != FAILED) or is_at_limit or is_in_boxes:
            return False
        wanted = _TIGHTER * greedy.pilots.goal / min(max(excess, _EXCESS[0]), _EXCESS[1])
        aim = aim._replace(
            wanted=wanted, needed=aim.needed if settings.target else min(aim.needed, 2 * wanted)
        )
        hardest = torch.tensor([list(audit.worst.parameters.values())], dtype=torch.float64)
        if lacks_only_cases:
            greedy.aim_lower(aim, hardest)
        else:
            self._move(
                greedy, MeshChoice.finer(draws, roles, greedy.pilots, aim).serve_prior(hardest)
            )
        return True

    def _build(self) -> None:
        basis, record = self.basis, self.record
        purpose = "basis" + f" after step {record.step}" * bool(self.stored)
        self.greedy = greedy = begin(basis, purpose, self.stored, self.ranks, self.show)
        record.history, greedy.on_case = [], self._save_if_due
        best = self._attempt(greedy)
        with contextlib.suppress(SolverError):  # a hard case may have no solution
            for _ in range(_MOST_REPAIRS):
                if (
                    not self._repair(greedy, best)
                    or (again := self._attempt(greedy)).rank >= best.rank
                ):
                    break
                best = again
        if basis.may_decline and best.audit.status == FAILED and not best.met_resonance:
            raise Declined(best.audit.reason)
        basis.take(*best.parts)
        record.history = best.history
        record.audit = best.audit
        record.step = int(best.history[-1]["step"])
        fit_basis_bars(basis, best.tests, best.pilots, best.drawn, basis.varied)
        fit_reach(basis, best.every)
        add_shortcuts(basis)

    def _train_gicnet(self) -> None:
        s, last = self.basis.settings, self.record.history[-1]
        updates = max(1, s.steps // s.inverse_every)
        measure_spread(self.basis)
        with progress_bar("training GICNet", updates, self.show) as bar:
            for update, log_prob in train_gicnet(self.basis, updates):
                self._log(int(last["step"]) + update, last["residual"], log_prob)
                bar(update, "")
        fit_inverse_error(self.basis)

    def complete(self, device: torch.device) -> None:
        """Raises `SolverError` if no basis can be built, or if the network should do better."""
        from threadpoolctl import threadpool_limits

        basis, record = self.basis, self.record
        if record.finished:
            return
        basis.moved_to("cpu")
        try:
            with interruptible():
                # The warnings would be those of a basis that is half built.
                quietly = warnings.catch_warnings(action="ignore", category=RgnpWarning)
                with torch.no_grad(), threadpool_limits(1, "blas"), quietly:
                    self._build()
                if basis.moved_to(device).gicnet is not None:
                    self._train_gicnet()
        except KeyboardInterrupt:
            self.save()
            raise
        record.finished = True
        self.save()
        warn_of_verdict(basis, record, record.history[-1]["residual"])
