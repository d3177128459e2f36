"""Builds a basis: solves the cases where its error should be largest, until that is small enough.

Each new case is first a test of the basis so far. That sets the scale of the basis's own doubt, whose mean
over the prior then estimates its error.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basis.arrays import under
from ..basis.coefficients import Interpolated
from ..basis.modes import Modes
from ..basis.projected import Projected
from ..errors import SolverError
from ..geometry.quadrature import FINE
from ..problem.lifting import far_apart
from ..reduction.few_points import SAMPLES, at_few_points
from ..reduction.grid import Grid
from ..reduction.halving import Tree
from ..reduction.interpolation import (
    MOST_DATA,
    Interpolator,
    Solved,
    modes_of,
    most_informative,
    motion,
)
from ..reduction.projection import Projector
from ..reduction.roles import Roles
from ..reduction.snapshots import Snapshot, Snapshots, snapshot
from ..solver.case import Case
from ..solver.discrete import Discrete
from ..solver.memory import side_by_side
from ..solver.solution import Guess
from ..solver.unknowns import Unknowns
from ..surrogate.basis import Basis
from .cases import CaseStream
from .comparison import Comparison, predicted
from .pilots import Aim, Pilots, some_corners
from .sharing import shared_out

_CASES_SHARE = 0.45  # of the goal: the error that too few cases may leave,
_AT_WORST = 6.0  # and how many times that in the worst part of the prior
_TRUNCATION = 0.03, 0.003  # of the goal: dropped from a case; and if an output takes derivatives
_FEW_MODES = 80  # with no more than this, dropping some gains little
_FEWER_MODES = 0.75, 0.55, 0.4  # the shares of them that projected equations are tried with,
_TRIMMING_CASES = 12  # in this many cases
_TRIMMING_SHARE = 0.25  # of the goal: the error that this may add,
_TERMS_SHARE = 0.03  # and that of terms which are interpolated
_POOL, _LEANING = 512, 0.8  # cases to choose among; and how far they lean to the prior's ends
_GROWTH = 0.2  # of the cases, in one round
_TESTS, _TEST_POINTS = 3, 512  # in one round
_FEWEST_TESTS, _MOST_TESTS = 2, 9  # that are kept,
_RECENT_SHARE = 0.7  # of those made since it had this share of its cases
_LEAST_DOUBT = 0.3  # of a test, beside that of the others
_NOISE = 0.3  # of the goal: a test's error that may be the solver's own, on a solid's coarse mesh
_RECENT = 4  # rounds
_MOST_GAIN = 60.0  # over the error of the last test: no estimate is trusted to be lower
_OVERHEAD = 0.03  # work for each case, beside the solver's own
_CHEAP, _MARGIN_IF_CHEAP = 0.8, 3.0  # while it has taken less work, it aims this many times lower
_MARGIN_IN_A_SOLID = 3.0  # and in a solid, where a second audit would cost more than the cases
_NEAR_CORNER = 0.04  # of the way from a corner of the prior to the first case
_WORTH_FORKING = 0.4  # of work in one round
_DEAR = 1.0  # work of a case, from which two are solved at once, and each is saved
_STALLED = 3.0, 0.7  # it has stalled if this many times the cases leave this share of the error
_BEFORE_CUTTING = (
    12  # cases, doubled for each coordinate, that may leave it short of what is needed
)
_CUT_GOAL, _MOST_CUT_CASES = 0.1, 1500  # of what is needed, in each box; and cases in all
_AT_SWITCHES = 0.2  # the weight of an error there, where cases may be far out in the tails too
_MOST_SCALE_OF_NOISE = 3.0  # the error of such a test over its doubt, with features
_NOISY = 0.01  # above this, an error that does not fall is not the solver's noise
_TRIAL, _HOPELESS = 0.08, 2.0  # of the most work: spent before giving up; and expected, to do so
_PLAIN_MODE = 0.01  # a mode that is this share of a case counts,
_MANY_MODES, _MODES_PER_CASE = 12, 2  # and this many make a front,
_FRONT_SHARE = 0.25  # which is declined if it should take this share of the most work
_GOOD = 2e-4  # with no target: an error that is bettered only
_SHARE_ONCE_GOOD = 0.2  # within this share of the fair work
_DEAR_PREDICTION = 2e7  # multiplications, from which it stops at what is needed


class Declined(SolverError):
    """A basis would take too long, so the network should do better."""


class Tests(NamedTuple):
    """The errors of a basis in cases that it had not yet been given."""

    x: Tensor  # [B, N, D + 1]; see `Basis.features`
    gaps: Tensor  # [B, N, columns], over the norm of the coefficients
    errors: Tensor  # [B]: the largest relative one
    doubts: Tensor  # [B]: the basis's own, at the time
    cases: Tensor  # [B]: how many it had then

    @property
    def telling_doubts(self) -> Tensor:
        """Beside a solved case the doubt vanishes, but the solver's noise does not."""
        doubts = self.doubts.clamp(1e-100, 1e3)
        return doubts.clamp(min=_LEAST_DOUBT * doubts.quantile(0.75).item())


class Round(NamedTuple):
    """The state of a build after one of its rounds."""

    cases: int
    error: float  # over the prior, as estimated, without that of the mesh
    worst: float


class Greedy:
    """One build of a basis, on the mesh that its pilots chose."""

    def __init__(self, basis: Basis, draws: CaseStream, roles: Roles, pilots: Pilots) -> None:
        self.basis, self.draws, self.roles, self.pilots = basis, draws, roles, pilots
        self.solver, at, priors = draws.solver, pilots.at, draws.priors
        self._x = pilots.cases.x[0].numpy()
        grid = Grid(Unknowns(self.solver.form, at.mesh, at.degree), pilots.times, self._x)
        self._side_by_side = side_by_side(grid.unknowns)
        has_slopes = any(quantity.takes_derivatives for quantity in basis.quantities.values())
        is_flat = (pilots.cases.is_flat & ~pilots.cases.is_zero)[0, : basis.fields].numpy()
        self.snapshots = Snapshots(
            grid, _TRUNCATION[has_slopes] * pilots.goal, roles.is_projected, is_flat
        )
        self._over = Interpolator(priors, roles, roles.over)
        self._tree: Tree | None = None  # once the solution has shown a leap
        self._projector: Projector | None = None
        self._tests: list[Tests] = []
        self.rounds: list[Round] = []
        self.keep: Callable[[], None] = lambda: None  # is called after each case that was dear
        self._prior, self._pool = draws.parameters(_POOL), draws.parameters(_POOL, _LEANING)
        self._at_switches = self._cases_at_switches()
        self._pool = torch.cat([self._pool, self._at_switches])
        self._pool[:, roles.linear] = pilots.cases.params[0, roles.linear]
        self._in_tails, self._share_in_tails = self._pool[:0], 1.0  # see `watch`

    def _cases_at_switches(self) -> Tensor:
        """Cases that take the features through all their values, which draws from the prior may not."""
        if not self.roles.lifting.features:
            return self._prior[:0]
        cases = self.basis.searches.of_solution.cases_near(self.draws.seed)
        z, taken = (self._over.coordinates(own) for own in (cases, self._prior))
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
        basis, solver, case = self.basis, self.solver, Case(self.basis.pde, params.numpy())

        def so_far(at: np.ndarray) -> np.ndarray:
            return basis.mean(torch.from_numpy(at)[None], params[None])[0].numpy()

        guess, at = (
            Guess(so_far) if len(self.snapshots) and self._tree is None else None,
            self.pilots.start(solver, case.params),
        )
        try:
            found, solution = snapshot(
                solver, self.roles, self.snapshots.grid, case, at, self._x, guess
            )
        except SolverError as error:
            raise type(error)(f"{error} (for {case.describe()})") from None
        columns = solver.columns([*basis.pde.fields, *basis.pde.outputs])
        return found, None if x is None else solution.read(columns, x.numpy(), case, False, FINE)

    def _compared(self, params: Tensor, x: Tensor, values: Tensor) -> Comparison:
        values[~self.basis.domain.contains(x, params)] = torch.nan
        like = self.pilots.cases[torch.zeros(len(params), dtype=torch.long)]
        return Comparison(self.basis, replace(like, x=x, params=params, values=values))

    def _test(self, found: Comparison) -> None:
        x, params = found.cases.x, found.cases.params
        summands = self.basis.summands(params)
        gaps = found.gaps / summands.norms[:, None, None]
        counts = torch.full((len(x),), self.basis.cases)
        columns = (
            self.basis.features(x, params),
            gaps,
            found.by_case.amax(1),
            summands.doubt,
            counts,
        )
        self._tests += map(Tests, *(column.split(1) for column in columns))
        recent = sum(int(test.cases) >= _RECENT_SHARE * self.basis.cases for test in self._tests)
        del self._tests[: -min(max(recent, _FEWEST_TESTS), _MOST_TESTS)]

    @property
    def tests(self) -> Tests | None:
        """The recent ones, which say something of the basis as it is."""
        return Tests(*map(torch.cat, zip(*self._tests, strict=True))) if self._tests else None

    def _add(self, params: Tensor, tests: int = _TESTS, fits: bool = True) -> None:
        """Solves these cases, tests the basis on the first few, and gives them all to it."""
        tested = params[: tests * bool(len(self.snapshots))]
        x = self.draws.points(tested, _TEST_POINTS) if len(tested) else tested
        is_long = (
            len(self.snapshots) and len(params) * self.snapshots.cases[-1].work > _WORTH_FORKING
        )
        solved = shared_out(
            lambda i: self._solve(params[i], x[i] if i < len(x) else None),
            len(params),
            self.draws.ranks,
            bool(is_long),
            self._side_by_side,
        )
        values = []
        for case, read_at_x in solved:
            self.snapshots.add(case)
            values.append(read_at_x)
            if len(self.snapshots) > 1 and case.work > _DEAR and hasattr(self.basis, "modes"):
                self.keep()
        if len(tested):
            self._test(self._compared(tested, x, torch.from_numpy(np.array(values[: len(tested)]))))
        if fits:
            self.fit()

    def fit(self) -> None:
        """Gives the basis the modes and the coefficients of the cases so far."""
        snapshots, roles, at = self.snapshots, self.roles, self.pilots.at
        if not len(snapshots.in_space):
            raise Declined("its solution is zero, or one constant")
        if not roles.is_projected:
            solved = Solved.of(snapshots, roles)
            parts = modes_of(snapshots), (self._tree or self._over).coefficients(solved)
            # With one kernel for both, the errors of the mesh's positions and of its values partly cancel.
            moves = motion(snapshots, self._over.along(roles.moving)) if roles.moving else None
            return self.basis.take(*parts, moves)
        if self._projector is None:
            case = Case(self.basis.pde, snapshots.cases[0].params)
            core = snapshots.cores()[0, 0, 0, 0] * snapshots.in_time[0, 0]
            state = core @ snapshots.in_space / snapshots.scales + snapshots.offsets
            system = Discrete(self.solver.form, case, at.mesh, at.degree)
            self._projector = Projector(system, state, snapshots)
        return self.basis.take(*self._projector.projected(self.draws.priors), None)

    def trim(self) -> float:
        """Makes projected equations as quick to solve as the goal allows. Returns the error that this adds."""
        if (projector := self._projector) is None:
            return 0.0
        basis, draws, goal = self.basis, self.draws, self.pilots.goal
        params = self._with_switches(draws.parameters(_TRIMMING_CASES))
        kept = basis.modes, basis.coefficients
        x, added = draws.points(params, _TEST_POINTS), 0.0
        values = predicted(basis, x, params, len(basis.pde.fields) + len(basis.quantities))

        def keep_if_good(modes: Modes, coefficients: Projected) -> bool:
            nonlocal kept, added
            basis.take(modes, coefficients, None)
            error = (found := self._compared(params, x, values)).errors.max().item()
            if is_good := error <= _TRIMMING_SHARE * goal:
                kept, added = (modes, coefficients), error
                if error > self.rounds[-1].error / 3:  # its earlier tests no longer show its error
                    self._test(found)
            return is_good

        for share in _FEWER_MODES if len(self.snapshots.in_space) > _FEW_MODES else ():
            count = math.ceil(share * len(self.snapshots.in_space))
            if not keep_if_good(*projector.projected(draws.priors, count)):
                break
        assert isinstance(kept[1], Projected)
        samples = self._with_switches(draws.parameters(SAMPLES, _LEANING))
        keep_if_good(kept[0], at_few_points(kept[1], samples, _TERMS_SHARE * goal))
        basis.take(*kept, None)
        return added

    def _doubts(self, params: Tensor) -> Tensor:
        return self.basis.summands(params[: self.basis.most_ranked]).doubt.clamp(max=1e3)

    def _estimate(self) -> Round:
        if not self.roles.nonlinear:
            return Round(len(self.snapshots), 0.0, 0.0)
        if (tests := self.tests) is None or len(tests.x) < _FEWEST_TESTS:
            return Round(len(self.snapshots), math.inf, math.inf)
        errors = tests.errors
        # Along a feature that takes few values, a new case may be all but one that is there already.
        noise = _NOISE if self.basis.pde.is_solid else bool(self.roles.lifting.features)
        is_noise = errors < noise * self.pilots.goal
        floor = errors / _MOST_SCALE_OF_NOISE * bool(self.roles.lifting.features)
        claimed = torch.where(
            is_noise, tests.telling_doubts.maximum(floor), tests.doubts.clamp(1e-100, 1e3)
        )
        scale = (errors / claimed).square().mean().sqrt()
        doubts = scale * self._doubts(self._prior)
        error = max(doubts.square().mean().sqrt().item(), errors[-1].item() / _MOST_GAIN)
        worst = [doubts.max().item()]
        for cases, share in (
            (self._at_switches, _AT_SWITCHES),
            (self._in_tails, self._share_in_tails),
        ):
            worst += [share * (scale * self._doubts(cases)).max().item()] if len(cases) else []
        return Round(len(self.snapshots), error, max(worst))

    def _next(self) -> Tensor:
        """The cases of the next round, which leave the pool."""
        count, coefficients = max(1, int(_GROWTH * len(self.snapshots))), self.basis.coefficients
        if self.snapshots.cases[-1].work > _DEAR:  # in pairs, so that neither of two cores is idle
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
            picks = self._doubts(self._pool).topk(count).indices.tolist()
        chosen, new = self._pool[picks], self.draws.parameters(count, _LEANING)
        self._pool[torch.tensor(picks)[:, None], self.roles.nonlinear] = new[
            :, self.roles.nonlinear
        ]
        return chosen

    def _cases_to_reach(self, error: float) -> float:
        """By the rounds so far, if the error's logarithm goes on falling in step with the cases along an axis."""
        rounds = [r for r in self.rounds if r.error < math.inf]
        dims = 1 if self.roles.is_projected else len(self.roles.over)
        if len(rounds) < 3 + dims:
            return 0.0
        rounds = rounds[len(rounds) // 3 :]
        along = np.array([r.cases for r in rounds]) ** (1 / dims)
        slope, start = np.polyfit(along, np.log([r.error for r in rounds]), 1)
        return max((math.log(error) - start) / slope, 0) ** dims if slope < 0 else math.inf

    def _decline_a_front(self, aim: Aim) -> None:
        """A case that needs many modes has a moving front or wave, and so needs many cases along each axis."""
        modes = self.snapshots.rank(_PLAIN_MODE)
        cases = (modes / _MODES_PER_CASE) ** min(len(self.roles.nonlinear), 2)
        expected = cases * (self.snapshots.cases[0].work + _OVERHEAD)
        if modes >= _MANY_MODES and expected > _FRONT_SHARE * aim.most_work:
            raise Declined(f"one case needs {modes} modes, as a moving front does")

    def _is_done(self, aim: Aim) -> bool:
        """Raises `Declined` if it should not have been begun."""
        (count, error, worst), each = self.rounds[-1], self.snapshots.cases[-1].work + _OVERHEAD
        error = max(error, worst / _AT_WORST) / _CASES_SHARE
        error *= _MARGIN_IN_A_SOLID if self.basis.pde.is_solid else 1
        is_cheap = self.work < _CHEAP and not self.roles.is_projected
        if error * (_MARGIN_IF_CHEAP if is_cheap else 1) <= max(aim.wanted, self.pilots.goal):
            return True
        earlier = [r.error for r in self.rounds[_RECENT:] if _STALLED[0] * r.cases <= count]
        latest = min(r.error for r in self.rounds[-_RECENT:])
        has_stalled = _STALLED[1] * min(earlier, default=math.inf) < latest < _NOISY
        is_full = count * (1 + len(self.roles.smooth)) * (1 + _GROWTH) > MOST_DATA
        is_slow = (
            self.basis.coefficients.cost > _DEAR_PREDICTION and self.basis.settings.target is None
        )
        if error <= aim.needed:
            share = _SHARE_ONCE_GOOD if error <= _GOOD and self.basis.settings.target is None else 1
            return has_stalled or is_full or is_slow or self.work > share * aim.fair_work
        is_spent = has_stalled or is_full or self.work > aim.most_work
        expected = self.work + each * (self._cases_to_reach(_CASES_SHARE * aim.needed) - count)
        is_hopeless = (
            expected > _HOPELESS * aim.most_work and self._work_on_cases > _TRIAL * aim.most_work
        )
        if self.can_be_cut and (
            is_spent or is_hopeless or count > _BEFORE_CUTTING * 2 ** len(self.roles.over)
        ):
            self.cut(aim)
            return True
        if aim.may_decline and (is_spent or is_hopeless):
            raise Declined(f"after {count} solved cases it is still far from {aim.needed:g}")
        return is_spent

    def build(self, aim: Aim) -> Iterator[Round]:
        """Goes on until the aim is met or is out of reach, and yields after each round."""
        if not len(self.snapshots):
            self._add(first := self.pilots.cases.params[:1], fits=self._tree is None)
            if self.basis.pde.is_solid and self.roles.nonlinear and self._tree is None:
                # Kriging is at its worst there. The corners themselves are left for the audit.
                near = some_corners(self.draws, self.roles, first[0]).lerp(first, _NEAR_CORNER)
                near[:, self.roles.linear] = first[:, self.roles.linear]
                self._add(near)
        if aim.may_decline and self.roles.nonlinear and not self.rounds and self._tree is None:
            self._decline_a_front(aim)
        while self._tree is None:
            self.rounds.append(self._estimate())
            yield self.rounds[-1]
            if self._is_done(aim):
                break
            self._add(self._next())
        if self._tree is not None:
            yield from self._build_in_boxes(self._tree, aim)
        if added := self.trim():
            yield self.rounds[-1]._replace(error=math.hypot(self.rounds[-1].error, added))

    @property
    def can_be_cut(self) -> bool:
        """Whether its solution may leap, and it has few enough parameters for boxes to follow that."""
        raw = [i for i in self.roles.over if i < len(self.draws.priors)]
        return self.roles.may_leap and not self.roles.is_projected and 0 < len(raw) <= 4

    def cut(self, aim: Aim, boxes: Tensor | None = None) -> None:
        """Interpolates box by box from now on."""
        like = self._with_switches(self._prior)
        like[:, self.roles.linear] = self.pilots.cases.params[0, self.roles.linear]
        goal = max(_CUT_GOAL * min(aim.needed, self.basis.settings.target or 1), self.pilots.goal)
        self._tree = Tree(self._over, like, goal, boxes)

    def _build_in_boxes(self, tree: Tree, aim: Aim) -> Iterator[Round]:
        most = self.work + aim.most_work
        while True:
            is_spent = self.work > most or len(self.snapshots) > _MOST_CUT_CASES
            if not len(cases := tree.next_cases(Solved.of(self.snapshots, self.roles), is_spent)):
                break
            self._add(cases, tests=0, fits=False)
            self.rounds.append(Round(len(self.snapshots), tree.error, tree.error))
            yield self.rounds[-1]
        self.fit()
        self._tests = []
        if len(
            cases := tree.inner_cases(_MOST_TESTS, torch.Generator().manual_seed(self.draws.seed))
        ):
            self._add(cases, tests=len(cases))
        self.rounds.append(Round(len(self.snapshots), tree.error, tree.error))
        yield self.rounds[-1]

    def watch(self, cases: Tensor, aim: Aim) -> None:
        """Goes on until these cases [K, P] too, which lie far out, are as good as is needed."""
        cases = cases.clone()
        cases[:, self.roles.linear] = self.pilots.cases.params[0, self.roles.linear]
        self._pool, self._in_tails = torch.cat([self._pool, cases]), cases
        self._share_in_tails = min(1.0, max(aim.wanted, self.pilots.goal) / aim.needed)

    def learn(self, hardest: Tensor, goal: float) -> None:
        """Goes on to a lower goal on the same mesh, from the corner of the prior that is nearest to a case [1, P]."""
        first, self.pilots = self.pilots.cases.params[:1], self.pilots._replace(goal=goal)
        near = self.draws.at_ends(self.draws.priors.standard(hardest) > 0).lerp(first, _NEAR_CORNER)
        near[:, self.roles.linear] = first[:, self.roles.linear]
        self._add(near)

    def tensors(self) -> dict[str, Tensor]:
        """What `restore` needs."""
        tests = own._asdict() if (own := self.tests) else {}
        parts = {
            "pilots": self.pilots.tensors(),
            "snapshots": self.snapshots.tensors(),
            "tests": tests,
            "tree": {"boxes": self._tree.boxes} if self._tree else {},
        }
        return {
            f"{part}.{name}": tensor for part, own in parts.items() for name, tensor in own.items()
        }

    @classmethod
    def restore(
        cls, basis: Basis, draws: CaseStream, roles: Roles, aim: Aim, tensors: Mapping[str, Tensor]
    ) -> "Greedy":
        greedy = cls(basis, draws, roles, Pilots.restore(draws.solver, tensors, "pilots"))
        greedy.snapshots.restore(tensors, "snapshots")
        if tests := under(tensors, "tests"):
            greedy._tests = list(map(Tests, *(tests[name].split(1) for name in Tests._fields)))
        greedy.fit()
        if "tree.boxes" in tensors:
            greedy.cut(aim, tensors["tree.boxes"])
        return greedy
