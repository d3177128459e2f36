"""Solves cases beside a solved one, on its factors and its time steps.

A neighbour costs a residual and a substitution for each iteration, and no factorisation. Since it takes
the very same steps, its gap from the solved case is smooth in the parameters, and a tiny gap gives a
derivative (Bock's internal numerical differentiation). In a parameter that enters linearly, a neighbour
may be any distance away.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..assembly.assembly import Assembly, Instants
from ..budget import Budget
from ..form.case import Case

_MOST_ITERATIONS = 10
_UNSETTLED = 0.05  # of a gap: a last correction above this makes the neighbours worthless
_ROUNDING = 1e-12  # of a field's size

Map = Callable[[np.ndarray], np.ndarray]


class Neighbours:
    """K cases, of which the first is the solved one. Arrays over them are [unknowns, K, times].

    Args:
        params: [K, P].
        accuracy: of each gap, relative to itself.

    Attributes:
        gaps: [unknowns, K], from the solved case's latest state.
        history: the gaps at the nodes of each time step, [4, unknowns, K].
        is_settled: every iteration so far has converged.
    """

    def __init__(self, case: Case, params: np.ndarray, accuracy: float, budget: Budget) -> None:
        self.pde, self.params, self.accuracy, self.budget = case.pde, params, accuracy, budget
        self._residuals: dict[tuple[Assembly, int], Callable[[Instants], np.ndarray]] = {}
        self.start()

    def start(self) -> None:
        """Forgets any earlier run."""
        self.gaps, self.history = np.zeros((1, len(self.params))), list[np.ndarray]()
        self.is_settled = True

    def residual(self, assembly: Assembly, at: Instants) -> np.ndarray:
        """Each case's residual at the same times."""
        (size, count, times), key = at.u.shape, (assembly, len(at.t))
        if key not in self._residuals:
            cases = Case(self.pde, self.params.repeat(times, 0).T)
            self._residuals[key] = assembly.for_cases(cases)
        self.budget.evaluated(size * count * times // 2, assembly.points * count * times // 2)
        u, rate = (part.reshape(size, -1) for part in (at.u, at.rate))
        residuals = self._residuals[key](Instants(u, rate, np.tile(at.t, count), at.impulse))
        return residuals.reshape(at.u.shape)

    def follow(
        self,
        residual: Map,
        correction: Map,
        solved: np.ndarray,
        sizes: np.ndarray,
        guess: Any = 0.0,
    ) -> np.ndarray:
        """The gaps [unknowns, K, times] from `solved` [unknowns, times], at which every case's residual is
        the same as that of the solved one.

        Args:
            correction: applies an approximate inverse of the Jacobian.
            sizes: [unknowns], what each is measured against.
        """
        gaps, left = guess + np.zeros((len(solved), len(self.params), solved.shape[1])), np.inf
        earlier, weights = self.gaps[..., None], sizes**-2.0

        def norms(values: np.ndarray) -> np.ndarray:
            return np.sqrt(weights @ np.square(values).max(2) / len(weights))

        for iteration in range(_MOST_ITERATIONS):
            residuals = residual(solved[:, None] + gaps)
            change = correction(residuals - residuals[:, :1])
            gaps = gaps - change
            left, before = (norms(change) / (norms(earlier + gaps) + _ROUNDING)).max(), left
            ratio = min(left / before, 1.0) if iteration else 1.0
            if left * ratio < self.accuracy or (iteration > 1 and ratio > 0.9) or np.isnan(left):
                break
        self.is_settled &= bool(left * ratio < _UNSETTLED)
        return np.nan_to_num(gaps)

    def follow_steady(
        self, assembly: Assembly, solve: Map, u: np.ndarray, sizes: np.ndarray
    ) -> None:
        """Sets the gaps from a state u that meets these equations with no rates."""

        def residual(states: np.ndarray) -> np.ndarray:
            return self.residual(assembly, Instants(states, 0 * states, np.zeros(1)))

        gaps = self.follow(residual, lambda r: solve(r[..., 0])[..., None], u[:, None], sizes)
        self.gaps = gaps[..., 0]
