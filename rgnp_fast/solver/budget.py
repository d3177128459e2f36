"""Counts the work that one case takes, and holds it to its limits."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ..errors import OverBudget, SolverError
from ..forward.effort import MOST_WORK, Cost

# By the number of coordinates of space: the most unknowns, and how work has been seen to grow with accuracy.
MOST_UNKNOWNS = 10_000, 200_000, 400_000, 600_000
COSTS = Cost(0.25), Cost(0.25), Cost(0.4), Cost(1.5)
MOST_STORED = 2e8  # numbers in a history of time steps
TOO_NARROW = "the data have a narrow feature that would take too many cells; widen it"


class NoConvergence(SolverError):
    """The discrete equations could not be solved. On a finer mesh they may be."""


def work_of_a_try(dims: int, unknowns: int) -> float:
    """The work of setting up a solve and estimating its error, without its algebra."""
    return 2e-5 * min(dims, 2) ** 2 * unknowns


def work_of_fronts(given: float, entries: int = 0, products: float = 0, cost: float = 1) -> float:
    """That of assembling so many entries, and of factorising them in fronts. `cost` is 1 for real doubles."""
    return 1e-7 * given + cost * (2e-8 * entries + 6e-11 * products)


def work_of_substitution(entries: int) -> float:
    return 8e-10 * entries


def work_of_residual(size: int, points: int) -> float:
    return 1e-4 + 3e-7 * size + 4e-8 * points


@dataclass
class Budget:
    """The work spent on one case, as `forward.effort` defines it. The rates here were fitted to timings.

    `watch` is shown the `note` whenever work is spent.
    """

    cost: Cost = Cost()
    most_work: float = MOST_WORK
    work: float = 0.0
    watch: Callable[[str], None] | None = None
    note: str = ""
    _start: float = field(default_factory=time.monotonic)

    @property
    def is_expensive(self) -> bool:
        """Whether the case has cost so much that its methods should avoid new factors and further tries."""
        return self.cost.is_expensive(self.work)

    def spend(self, work: float) -> None:
        self.work += work
        if self.watch is not None and self.note:
            self.watch(self.note)
        is_late = time.monotonic() - self._start > 2 * max(MOST_WORK, self.most_work)
        if self.work > self.most_work or is_late:
            raise OverBudget(f"its budget of about {self.most_work:.0f} s for a case")

    def factored(self, size: int, entries: int, is_complex: bool) -> None:
        """Counts a sparse LU whose factors have so many entries."""
        self.spend(6e-4 + (1 + is_complex) * entries * (4e-8 + 7e-11 * entries / size))

    def substituted(self, entries: int) -> None:
        """Counts a solve that goes through so many entries of some factors."""
        self.spend(work_of_substitution(entries))

    def evaluated(self, size: int, points: int) -> None:
        """Counts one residual."""
        self.spend(work_of_residual(size, points))
