"""A whole run of the basis emulator: choose a mesh, solve cases, audit, fit the error bars, train GICNet."""

import math
import time
import warnings
from functools import partial
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from ..errors import RgnpWarning
from ..forward.verdict import FAILED, Audit, percent
from ..io.checkpoint import Tensors
from ..io.stored import Trained, store
from ..progress import progress_bar
from ..reduction.roles import roles_of
from ..surrogate.basis import Basis
from ..surrogate.record import Record
from ..training.inverse import train_gicnet
from ..training.loop import CHECKPOINT_SECONDS, interruptible
from ..training.ranks import Ranks
from .audit import Auditor, terms_for, warn_of_verdict
from .basis_bars import fit_basis_bars
from .cases import CaseStream
from .comparison import Comparison
from .effort import training_work
from .greedy import Declined, Greedy
from .pilots import Aim, fly_pilots

_WANTED, _NEEDED = 2e-5, 1e-3  # with no target: what the network reaches at its best, and typically
_FAIR_SHARE = 0.3  # of the network's work, with no target
_MOST_PATIENCE = 10.0  # times the network's work, for a target that it could not reach
_LEAST_WORK, _IF_ASKED_FOR = 20.0, 300.0  # that a basis may take; and if no other emulator will do
_REBUILDS, _TIGHTER = (
    2,
    0.6,
)  # after an audit that shows too large an error; and the margin that they add


def aim_for(basis: Basis) -> Aim:
    """What its settings ask of a basis. The work is set beside that of the network."""
    s, network = basis.settings, max(training_work(basis), _LEAST_WORK)
    may_decline = s.emulator == "auto"
    most = network if may_decline else max(network, _IF_ASKED_FOR)
    if s.target is None:
        needed = min(_NEEDED, s.tolerance / 3)
        return Aim(min(_WANTED, needed), _FAIR_SHARE * network, needed, most, may_decline)
    patience = min(max(math.sqrt(10 * _NEEDED / s.target), 1), _MOST_PATIENCE)
    return Aim(s.target, max(patience * network, most), max(s.target, _NEEDED), most, may_decline)


class BasisRun:
    """Builds a basis, on the CPU, where the solver is. Each rank builds its own, and the first saves it.

    Args:
        stored: what an earlier run saved, to go on from.
    """

    def __init__(
        self, basis: Basis, record: Record, folder: Path | None, stored: Tensors | None, show: bool
    ) -> None:
        self.basis, self.record, self.folder, self.stored, self.show = (
            basis,
            record,
            folder,
            stored,
            show,
        )
        self.greedy: Greedy | None = None
        self._saved_at = time.perf_counter()
        self._began = self._saved_at - (record.history[-1]["seconds"] if record.history else 0)

    def save(self) -> None:
        if self.folder is not None and self.greedy is not None and len(self.greedy.snapshots):
            store(self.folder, Trained(self.basis, self.record), self.greedy.tensors())
        self._saved_at = time.perf_counter()

    def _log(self, steps: int, error: float, log_prob: float = 0.0) -> None:
        """A step is a solved case, or an update of GICNet."""
        self.record.step, now = steps, time.perf_counter()
        entry = {
            "step": steps,
            "seconds": now - self._began,
            "residual": error,
            "log_prob": log_prob,
        }
        self.record.history.append(entry)
        if now - self._saved_at > CHECKPOINT_SECONDS:
            self.save()

    def _solve_cases(self, greedy: Greedy, aim: Aim) -> None:
        self.greedy, self.record.history = greedy, []
        of_mesh = greedy.pilots.cases.errors.amax(1).square().mean().sqrt().item()
        with (
            progress_bar("solving for the basis", None, self.show) as bar,
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", RgnpWarning)  # those of a basis that is half built
            for cases, error, _ in greedy.build(aim):
                self._log(cases, min(math.hypot(error, of_mesh), 1.0))
                bar(cases, f"error {self.record.history[-1]['residual']:.1e}")

    def _audit(self, greedy: Greedy) -> tuple[Auditor, Audit]:
        terms = terms_for(self.basis, self.record)._replace(
            training_work=greedy.work, start=partial(greedy.pilots.start, greedy.solver)
        )
        auditor = Auditor(self.basis, terms, Ranks(), self.show)
        if self.basis.settings.audit == 0:
            return auditor, Audit(reason="the audit was turned off (audit = 0)", taught=True)
        return auditor, auditor.verdict(taught=True)

    def _build(self) -> Comparison | None:
        """Builds and audits, and builds again if the audit finds too large an error. Returns its comparison."""
        basis, s, aim = self.basis, self.basis.settings, aim_for(self.basis)
        draws = CaseStream(
            basis,
            s.seed,
            "basis" + f" after {self.record.step}" * bool(self.stored),
            Ranks(),
            False,
        )
        roles, hard = roles_of(draws.solver), list[Tensor]()
        greedy = Greedy.restore(basis, draws, roles, self.stored) if self.stored else None
        is_fine_enough = greedy is not None and greedy.pilots.goal <= (s.target or math.inf)
        for left in range(_REBUILDS, -1, -1):
            if greedy is None or not is_fine_enough:
                pilots = fly_pilots(draws, roles, aim, greedy and greedy.pilots, hard)
                greedy = Greedy(basis, draws, roles, pilots)
            self._solve_cases(greedy, aim)
            auditor, audit = self._audit(greedy)
            self.record.audit, excess = audit, (audit.error or 0) / (s.target or aim.needed)
            is_short = excess > 1 or audit.status == FAILED
            has_tried_its_best = self.record.history[-1]["residual"] > aim.wanted and bool(s.target)
            if not is_short or not left or auditor.met_resonance or has_tried_its_best:
                break
            assert audit.worst is not None
            wanted = _TIGHTER * greedy.pilots.goal / min(max(excess, 2.0), 10.0)
            aim, is_fine_enough = (
                aim._replace(wanted=wanted, needed=min(aim.needed, 2 * wanted)),
                False,
            )
            hard.append(torch.tensor(list(audit.worst.parameters.values()), dtype=torch.float64))
        if aim.may_decline and audit.status == FAILED and not auditor.met_resonance:
            raise Declined(f"it is {percent(audit.error or 0)} off")
        assert greedy is not None
        audited = auditor.measurer.comparison if audit.error is not None else None
        fit_basis_bars(basis, greedy.tests, greedy.pilots.cases, audited, roles.nonlinear)
        return audited

    def _train_gicnet(self) -> None:
        s, last = self.basis.settings, self.record.history[-1]
        updates = max(1, s.steps // s.inverse_every)
        with progress_bar("training GICNet", updates, self.show) as bar:
            for update, log_prob in train_gicnet(self.basis, updates):
                self._log(int(last["step"]) + update, last["residual"], log_prob)
                bar(update, "")

    def complete(self, device: torch.device) -> None:
        """Raises `SolverError` if no basis can be built, or if the network should do better."""
        basis, record = self.basis, self.record
        if record.finished:
            return
        basis.moved_to("cpu")
        try:
            with interruptible():
                with torch.no_grad(), threadpool_limits(1, "blas"):
                    self._build()
                if basis.moved_to(device).gicnet is not None:
                    self._train_gicnet()
        except KeyboardInterrupt:
            self.save()
            raise
        record.finished = True
        self.save()
        warn_of_verdict(basis, record, record.history[-1]["residual"])
