"""What one case may cost."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ..errors import SolverError

MOST_SECONDS = 300.0
MOST_UNKNOWNS = 10_000, 200_000, 400_000, 600_000  # by the number of coordinates of space
MOST_STORED = 2e8  # numbers in a history of time steps
TOO_NARROW = "the data have a narrow feature that would take too many cells; widen it"


class OverBudget(SolverError):
    """A case would cost more than it may. The message names the budget."""


class NoConvergence(SolverError):
    """The discrete equations could not be solved. On a finer mesh they may be."""


@dataclass
class Budget:
    """Counts the work spent on one case.

    `work` is in rough seconds of one core, counted from the sizes of what was done. Unlike the
    clock, it is the same in every run, so decisions that rest on it can be repeated.

    `watch` is shown the `note` whenever work is spent.
    """

    most_work: float = MOST_SECONDS
    work: float = 0.0
    watch: Callable[[str], None] | None = None
    note: str = ""
    _start: float = field(default_factory=time.monotonic)

    def spend(self, work: float) -> None:
        self.work += work
        if self.watch is not None and self.note:
            self.watch(self.note)
        is_late = time.monotonic() - self._start > 2 * max(MOST_SECONDS, self.most_work)
        if self.work > self.most_work or is_late:
            raise OverBudget(f"its budget of about {self.most_work:.0f} s for a case")

    def factored(self, size: int, entries: int, is_complex: bool) -> None:
        """Counts a sparse LU. The rates here and below were fitted to timings."""
        self.spend(6e-4 + (1 + is_complex) * entries * (4e-8 + 7e-11 * entries / size))

    def factored_in_fronts(self, given: float, entries: int, products: float, cost: float) -> None:
        """The same for `FrontalLU`, of a matrix with `given` entries. `cost` is 1 for real doubles."""
        self.spend(1e-7 * given + cost * (2e-8 * entries + 6e-11 * products))

    def evaluated(self, size: int, points: int) -> None:
        self.spend(1e-4 + 3e-7 * size + 4e-8 * points)
