"""The rules by which the build of a basis stops."""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...forward.effort import Aim

# A build has stalled if three times the cases leave over 70% of the error, in each of the last four rounds.
_STALLED_CASES, _STALLED_ERROR, _RECENT = 3.0, 0.7, 4
# Above this, an error that does not fall is not the solver's noise.
_NOISY = 0.01
# It is hopeless if it has spent the first share of its most work, and is forecast to need the second.
_TRIAL, _HOPELESS = 0.08, 2.0
# With no target, a likeliest error below this is bettered only within this share of the fair work.
_GOOD, _SHARE_ONCE_GOOD = 1e-4, 0.2
# With no target, it stops at what is needed once a prediction takes this many multiplications.
_SLOW_PREDICTION = 2e7


class Stop(Enum):
    """Why a build stops."""

    REACHED = auto()  # it is within its goal
    GOOD_ENOUGH = auto()  # it is within what is needed, and more would cost too much
    STALLED = auto()  # it is not, and more cases no longer help
    SPENT = auto()  # it is not, and has no room or no work left for more cases
    HOPELESS = auto()  # it is not, and is forecast to need far more work than it may take


class Round(NamedTuple):
    """The state of a build after one of its rounds. Its errors are those of having too few cases."""

    cases: int
    error: float  # the likeliest
    bound: float  # which is seldom exceeded


class Progress(NamedTuple):
    """What the rules look at."""

    rounds: Sequence[Round]
    axes: int  # along which the cases must be spread
    mesh_error: float
    work: float  # all of it
    work_on_cases: float  # without that of choosing the mesh
    work_per_case: float
    prediction_cost: float
    is_full: bool

    def meets(self, goal: float, spare: float = 1.0) -> bool:
        """Whether the two errors together are within a goal. More cases cannot mend a mesh that takes most of it."""
        return math.hypot(spare * self.rounds[-1].bound, min(self.mesh_error, 0.9 * goal)) <= goal

    @property
    def has_stalled(self) -> bool:
        count = self.rounds[-1].cases
        earlier = [r.error for r in self.rounds[_RECENT:] if _STALLED_CASES * r.cases <= count]
        latest = min(r.error for r in self.rounds[-_RECENT:])
        return _STALLED_ERROR * min(earlier, default=math.inf) < latest < _NOISY

    def work_to_reach(self, goal: float) -> float:
        """If the error's logarithm goes on falling in step with the cases along an axis; 0 if it is too soon to say."""
        rounds = [r for r in self.rounds if r.error < math.inf]
        if len(rounds) < 3 + self.axes:
            return 0.0
        rounds = rounds[len(rounds) // 3 :]
        along = np.array([r.cases for r in rounds]) ** (1 / self.axes)
        slope, start = np.polyfit(along, np.log([r.bound for r in rounds]), 1)
        cases = max((math.log(goal) - start) / slope, 0) ** self.axes if slope < 0 else math.inf
        return self.work + self.work_per_case * (cases - rounds[-1].cases)


def reason_to_stop(progress: Progress, aim: Aim, goal: float, has_target: bool) -> Stop | None:
    """`goal` is the error that the mesh is fine enough for."""
    work, spare = progress.work, aim.spare_accuracy(progress.work_on_cases, progress.work)
    if progress.meets(max(aim.wanted, goal), spare):
        return Stop.REACHED
    if progress.meets(aim.needed):
        is_slow = progress.prediction_cost > _SLOW_PREDICTION and not has_target
        is_good = math.hypot(progress.rounds[-1].error, progress.mesh_error) <= _GOOD
        fair_work = aim.fair_work * (_SHARE_ONCE_GOOD if is_good and not has_target else 1)
        has_had_enough = progress.meets(aim.needed, spare) and work > fair_work
        will_do = progress.has_stalled or progress.is_full or is_slow or has_had_enough
        return Stop.GOOD_ENOUGH if will_do else None
    if progress.has_stalled:
        return Stop.STALLED
    if progress.is_full or work > aim.most_work:
        # It can do no more, and the network would take far longer. So half of the estimate's margin will do.
        last = progress.rounds[-1]
        is_likely = (
            math.hypot(math.sqrt(last.error * last.bound), progress.mesh_error) <= aim.needed
        )
        return Stop.GOOD_ENOUGH if is_likely else Stop.SPENT
    has_tried = progress.work_on_cases > _TRIAL * aim.most_work
    is_hopeless = has_tried and progress.work_to_reach(aim.needed) > _HOPELESS * aim.most_work
    return Stop.HOPELESS if is_hopeless else None
