"""Builds a basis: solves the cases where its error should be largest, until a rule says to stop."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...errors import SolverError
from ...forward.arrays import under
from ...forward.cases.comparison import Comparison, predicted
from ...forward.cases.search import spread_out
from ...forward.cases.stream import CaseStream
from ...forward.effort import WORTH_SHARING, Aim
from ...problem.lifting import far_apart
from ...processes import shared_out
from ...solver import Grid
from ..basis import Basis
from ..predicting.coefficients import Interpolated
from ..predicting.modes import Modes
from ..predicting.projected import Projected
from .estimate import MOST_TESTS, ErrorEstimator
from .few_points import SAMPLES
from .halving import Tree
from .interpolation import MOST_DATA, Interpolator, Samples, modes_of, most_informative, motion
from .pilots import Pilots, some_corners
from .projection import Projector
from .roles import Roles
from .snapshots import Snapshot, Snapshots, snapshot
from .stopping import Progress, Round, Stop, reason_to_stop

# These shares of the goal are dropped from each case: usually, and if an output takes derivatives.
_TRUNCATION = 0.03, 0.003
# The next cases are chosen among this many, which lean so far to the prior's ends.
_POOL, _LEANING = 512, 0.8
# A round adds this share of the cases. The first few of them test the basis, at so many points each.
_GROWTH, _TESTS, _TEST_POINTS = 0.2, 3, 512
# The work of taking a case in, beside that of solving it.
_OVERHEAD = 0.03
# A case near a corner of the prior is this share of the way from there to the first. Audits take the corners.
_NEAR_CORNER = 0.04
# A solution that may leap is cut into boxes once it has this many cases, doubled for each coordinate.
_BEFORE_CUTTING = 12
# Each box aims for this share of what is needed, and all of them may take so many cases.
_CUT_GOAL, _MOST_CUT_CASES = 0.1, 1500
# A first case with this many modes above this share of it has a moving front, and needs a case for every two.
_MANY_MODES, _PLAIN_MODE, _MODES_PER_CASE = 12, 0.01, 2
# A front is declined if its cases should take this share of the most work.
_FRONT_SHARE = 0.25
# Trimming projected equations may add these shares of the goal: in all, and by interpolating their terms.
_TRIMMING_SHARE, _TERMS_SHARE = 0.25, 0.03
_TRIMMING_CASES = 12
# After an audit has missed in a tail, this many draws that reach into the tails are watched.
_WATCHED = 128


class Declined(SolverError):
    """A basis would take too long, so the network should do better."""


class Greedy:
    """The build of one basis, on the mesh that its pilots chose.

    Attributes:
        on_case: is called after each solved case, so that a long build can be saved.
    """

    def __init__(self, basis: Basis, draws: CaseStream, roles: Roles, pilots: Pilots) -> None:
        self.basis, self.draws, self.roles, self.aim = basis, draws, roles, pilots.aim
        self._take(pilots)
        self._over = Interpolator(draws.priors, roles, roles.over)
        self._tree: Tree | None = None  # once the solution has shown a leap
        self._rounds: list[Round] = []
        self.on_case: Callable[[], None] = lambda: None
        self._prior, pool = draws.parameters(_POOL), draws.parameters(_POOL, _LEANING)
        self._at_switches = self._cases_at_switches()
        self._pool = self._as_first(torch.cat([pool, self._at_switches]))
        self.estimator = ErrorEstimator(basis, self._prior, self._at_switches)

    def _take(self, pilots: Pilots) -> None:
        """Goes on with this mesh, on which there are no cases yet."""
        self.pilots = pilots
        cases = pilots.cases
        grid = Grid(pilots.mesh, pilots.cases.x[0].numpy())
        has_slopes = any(quantity.takes_derivatives for quantity in self.basis.quantities.values())
        is_flat = (cases.is_flat & ~cases.is_zero)[0, : self.basis.fields].numpy()
        truncation = _TRUNCATION[has_slopes] * pilots.goal
        self.snapshots = Snapshots(grid, truncation, self.roles.is_projected, is_flat)
        self._projector: Projector | None = None

    def _as_first(self, cases: Tensor) -> Tensor:
        """These cases with the first one's linear parameters, which every snapshot must have."""
        cases = cases.clone()
        cases[:, self.roles.linear] = self.pilots.first[:, self.roles.linear]
        return cases

    def _cases_at_switches(self) -> Tensor:
        """Cases that take the features through all their values, which draws from the prior may not."""
        if not self.roles.lifting.features:
            return self._prior[:0]
        cases = self.basis.searches.of_solution.cases_near(self.draws.seed)
        z, taken = (self._over.coordinates(each) for each in (cases, self._prior))
        return cases[far_apart(z, _POOL // 2, taken, 1e-6)]

    def _with_switches(self, params: Tensor) -> Tensor:
        """These draws, and as many cases at the switches."""
        return torch.cat([params, self._at_switches[: len(params)]])

    @property
    def _work_on_cases(self) -> float:
        return sum(case.work + _OVERHEAD for case in self.snapshots.cases)

    @property
    def work(self) -> float:
        return self._work_on_cases + self.pilots.cases.work.sum().item()

    def _solve(self, params: Tensor, x: Tensor | None) -> tuple[Snapshot, np.ndarray | None]:
        """A snapshot, and if there are points x, its fields and outputs there."""
        basis, pde = self.basis, self.basis.pde
        guess = basis.as_guess(params) if hasattr(basis, "modes") and self._tree is None else None
        case, solved = snapshot(
            self.snapshots.grid, self.draws.priors, self.roles, params.numpy(), guess
        )
        return case, None if x is None else solved.read([*pde.fields, *pde.outputs], x.numpy())

    def _compared(self, params: Tensor, x: Tensor, values: Tensor) -> Comparison:
        values[~self.basis.domain.contains(x, params)] = torch.nan
        like = self.pilots.cases[torch.zeros(len(params), dtype=torch.long)]
        return Comparison(self.basis, replace(like, x=x, params=params, values=values))

    def _add(self, params: Tensor, tests: int = _TESTS) -> None:
        """Solves these cases and keeps them. The first few test the basis as it is."""
        snapshots, tested, values = self.snapshots, params[:tests], []
        x = self.draws.points(tested, _TEST_POINTS) if tests else tested
        is_long = len(params) > 1
        if len(snapshots):
            is_long = len(params) * snapshots.cases[-1].work > WORTH_SHARING

        def job(i: int) -> tuple[Snapshot, np.ndarray | None]:
            return self._solve(params[i], x[i] if i < tests else None)

        most = snapshots.grid.side_by_side
        for case, at_x in shared_out(job, len(params), self.draws.ranks, is_long, most):
            snapshots.add(case)
            values.append(at_x)
            self.on_case()
        if tests:
            self.estimator.test(
                self._compared(tested, x, torch.from_numpy(np.array(values[:tests])))
            )

    def fit(self) -> None:
        """Gives the basis the modes and the coefficients of the cases so far."""
        snapshots, roles = self.snapshots, self.roles
        if not len(snapshots.in_space):
            raise Declined("its solution is zero, or one constant")
        if roles.is_projected:
            self._projector = self._projector or Projector(snapshots, self.draws.priors)
            return self.basis.take(*self._projector.projected(), None)
        coefficients = (self._tree or self._over).coefficients(Samples.of(snapshots, roles))
        # With one kernel for both, the errors of the mesh's positions and of its values partly cancel.
        moves = motion(snapshots, self._over.along(roles.moving)) if roles.moving else None
        return self.basis.take(modes_of(snapshots), coefficients, moves)

    def evaluate(self) -> Round:
        """Estimates the error of the basis as it is."""
        errors = self.estimator.errors(self.pilots.goal) if self.roles.nonlinear else (0.0, 0.0)
        self._rounds.append(Round(len(self.snapshots), *errors))
        return self._rounds[-1]

    def extend(self) -> None:
        """Adds the cases of the pool in which the error should be largest."""
        count, coefficients = max(1, int(_GROWTH * len(self.snapshots))), self.basis.coefficients
        if self.snapshots.cases[-1].work > 2 * WORTH_SHARING:  # pairs keep two cores busy
            count += count % 2
        if isinstance(coefficients, Interpolated):
            picks = most_informative(
                coefficients.kriging, self._over.coordinates(self._pool), count
            )
        else:
            # Only the first are ranked, so those at switches, which come last, take turns at the front.
            self._pool = self._pool.roll(
                min(len(self._at_switches), self.basis.most_ranked // 2), 0
            )
            picks = self.estimator.indicators(self._pool).topk(count).indices.tolist()
        chosen = self._pool[picks]
        self._pool[picks] = self._as_first(self.draws.parameters(count, _LEANING))
        self._add(chosen)
        self.fit()

    def _begin(self) -> None:
        """Solves the first case. A case that needs many modes has a moving front or wave, and so needs many more."""
        self._add(first := self.pilots.first, tests=0)
        self.fit()
        modes, work = self.snapshots.rank(_PLAIN_MODE), self._work_on_cases
        cases = (modes / _MODES_PER_CASE) ** min(len(self.roles.nonlinear), 2)
        is_front = self.roles.nonlinear and modes >= _MANY_MODES
        if self.aim.may_decline and is_front and cases * work > _FRONT_SHARE * self.aim.most_work:
            raise Declined(f"one case needs {modes} modes, as a moving front does")
        if self.aim.is_expensive and self.roles.nonlinear:  # kriging is worst near the corners
            corners = some_corners(self.draws, self.roles, first[0])
            self._add(self._as_first(corners.lerp(first, _NEAR_CORNER)))
            self.fit()

    def _should_stop(self) -> bool:
        """It may turn to boxes. Raises `Declined` if it should not have been begun."""
        roles, aim, count = self.roles, self.aim, len(self.snapshots)
        progress = Progress(
            self._rounds,
            1 if roles.is_projected else len(roles.over),
            self.pilots.error,
            self.work,
            self._work_on_cases,
            self.snapshots.cases[-1].work + _OVERHEAD,
            self.basis.coefficients.cost,
            count * (1 + len(roles.smooth)) * (1 + _GROWTH) > MOST_DATA,
        )
        stop = reason_to_stop(
            progress, aim, self.pilots.goal, self.basis.settings.target is not None
        )
        if progress.meets(aim.needed) or stop in (Stop.REACHED, Stop.GOOD_ENOUGH):
            return stop is not None
        if self.can_be_cut and (stop or count > _BEFORE_CUTTING * 2 ** len(roles.over)):
            self._cut()
            return True
        if stop and aim.may_decline:
            raise Declined(f"after {count} solved cases it is still far from {aim.needed:g}")
        return stop in (Stop.STALLED, Stop.SPENT)

    def build(self) -> Iterator[Round]:
        """Goes on until the aim is met or is out of reach, and yields after each round."""
        if not len(self.snapshots):
            self._begin()
        self._rounds = []
        while self._tree is None:
            yield self.evaluate()
            if self._should_stop():
                break
            self.extend()
        if self._tree is not None:
            yield from self._build_in_boxes(self._tree)
        if self._projector is not None:
            yield self._trim(self._projector)

    def _trim(self, projector: Projector) -> Round:
        """Makes projected equations as quick to solve as the goal allows."""
        basis, draws, goal, last = self.basis, self.draws, self.pilots.goal, self._rounds[-1]
        params, added = self._with_switches(draws.parameters(_TRIMMING_CASES)), [0.0]
        x = draws.points(params, _TEST_POINTS)
        values = predicted(basis, x, params, basis.fields + len(basis.quantities))

        def will_do(modes: Modes, equations: Projected) -> bool:
            basis.take(modes, equations, None)
            error = (comparison := self._compared(params, x, values)).errors.max().item()
            if is_good := error <= _TRIMMING_SHARE * goal:
                added.append(error)
                if error > last.error / 3:  # its earlier tests no longer show its error
                    self.estimator.test(comparison)
            return is_good

        samples = self._with_switches(draws.parameters(SAMPLES, _LEANING))
        basis.take(*projector.trimmed(will_do, samples, _TERMS_SHARE * goal), None)
        return last._replace(error=math.hypot(last.error, added[-1]))

    @property
    def can_be_cut(self) -> bool:
        """Whether its solution may leap, and it has few enough parameters for boxes to follow that."""
        raw = [i for i in self.roles.over if i < len(self.draws.priors)]
        return self.roles.may_leap and not self.roles.is_projected and 0 < len(raw) <= 4

    def _cut(self, boxes: Tensor | None = None) -> None:
        """Interpolates box by box from now on."""
        needed = min(self.aim.needed, self.basis.settings.target or 1)
        like = self._as_first(self._with_switches(self._prior))
        self._tree = Tree(self._over, like, max(_CUT_GOAL * needed, self.pilots.goal), boxes)

    def _build_in_boxes(self, tree: Tree) -> Iterator[Round]:
        most = self.work + self.aim.most_work
        while True:
            is_spent = self.work > most or len(self.snapshots) > _MOST_CUT_CASES
            if not len(cases := tree.next_cases(Samples.of(self.snapshots, self.roles), is_spent)):
                break
            self._add(cases, tests=0)
            yield Round(len(self.snapshots), tree.error, tree.error)
        self.fit()
        self.estimator.tests = None
        if len(
            cases := tree.inner_cases(MOST_TESTS, torch.Generator().manual_seed(self.draws.seed))
        ):
            self._add(cases, tests=len(cases))
            self.fit()
        yield Round(len(self.snapshots), tree.error, tree.error)

    def move_to(self, pilots: Pilots) -> bool:
        """Takes further pilots. If they have refined the mesh, its cases are solved again, and it returns True."""
        self.aim = pilots.aim
        if pilots.mesh.holds_cases_of(self.pilots.mesh):
            self.pilots = pilots._replace(mesh=self.pilots.mesh)
            return False
        cases = self.snapshots.column("params")
        self._take(pilots)
        self._add(cases, tests=0)
        self.fit()
        return True

    def aim_lower(self, aim: Aim, hardest: Tensor) -> None:
        """Goes on to a lower goal, from the corner of the prior that is nearest to a case [1, P]."""
        self.aim, self.pilots = aim, self.pilots._replace(goal=min(self.pilots.goal, aim.wanted))
        corner = self.draws.at_ends(self.draws.priors.standard(hardest) > 0)
        self._add(self._as_first(corner.lerp(self.pilots.first, _NEAR_CORNER)))
        self.fit()

    def attend_to(self, missed: Tensor, is_gross: bool) -> None:
        """Goes on until these cases [K, P], which an audit searched out, are as good as is needed."""
        missed = self._as_first(missed).unique(dim=0)
        if self._tree is not None or (is_gross and self.can_be_cut):
            self._cut(self._tree.boxes if self._tree else None)
            return self._add(missed, tests=0)
        near = [missed.lerp(self.pilots.first, share) for share in (_NEAR_CORNER, 0, 0.1, 0.25)]
        watched = self._as_first(torch.cat([*near, spread_out(self.draws, _WATCHED)]))
        self._pool = torch.cat([watched[len(missed) :], self._pool])
        self.estimator.watch(
            watched, min(1.0, max(self.aim.wanted, self.pilots.goal) / self.aim.needed)
        )
        self._add(watched[: len(missed)])
        return self.fit()

    def tensors(self) -> dict[str, Tensor]:
        """What `restore` needs."""
        parts = {
            "pilots": self.pilots.tensors(),
            "snapshots": self.snapshots.tensors(),
            "tests": self.estimator.tensors(),
            "tree": {"boxes": self._tree.boxes} if self._tree else {},
        }
        return {
            f"{part}.{name}": t for part, tensors in parts.items() for name, t in tensors.items()
        }

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self.snapshots.restore(tensors, "snapshots")
        self.estimator.restore(under(tensors, "tests"))
        self.fit()
        if "tree.boxes" in tensors:
            self._cut(tensors["tree.boxes"])
