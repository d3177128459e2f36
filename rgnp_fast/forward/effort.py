"""How much effort to spend: the one policy behind the solver's, a basis's and an audit's stopping rules.

Work is in rough seconds of one core, counted from the sizes of what was done. Unlike the clock it is the same
in every run, so decisions that rest on it can be repeated.
"""

import math
from typing import NamedTuple

from .settings import LONG_RUN
from .surrogate import Surrogate

# The work that one case may take, unless its `Effort` says otherwise.
MOST_WORK = 300.0
# A gain in accuracy is expensive if it is forecast to take more work than this in one case.
EXPENSIVE = 30.0
# Cases are shared among processes if together they take more work than this.
WORTH_SHARING = 0.4
# Once even halving the error is expensive, this multiple of the passable error is accepted.
_OVERSHOOT = 1.3


class Cost(NamedTuple):
    """How the work of a case grows with its accuracy: as this power of the gain."""

    growth: float = 0.5

    def forecast(self, work: float, gain: float) -> float:
        """The work of a case that is `gain` times as accurate as one that took `work`."""
        return float(work * max(gain, 1.0) ** self.growth)

    def is_expensive(self, work: float, gain: float = 10.0) -> bool:
        """Whether that gain, by default one more digit, would be expensive."""
        return self.forecast(work, gain) > EXPENSIVE


class Effort(NamedTuple):
    """When to stop refining one case. The errors are relative, and each is larger than the one before.

    Attributes:
        tolerance: the error that is wanted.
        enough: an error that will do once the case has had half of its `fair_work`.
        passable: one that will do once it has had twice that, if reaching `enough` would be expensive.
        most_work: it stops here, whatever its error.
        stretched_work: `most_work` is raised towards this for a case whose first mesh is large.
        is_strict: missing the tolerance raises an error. Otherwise the best solution so far is given.
    """

    tolerance: float
    enough: float = 0.0
    passable: float = 0.0
    fair_work: float = MOST_WORK
    most_work: float = MOST_WORK
    stretched_work: float = 0.0
    is_strict: bool = False

    def limit(self, cost: Cost, first_work: float) -> float:
        """The most work for a case whose first mesh takes this much. It leaves room for three more digits."""
        return max(self.most_work, min(cost.forecast(first_work, 1e3), self.stretched_work))

    def settles_for(self, cost: Cost, error: float, work: float) -> float:
        """The error that will do in place of `enough`, after this much work; 0 if none will."""
        is_due = self.passable and work > 2 * self.fair_work
        if is_due and cost.is_expensive(work, 2):  # no refinement gains less than that
            return self.passable * _OVERSHOOT
        return self.passable if is_due and cost.is_expensive(work, error / self.enough) else 0.0

    def accepts(self, cost: Cost, error: float, work: float) -> bool:
        is_enough = error <= self.enough and work > self.fair_work / 2
        return is_enough or error <= max(self.tolerance, self.settles_for(cost, error, work))

    def within_reach(self, cost: Cost, first_work: float) -> float:
        """The least error worth a finer first mesh, if one for `loosest` takes this much work."""
        share = min(cost.forecast(first_work, 10) / EXPENSIVE, 1.0)
        return float(max(self.tolerance, self.loosest * share ** (1 / cost.growth)))

    @property
    def loosest(self) -> float:
        return max(self.tolerance, self.enough, self.passable)


# The work of one training step, and of each multiplication in it.
_PER_STEP, _PER_PRODUCT = 2e-3, 1e-10


def training_work(surrogate: Surrogate, steps: int | None = None) -> float:
    """The work of training the network. What a basis, an audit and teaching may spend is set beside it."""
    s, streams = surrogate.settings, len(surrogate.system.layout) * len(surrogate.system.members)
    products = streams * s.depth * s.width**2 * s.batch * s.points
    return (steps or s.steps) * (_PER_STEP + _PER_PRODUCT * products)


def work_per_case(model_work: float) -> float:
    """What one case of an audit or of teaching may take: as much as the model did, within limits."""
    return min(max(model_work, 10.0), 120.0)


FEWEST_AUDITED = 6  # cases


class AuditBudget(NamedTuple):
    """What an audit may spend.

    Attributes:
        model_work: what the model cost, if that is known.
        fewest_cases: it solves these, unless they would take several times `MOST_WORK`.
        knows_mesh: the cases start from a mesh that is known to suit them.
    """

    model_work: float = 0.0
    fewest_cases: int = FEWEST_AUDITED
    knows_mesh: bool = False

    @property
    def on_draws(self) -> float:
        """The work for cases that are drawn from the prior."""
        return max(0.3 if self.knows_mesh else 1.0, 0.08 * self.model_work)

    @property
    def on_search(self) -> float:
        """The work for cases at switches and in tails."""
        return max(5.0, 0.25 * self.model_work)

    @property
    def on_sharpening(self) -> float:
        """The work for telling a good model's error from the solver's."""
        return 0.3 * self.model_work

    def affords_fewest(self, each: float) -> bool:
        return each * self.fewest_cases <= 3 * MOST_WORK

    def first_effort(self, tolerance: float, enough: float) -> Effort:
        most = work_per_case(self.model_work or MOST_WORK)
        fair = 0.0 if self.knows_mesh else most
        return Effort(tolerance, enough, 0.0, fair, most, 2 * MOST_WORK)


# The error that the network typically reaches. A basis that replaces it must be as good.
_NETWORK_ERROR = 1e-3
# With no target, a basis spends this share of the network's work on being better still, and at most this work.
_FAIR_SHARE, _MOST_FAIR = 0.5, 20.0
# A basis may always take the first of these, and the second is as good as nothing.
_LEAST_WORK, _FREE_WORK = 20.0, 0.8
# A target may take up to this many times the network's work, the lower it is.
_MOST_PATIENCE = 10.0
# The shares of a basis's error that its mesh may have: at the prior's centre, and at a corner.
MESH_SHARES = 0.4, 0.6
# The same for the pass mark, which is aimed for only where a finer mesh costs far more than further cases.
_PASSABLE_SHARES = 0.55, 0.7
# The largest share that a mesh may have, if it can be made no finer.
_MOST_MESH_SHARE = 0.75


class Aim(NamedTuple):
    """The relative error that a basis is built for, and the work that it may take.

    Attributes:
        wanted: the error at which it stops in any event.
        needed: one that will do once it has had its `fair_work`.
        pass_mark: one that will do if a mesh for `needed` would be expensive.
        may_decline: if it would take more than `most_work`, there is another emulator to turn to.
        is_expensive: it has settled for that.
    """

    wanted: float
    needed: float
    pass_mark: float
    fair_work: float
    most_work: float
    may_decline: bool
    is_expensive: bool = False

    @classmethod
    def of(cls, basis: Surrogate, wanted: float, may_decline: bool) -> "Aim":
        """What its settings ask of a basis. `wanted` counts only if they give no target."""
        s, network = basis.settings, max(training_work(basis), _LEAST_WORK)
        most = max(network, training_work(basis, LONG_RUN), 0 if may_decline else MOST_WORK)
        if s.target is None:
            needed = min(_NETWORK_ERROR, s.tolerance / 3)
            fair = min(_FAIR_SHARE * network, _MOST_FAIR)
            return cls(min(wanted, needed), needed, s.tolerance, fair, most, may_decline)
        patience = min(max(math.sqrt(10 * _NETWORK_ERROR / s.target), 1), _MOST_PATIENCE)
        needed, pass_mark = (max(s.target, error) for error in (_NETWORK_ERROR, s.tolerance))
        return cls(s.target, needed, pass_mark, max(patience * network, most), most, may_decline)

    def for_pilot(self, goal: float, cases: float, is_corner: bool) -> Effort:
        """For a case that chooses the mesh of a basis, which is to reach `goal` with about so many cases."""
        passable = _PASSABLE_SHARES[is_corner] * self.pass_mark
        share = (_PASSABLE_SHARES if self.is_expensive else MESH_SHARES)[is_corner]
        return Effort(
            share * goal,
            share * self.needed,
            max(passable, share * self.needed),
            self.fair_work / cases,
            self.most_work / min(2.0, cases / 2),
            2 * MOST_WORK,
        )

    def after_pilot(self, cost: Cost, error: float, work: float, effort: Effort) -> "Aim":
        """The aim, once a pilot has reached this error. Where cases are expensive the network is no way out."""
        most = max(self.most_work, 4 * MOST_WORK)
        if error > effort.enough:
            return self._replace(
                needed=max(self.needed, self.pass_mark), most_work=most, is_expensive=True
            )
        return self._replace(most_work=most) if cost.is_expensive(work) else self

    def goal_on_mesh(self, goal: float, error: float, is_corner: bool) -> float:
        """The goal on a mesh with this error. One that took more than its share must still leave room for `needed`."""
        share = (_PASSABLE_SHARES if self.is_expensive else MESH_SHARES)[is_corner]
        return max(goal, min(error / share, max(self.needed, error / _MOST_MESH_SHARE)))

    def affords_corners(self, work: float) -> bool:
        """Whether four more pilots like one that took this work fit in half of the fair work."""
        return 8 * work <= min(self.fair_work, _MOST_FAIR)

    def for_tails(self, work: float) -> "Aim":
        """For a basis that took this work and has passed. What is off in its tails is worth little more."""
        most = min(self.most_work, max(_LEAST_WORK, 4 * work))
        return self._replace(most_work=most, may_decline=False)

    @staticmethod
    def spare_accuracy(on_cases: float, work: float) -> float:
        """The factor by which a basis goes past its goal, while its cases cost little beside its mesh and its audit."""
        return 3.0 if work < _FREE_WORK or on_cases < 0.7 * work else 1.0

    def for_audit(self, work: float, varied: int) -> AuditBudget:
        """For a basis that took this work, and has so many parameters along which it is not exact.

        Its pilots and its tests have tried it too, and a few cases span a few parameters. The first case is solved
        alone, so expensive ones are an odd number, and the others go in pairs.
        """
        return AuditBudget(work, min(FEWEST_AUDITED, 2 + 2 * varied) - self.is_expensive, True)
