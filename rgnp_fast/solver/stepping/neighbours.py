"""Solves cases beside a solved one, on its factors and its time steps.

A neighbour costs a residual and a substitution for each iteration, and no factorisation. Since it takes
the very same steps, its gap from the solved case is smooth in the parameters, and a tiny gap gives a
derivative (Bock's internal numerical differentiation). In a parameter that enters linearly, a neighbour
may be any distance away.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..assembly.assembly import Assembly, Instants
from ..budget import Budget
from ..form.case import Case
from ..linear.acceleration import accelerated
from ..linear.factors import Factors

_MOST_ITERATIONS, _MOST_ACCELERATED = 10, 80
_OF_WHOLE = 0.03  # of the accuracy: that of a response to a linear parameter, which is as large as a solution
_UNSETTLED = 0.05  # of a gap: a last correction above this makes the neighbours worthless
_ROUNDING = 1e-12  # of a field's size
_NOISE = 1e-8  # the same in a large system, whose residual has more of it

Map = Callable[[np.ndarray], np.ndarray]


class Beside(NamedTuple):
    """Cases whose differences give a solution's derivatives.

    Attributes:
        params: [rows, columns, P]. The first is the solved case, and the rest of its row differ from it in a
            linear parameter. Each later row is a tiny `step` away from that row.
        accuracy: of each difference, relative to itself.
    """

    params: np.ndarray
    accuracy: float
    step: float


class Neighbours:
    """K cases, of which the first is the solved one. Arrays over them are [unknowns, K, times].

    Attributes:
        gaps: [unknowns, K], from the solved case's latest state.
        history: the gaps at the nodes of each time step, [4, unknowns, K].
        is_settled: every iteration so far has converged.
    """

    def __init__(self, case: Case, beside: Beside, budget: Budget) -> None:
        self.pde, self.beside, self.budget = case.pde, beside, budget
        rows, columns, _ = beside.params.shape
        self.params = beside.params.reshape(rows * columns, -1)
        # The slope of a linear response is a tiny difference of two whole ones.
        is_mixed = case.time is None and rows > 1 and columns > 1
        self.accuracy = beside.accuracy * (beside.step if is_mixed else 1)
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
        self, assembly: Assembly, factors: Factors, u: np.ndarray, sizes: np.ndarray
    ) -> None:
        """Sets the gaps from a state u that meets these equations with no rates."""

        def residual(states: np.ndarray) -> np.ndarray:
            return self.residual(assembly, Instants(states, 0 * states, np.zeros(1)))

        if not assembly.is_in_cells:
            solve = factors.solve
            gaps = self.follow(residual, lambda r: solve(r[..., 0])[..., None], u[:, None], sizes)
            self.gaps = gaps[..., 0]
            return
        columns, params = self.beside.params.shape[1], self.params
        beside = partial(self._from, assembly, factors, sizes)
        row = np.c_[0 * u, beside(u[:, None], params[:1], params[1:columns], _OF_WHOLE)]
        stepped = beside(u[:, None] + row, params[:columns], params[columns:], 1.0)
        self.gaps = np.c_[row, np.tile(row, len(params) // columns - 1) + stepped]

    def _from(
        self,
        assembly: Assembly,
        factors: Factors,
        sizes: np.ndarray,
        states: np.ndarray,
        theirs: np.ndarray,
        params: np.ndarray,
        share: float,
    ) -> np.ndarray:
        """The gaps [unknowns, K] of some cases from the states [unknowns, J] of others, which they take in turn.

        The factors need be only roughly right. `share` is that of the accuracy which is wanted.
        """
        if not (count := len(params)):
            return np.zeros((len(states), 0))

        def residual_of(cases: np.ndarray) -> Map:
            residual = assembly.for_cases(Case(self.pde, cases.T))
            return lambda u: residual(Instants(u, 0 * u, np.zeros(len(cases))))

        starts, left = (
            np.tile(each, count // len(theirs)) for each in (states, residual_of(theirs)(states))
        )
        residual = residual_of(params)

        def correction(gaps: np.ndarray) -> np.ndarray:
            self.budget.evaluated(gaps.size, assembly.points * count)
            self.budget.substituted(factors.entries)
            return -factors.solve(residual(starts + gaps) - left)

        def weights(gaps: np.ndarray) -> np.ndarray:
            lengths = np.linalg.norm(gaps / sizes[:, None], axis=0) + _NOISE * len(gaps) ** 0.5
            return 1 / (sizes[:, None] * lengths)

        accuracy = share * self.beside.accuracy
        gaps, error, _ = accelerated(correction, 0 * starts, weights, accuracy, _MOST_ACCELERATED)
        self.is_settled &= error < _UNSETTLED
        return gaps
