"""`CaseSource`: where solved cases come from. Audits, teaching, corrections and checks of answers ask only this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...problem.integration import Source
from ..effort import Cost, Effort

# An output with an integral is found at this many points, unless a request asks for every one.
MOST_INTEGRALS = 64

# From points [N, D] in unit coordinates and one case's parameters [P], where an error matters, [N].
IsJudged = Callable[[np.ndarray, np.ndarray], np.ndarray]
# From points [N, D] in unit coordinates, the fields [N, F] from which a nonlinear solve starts.
Guess = Callable[[np.ndarray], np.ndarray]


class Request(NamedTuple):
    """What to solve for.

    Attributes:
        names: of fields and outputs.
        is_for_coarser: a source's coarser solution will be used, so its whole error counts.
        watch: is told how a long solve is going.
    """

    names: Sequence[str]
    every_point: bool = False
    is_for_coarser: bool = False
    is_judged: IsJudged | None = None
    guess: Guess | None = None
    watch: Callable[[str], None] | None = None


class Solved(NamedTuple):
    """One case's values at the asked points, with what is known of their error."""

    values: np.ndarray  # [N, columns]; NaN in a cut
    errors: np.ndarray  # [columns]
    units: np.ndarray  # [columns]: what the errors are relative to
    is_flat: np.ndarray  # [columns]: it is a number, or hardly varies
    is_zero: np.ndarray  # [columns]
    terms: np.ndarray  # [columns]: for an output that is zero, the size of its terms
    half_waves: np.ndarray  # [D]: how often the fields swing along each axis
    work: float


Outcome = Solved | SolverError


class Batch(ABC):
    """Solves cases for one request. What the first of them, the pilot, has shown may speed up the others."""

    def __init__(self, request: Request, effort: Effort) -> None:
        self.request, self.effort, self.needs_pilot = request, effort, True

    def ask(self, effort: Effort) -> None:
        """Asks for more accuracy. The next case is a new pilot."""
        self.effort, self.needs_pilot = effort, True

    @abstractmethod
    def outcomes(
        self, params: np.ndarray, x: Sequence[np.ndarray] | np.ndarray
    ) -> Iterator[Outcome]:
        """Each case's result or error in order, for params [B, P] at points [B, N, D] in unit coordinates."""

    def solve(self, params: np.ndarray, x: np.ndarray) -> Solved:
        """One case [P] at points [N, D]. Raises `SolverError` if it cannot be solved."""
        (outcome,) = self.outcomes(params[None], [x])
        if isinstance(outcome, SolverError):
            raise outcome
        return outcome


class CaseSource(ABC):
    """Gives solved cases of one problem.

    Attributes:
        may_branch: one set of parameters may have several solutions.
    """

    cost = Cost()
    may_branch = False

    @abstractmethod
    def batch(self, request: Request, effort: Effort) -> Batch: ...

    def resonant_parameters(self) -> list[int]:
        """The numbers of the parameters that could make the equations singular."""
        return []

    def singular_between(self, centre: np.ndarray, ends: np.ndarray) -> Iterator[tuple[int, float]]:
        """Where they are, on straight ways from a case [P] to others [K, P]: which way, and what share of it."""
        return iter(())

    def trajectories(self, params: np.ndarray) -> Source:
        """The fields of many cases near this one, if they are cheap enough to solve at every draw."""
        raise SolverError("it solves only one case at a time")
