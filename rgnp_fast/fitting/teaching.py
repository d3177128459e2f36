"""Has cases solved for a network that physics alone is failing."""

import dataclasses
import math
from dataclasses import dataclass

from ..forward.cases.cases import Cases
from ..forward.cases.stream import CaseStream
from ..forward.effort import Effort, training_work, work_per_case
from ..network.network import Network
from ..ranks import Ranks
from ..solver import source_for


@dataclass(frozen=True)
class TeachingBudget:
    """Limits on the cases that are solved for training. Together they may take as much work as that does."""

    overhead_per_case: float = 0.02
    fewest_cases: int = 8
    most_by_parameters: tuple[int, ...] = 1, 64, 256, 512, 1024, 2048
    # The points over all cases; and the fewest and the most of one.
    values: int = 400_000
    points: tuple[int, int] = 256, 16_384
    # The share of the tolerance that is asked for, and that which will do.
    accuracy: float = 0.15
    enough: float = 0.5
    # How far the draws lean to the ends of the priors.
    extremes: float = 0.7


BUDGET = TeachingBudget()


def solved_for_teaching(
    surrogate: Network, steps: int, stage: int, points: int | None, ranks: Ranks, show: bool
) -> Cases:
    """Solves cases for training: as many as a stage of this many steps can afford.

    Later stages keep the first's `points`.
    """
    s, purpose = BUDGET, "lessons" + f" of stage {stage}" * (stage > 1)
    draws = CaseStream(
        surrogate, source_for(surrogate), surrogate.settings.seed, purpose, ranks, show
    )
    work, tolerance = training_work(surrogate, steps), surrogate.settings.tolerance
    most = s.most_by_parameters[min(len(draws.priors), len(s.most_by_parameters) - 1)]
    effort = Effort(
        s.accuracy * tolerance, s.enough * tolerance, 0.0, work / most, work_per_case(work)
    )
    batch = draws.batch(surrogate.pde.fields, effort)
    first = draws.parameters(min(2, most), s.extremes)
    cases = draws.solve(batch, first, draws.points(first, points or s.points[1]))
    count = min(most, max(s.fewest_cases, int(work / (cases.work[-1] + s.overhead_per_case))))
    points = points or 2 ** int(math.log2(min(max(s.values / count, s.points[0]), s.points[1])))
    cases = dataclasses.replace(cases, x=cases.x[:, :points], values=cases.values[:, :points])
    if count > len(first):
        params = draws.parameters(count - len(first), s.extremes)
        cases += draws.solve(batch, params, draws.points(params, points))
    return cases
