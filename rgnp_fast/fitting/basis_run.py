"""A whole run of the basis emulator: choose a mesh, solve cases, audit, fit the error bars, train GICNet."""

import contextlib
import math
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ..basis.piecewise import Piecewise
from ..errors import RgnpWarning, SolverError
from ..forward.verdict import FAILED, PASSED, WORST_ALLOWED, Audit
from ..io.checkpoint import Tensors
from ..io.stored import Trained, store
from ..progress import progress_bar
from ..reduction.roles import Roles, interpolates_reactions, roles_of
from ..surrogate.basis import Basis, Parts
from ..surrogate.record import Record
from ..surrogate.settings import LONG_RUN
from ..training.inverse import measure_spread, train_gicnet
from ..training.loop import CHECKPOINT_SECONDS, interruptible
from ..training.ranks import Ranks
from ..uncertainty.inverse_error import fit_inverse_error
from .audit import Auditor, terms_for, warn_of_verdict
from .basis_bars import fit_basis_bars
from .cases import CaseStream
from .comparison import Comparison
from .effort import training_work
from .greedy import Declined, Greedy, Tests
from .measuring import EFFORT
from .pilots import Aim, affordable, fly_pilots
from .reaching import fit_reach
from .search import spread_out, tail_share
from .shortcuts import add_shortcuts

# With no target: about what the network reaches at its best, and typically.
_WANTED, _NEEDED = 3e-6, 1e-3
_LOOSER, _LOOSEST = 30.0, 3e-4  # where cases or predictions will be many or dear; see `_wanted`
_FAIR_SHARE, _MOST_FAIR = 0.5, 20.0  # of the network's work, with no target; and at most
_MOST_PATIENCE = 10.0  # times the network's work, for a target that it could not reach
_LEAST_WORK, _IF_ASKED_FOR = 20.0, 300.0  # that a basis may take; and if no other emulator will do
_IN_A_SOLID = 1200.0
_REBUILDS = 2  # after an audit that shows too large an error
_MOST_MISSED, _WATCHED = (
    3,
    128,
)  # cases that an audit found, to build again for; and draws beside them
_MOST_UNRESOLVED = 1e-4  # of the prior, in a model that passes
_HARDER = 2.0  # times the work of its hardest pilot, that a case of a solid's audit may take
_MESH_IS_GOOD = 0.75  # of the goal
_TIGHTER = 0.6  # the margin that one adds,
_MOST_TIGHTER = 10.0  # and the excess that it may try to remove


def _wanted(basis: Basis, roles: Roles) -> float:
    """The error to aim for with no target. A finer mesh than can be used makes every case dearer."""
    if roles.is_projected or basis.domain.mesh is not None:
        return _LOOSEST
    is_marched = basis.pde.time is not None and basis.dims > 1
    return min(_WANTED * _LOOSER ** (is_marched * max(len(roles.nonlinear) - 1, 0)), _LOOSEST)


def aim_for(basis: Basis, roles: Roles) -> Aim:
    """What its settings ask of a basis. The work is set beside that of the network."""
    s, network = basis.settings, max(training_work(basis), _LEAST_WORK)
    lengthened = max(network, training_work(basis, LONG_RUN))  # as it is on a hard problem
    may_decline = basis.may_decline
    most = lengthened if may_decline else max(lengthened, _IF_ASKED_FOR)
    if is_solid := basis.pde.is_solid:  # every solve is dear, and a network is seldom as good
        most = max(most, _IN_A_SOLID)
    if s.target is None:
        needed = s.tolerance if is_solid else min(_NEEDED, s.tolerance / 3)
        wanted = min(_wanted(basis, roles), needed)
        return Aim(wanted, min(_FAIR_SHARE * network, _MOST_FAIR), needed, most, may_decline)
    patience = min(max(math.sqrt(10 * _NEEDED / s.target), 1), _MOST_PATIENCE)
    return Aim(
        s.target,
        max(patience * network, most),
        max(s.target, s.tolerance if is_solid else _NEEDED),
        most,
        may_decline,
    )


class Attempt(NamedTuple):
    """A basis that has been built and audited."""

    greedy: Greedy
    history: list[dict[str, float]]
    audit: Audit
    found: Comparison | None  # the audit's
    auditor: Auditor | None
    parts: Parts
    tests: Tests | None = None
    all_cases: Comparison | None = None  # see `Auditor`
    missed: Tensor | None = (
        None  # [K, P]: those that it searched out, and found beyond the tolerance
    )
    worst_missed: float = 0.0

    @property
    def met_resonance(self) -> bool:
        return self.auditor is not None and self.auditor.met_resonance

    @property
    def lacks_only_cases(self) -> bool:
        """Whether its error is far above that of its mesh, at least in the worst case."""
        if self.found is None or self.greedy.roles.is_projected or not self.greedy.roles.nonlinear:
            return False
        of_mesh = self.greedy.pilots.slowness * self.found.solver_errors.max().item()
        return of_mesh < _MESH_IS_GOOD * (
            self.greedy.basis.settings.target or self.greedy.pilots.goal
        )

    @property
    def missed_only_corners(self) -> bool:
        """Whether a smooth solution was missed in the bulk of the prior, where more cases on one mesh will do."""
        greedy = self.greedy
        if self.missed is None or greedy.can_be_cut or greedy.roles.lifting.features:
            return False
        return self.lacks_only_cases and bool(
            (tail_share(greedy.draws.priors, self.missed) == 1).all()
        )

    @property
    def rank(self) -> tuple[bool, float, float]:
        """The lower, the better."""
        return self.audit.status != PASSED, self.worst_missed, self.audit.error or math.inf


def _with_leaps(audit: Audit, basis: Basis) -> Audit:
    """The verdict, with a word on the boxes that a leap of the solution still lies in."""
    if not isinstance(own := basis.coefficients, Piecewise) or not own.unresolved.any():
        return audit
    share = own.shares[own.unresolved > 0].sum().item()
    is_too_much = audit.status == PASSED and share > _MOST_UNRESOLVED
    leap = f"the solution leaps with the parameters, and {share:.1g} of the prior is too near the leap to tell its side"
    reason = f"{audit.reason}; {'but ' * is_too_much}{leap}"
    return replace(audit, status=FAILED if is_too_much else audit.status, reason=reason)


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
        self.ranks = ranks
        self.basis, self.record, self.folder, self.stored, self.show = (
            basis,
            record,
            folder,
            stored,
            show,
        )
        self.greedy: Greedy | None = None
        self._hard = torch.zeros(
            0, len(basis.priors), dtype=torch.float64
        )  # that audits have found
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
        self.greedy, self.record.history, greedy.keep = greedy, [], self.save
        of_mesh = greedy.pilots.cases.errors.amax(1).square().mean().sqrt().item()
        with (
            progress_bar("solving for the basis", None, self.show) as bar,
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", RgnpWarning)  # those of a basis that is half built
            for cases, error, _ in greedy.build(aim):
                self._log(cases, min(math.hypot(error, of_mesh), 1.0))
                bar(cases, f"error {self.record.history[-1]['residual']:.1e}")

    def _audit(self, greedy: Greedy, earlier: Auditor | None = None) -> Attempt:
        parts = self.basis.parts
        if self.basis.settings.audit == 0:
            unchecked = Audit(reason="the audit was turned off (audit = 0)", taught=True)
            return Attempt(greedy, self.record.history, unchecked, None, None, parts, greedy.tests)
        start = partial(greedy.pilots.start, greedy.solver)
        # Its pilots and its tests have tried it too, and a few cases span a few parameters.
        varied = len(greedy.roles.over) + int(self.basis.priors.is_term.sum())
        fewest = min(EFFORT.fewest_cases, 2 + 2 * varied)
        if self.basis.pde.is_solid:  # the first is solved alone, and the others in pairs
            fewest -= 1
        terms = terms_for(self.basis, self.record)._replace(
            training_work=greedy.work,
            work_per_case=_HARDER * greedy.pilots.cases.work.max().item() * self.basis.pde.is_solid,
            fewest_cases=fewest,
            start=start,
            slowness=greedy.pilots.slowness,
        )
        auditor = earlier or Auditor(self.basis, terms, self.ranks, self.show)
        audit = _with_leaps(auditor.verdict(taught=True), self.basis)
        found = None if audit.error is None else auditor.measurer.comparison
        attempt = Attempt(greedy, self.record.history, audit, found, auditor, parts, greedy.tests)
        if found is None or (every := auditor.all_cases) is None:
            return attempt
        errors, params = auditor.own_errors(every), every.cases.params
        is_far, tolerance = (
            tail_share(greedy.draws.priors, params) < 1,
            self.basis.settings.tolerance,
        )
        is_missed = (every.cases.weights == 0) & (
            errors > torch.where(is_far, 1, WORST_ALLOWED) * tolerance
        )
        order = errors.argsort(descending=True)
        missed = params[order[is_missed[order]][:_MOST_MISSED]]
        return attempt._replace(
            all_cases=every,
            missed=missed if len(missed) else None,
            worst_missed=(errors * is_missed).max().item(),
        )

    def _first_attempt(self, draws: CaseStream, roles: Roles, aim: Aim) -> Attempt:
        greedy = Greedy.restore(self.basis, draws, roles, aim, self.stored) if self.stored else None
        if greedy is None or greedy.pilots.goal > (self.basis.settings.target or math.inf):
            pilots = fly_pilots(draws, roles, aim, greedy.pilots if greedy else None)
            greedy = Greedy(self.basis, draws, roles, pilots)
        self._solve_cases(greedy, aim)
        return self._audit(greedy)

    def _with_missed(self, best: Attempt, aim: Aim) -> Attempt | None:
        """Builds again for the cases that the audit searched out too. None if that does not help."""
        old, hard = best.greedy, best.missed
        assert hard is not None
        draws, is_gross = (
            old.draws,
            best.worst_missed > WORST_ALLOWED * self.basis.settings.tolerance,
        )
        if best.audit.status == PASSED:  # only its tails are off, which is not worth much more work
            aim = aim._replace(
                most_work=min(aim.most_work, max(_LEAST_WORK, 3 * old.work)), may_decline=False
            )
        self._hard = hard = torch.cat([self._hard, hard])
        with contextlib.suppress(SolverError):
            pilots = fly_pilots(draws, old.roles, aim, old.pilots, hard)
            greedy = Greedy(self.basis, draws, old.roles, pilots)
            if (is_gross and greedy.can_be_cut) or isinstance(best.parts.coefficients, Piecewise):
                greedy.cut(aim)
            else:
                first = pilots.cases.params[:1]
                greedy.watch(
                    torch.cat(
                        [
                            *(hard.lerp(first, share) for share in (0, 0.1, 0.25)),
                            spread_out(draws, _WATCHED),
                        ]
                    ),
                    aim,
                )
            self._solve_cases(greedy, aim)
            if (attempt := self._audit(greedy)).rank < best.rank:
                return attempt
        return None

    def _better_attempt(self, best: Attempt, aim: Aim) -> Attempt | None:
        """Builds again, if the audit found more error than the build knew of. None if that does not help."""
        if best.missed is not None and not best.met_resonance and not best.missed_only_corners:
            return self._with_missed(best, aim)
        if isinstance(best.parts.coefficients, Piecewise):
            return None
        (greedy, history, audit, *_), target = best, self.basis.settings.target
        excess, is_at_limit = (
            (audit.error or 0) / (target or aim.needed),
            history[-1]["residual"] > (target or 1),
        )
        if (
            (excess <= 1 and audit.status != FAILED)
            or best.met_resonance
            or is_at_limit
            or not audit.worst
        ):
            return None
        wanted = _TIGHTER * greedy.pilots.goal / min(max(excess, 2.0), _MOST_TIGHTER)
        aim = aim._replace(
            wanted=wanted, needed=aim.needed if target else min(aim.needed, 2 * wanted)
        )
        hardest = torch.tensor([list(audit.worst.parameters.values())], dtype=torch.float64)
        with contextlib.suppress(SolverError):
            if is_kept := best.lacks_only_cases:
                greedy.learn(hardest, aim.needed if not target else wanted)
            else:
                pilots = fly_pilots(greedy.draws, greedy.roles, aim, greedy.pilots, hardest)
                greedy = Greedy(self.basis, greedy.draws, greedy.roles, pilots)
            self._solve_cases(greedy, aim)
            attempt = self._audit(greedy, best.auditor if is_kept else None)
            if is_kept or attempt.rank < best.rank:
                return attempt
        return None

    def _build(self) -> None:
        basis, record = self.basis, self.record
        purpose = "basis" + f" after step {record.step}" * bool(self.stored)
        draws = CaseStream(basis, basis.settings.seed, purpose, self.ranks, self.show)
        aim = aim_for(basis, roles := roles_of(draws.solver, basis.searches.of_solution))
        if len(basis.lifting.features) != len(roles.lifting.features):
            self.stored = None  # it was begun without them
        basis.lifting, basis.reach = roles.lifting, None
        if not interpolates_reactions(draws.solver, roles):
            draws.solver.form.reactions = []
        aim = affordable(draws, roles, aim) if basis.settings.target is None else aim
        best = self._first_attempt(draws, roles, aim)
        for _ in range(_REBUILDS):
            if (better := self._better_attempt(best, aim)) is None:
                break
            best = better
        if aim.may_decline and best.audit.status == FAILED and not best.met_resonance:
            raise Declined(best.audit.reason)
        basis.take(*best.parts)
        self.greedy, record.history, record.audit = best.greedy, best.history, best.audit
        record.step = len(best.greedy.snapshots)
        fit_basis_bars(basis, best.tests, best.greedy.pilots, best.found, basis.varied)
        fit_reach(basis, best.all_cases)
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
