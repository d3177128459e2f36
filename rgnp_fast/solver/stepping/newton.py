"""Newton's method for the steady equations, with damping and continuation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import IllPosedError, SolverError
from ..assembly.assembly import Assembly
from ..assembly.discrete import Discrete
from ..budget import Budget, NoConvergence, work_of_residual, work_of_substitution
from ..linear.acceleration import Outcome, accelerated
from ..linear.direct import SingleFactors
from ..linear.factors import Factors, is_finite
from ..linear.solvers import LinearSolver
from .poles import Poles

_MOST_ITERATIONS, _MOST_STAGES = 40, 60
# While corrections shrink by this factor, the Jacobian is kept.
_QUICK = 0.1
# An accelerated iteration, each of whose steps is expensive, stops at this many times the accuracy,
# up to the second number.
_LOOSER, _LOOSEST = 100, 1e-5
# It may always take this many steps.
_FEWEST_ACCELERATED = 16
# Corrections this small may stop shrinking.
_ROUNDING = 1e-6
# In a field that is zero, a correction below this share of its floor is rounding.
_NOISE = 1e-3
# Sources that cancel to this share are taken to cancel.
_BALANCED = 1e-4
# A field's floor is this share of the size at which it would matter to its own equation.
_NEGLIGIBLE = 1e-7


class _Patience(NamedTuple):
    """How long the search for a solution goes on."""

    least_damping: float
    least_advance: float  # of a continuation
    guesses: int  # that are tried by Newton's method alone
    continued_guesses: int


_WHILE_CHEAP, _ONCE_EXPENSIVE = _Patience(1e-10, 1e-4, 5, 5), _Patience(0.01, 0.02, 2, 1)


class Scales:
    """Measures changes of the unknowns against each field's size."""

    def __init__(self, system: Discrete) -> None:
        self.system, self.starts = system, system.unknowns.starts
        self.volumes = system.volumes[: self.starts[-1]]
        self.floors = np.full(len(self.starts) - 1, 1e-150)

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.volumes * values[: len(self.volumes)], self.starts[:-1])

    def sizes(self, u: np.ndarray) -> np.ndarray:
        """Each field's root mean square."""
        return np.sqrt(self.means(u * u))

    def of_unknowns(self, u: np.ndarray) -> np.ndarray:
        """For each unknown, its field's size. The single numbers after the fields count for nothing."""
        sizes = np.repeat(np.maximum(self.sizes(u), self.floors) + 1e-100, np.diff(self.starts))
        return np.r_[sizes, np.full(len(u) - len(sizes), np.inf)]

    def set_floors(self, factors: Factors, u: np.ndarray) -> None:
        """Below these, a field is only the rounding of the others."""
        unknowns, count = self.system.unknowns, len(self.floors)
        if count < 2:
            return
        is_own = np.zeros((count, len(u)))
        for f in range(count):
            is_own[f, unknowns.of_field(f)] = 1
        terms, *of_fields = factors.sizes_of_terms(np.c_[u, is_own.T]).T
        for f, (in_field, weights) in enumerate(zip(is_own, of_fields, strict=True)):
            rows = weights > 0
            rows &= ~self.system.held & ((in_field > 0) | (f in unknowns.form.multipliers))
            if rows.any():
                matters = terms[rows].sum() / weights[rows].sum()
                self.floors[f] = max(self.floors[f], _NEGLIGIBLE * matters)


@dataclass
class Equations:
    """A system of equations in the unknowns."""

    residual: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], Any]
    poles: Poles | None = None


class Newton:
    """Solves the discrete equations, and keeps its last factors."""

    def __init__(
        self, system: Discrete, linear: LinearSolver, accuracy: float, budget: Budget
    ) -> None:
        self.system, self.linear, self.accuracy, self.budget = system, linear, accuracy, budget
        self.scales = Scales(system)
        self.factors: Factors | None = None

    @property
    def _patience(self) -> _Patience:
        return _ONCE_EXPENSIVE if self.budget.is_expensive else _WHILE_CHEAP

    def steady(self, assembly: Assembly) -> Equations:
        return Equations(
            lambda u: assembly.residual(assembly.at_rest(u))[:, 0],
            assembly.steady_jacobian,
            None if assembly.is_linear else Poles(assembly),
        )

    def _damped(
        self, equations: Equations, u: np.ndarray, step: np.ndarray, unit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """The next iterate, its own correction with the same factors, and the damping used. It must
        pass Deuflhard's natural test: that correction is the smaller."""
        assert self.factors is not None
        length, damping = np.linalg.norm(self.scales.sizes(step) / unit), 1.0
        # A field that only the others' products make is still zero, and has no size to judge by.
        is_started = unit > 2 * self.scales.floors
        while damping > (self._patience if u.any() else _WHILE_CHEAP).least_damping:
            trial = u + damping * step
            if equations.poles is not None and equations.poles.lie_between(u, trial):
                damping /= 2
                continue
            following = -self.factors.solve(equations.residual(trial))
            self.budget.evaluated(len(u), self.system.assembly.points)
            left = np.linalg.norm((self.scales.sizes(following) / unit)[is_started])
            if left <= (1 - damping / 4) * length or length < _ROUNDING:
                return trial, following, damping
            damping /= 2 if left < 100 * length else 10
        return None

    def affordable_steps(self, factors: Factors, columns: int = 1) -> int:
        """How many corrections of so many states cost as much as these factors did."""
        assembly = self.system.assembly
        each = columns * work_of_residual(assembly.size, assembly.points)
        return int(factors.work / (each + work_of_substitution(factors.entries) * columns**0.5))

    def _accelerated(
        self,
        equations: Equations,
        u: np.ndarray,
        base: Any = 0.0,
        first: np.ndarray | None = None,
        margin: float = 1.0,
    ) -> Outcome:
        """Goes on from u on the present factors, for as long as that is cheaper than new ones."""
        factors, scales, assembly = self.factors, self.scales, self.system.assembly
        assert factors is not None

        def correction(x: np.ndarray) -> np.ndarray:
            self.budget.evaluated(len(x), assembly.points)
            self.budget.substituted(factors.entries)
            return -factors.solve(equations.residual(x[:, 0]))[:, None]

        def weights(x: np.ndarray) -> np.ndarray:
            sizes = np.maximum(scales.of_unknowns(base + u), scales.of_unknowns(base + x[:, 0]))
            return (np.sqrt(self.system.volumes) / sizes)[:, None]

        most = max(self.affordable_steps(factors), _FEWEST_ACCELERATED)
        accuracy = max(self.accuracy, min(_LOOSER * self.accuracy, _LOOSEST)) / margin
        step = None if first is None else first[:, None]
        x, error, has_converged = accelerated(correction, u[:, None], weights, accuracy, most, step)
        if equations.poles is not None and equations.poles.lie_between(u, x[:, 0]):
            return Outcome(u, np.inf, False)
        return Outcome(x[:, 0], error, has_converged)

    def on_factors(self, factors: Factors, u: np.ndarray, contrast: float) -> np.ndarray | None:
        """The steady solution from u, on the factors of another case; None if new ones would be cheaper.

        No coefficient is more than `contrast` times as large in that case.
        """
        self.factors = factors
        self.scales.set_floors(factors, u)
        outcome = self._accelerated(self.steady(self.system.assembly), u, margin=contrast)
        self.factors = factors if outcome.has_converged else None
        return outcome.x if outcome.has_converged else None

    def iterate(
        self,
        equations: Equations,
        u: np.ndarray,
        base: Any = 0.0,
        most: int = _MOST_ITERATIONS,
        reuse: bool = False,
    ) -> np.ndarray | None:
        """Newton's iteration from u, for the fields `base + u`; None if it fails.

        With `reuse`, it starts on the last factors.
        """
        step, scales = None, self.scales
        if reuse and self.factors is not None:
            step = -self.factors.solve(equations.residual(u))
        for _ in range(most):
            if step is None:
                self.factors = None  # there may be no room for two
                jacobian, residual = equations.jacobian(u), equations.residual(u)
                if not (is_finite(jacobian) and np.isfinite(residual).all()):
                    return None
                self.factors = self.linear.factorise(jacobian, self.budget)
                step = -self.factors.solve(residual)
                scales.set_floors(self.factors, base + u + step * self.system.assembly.is_linear)
                del jacobian
            unit = np.maximum(scales.sizes(base + u), scales.sizes(base + u + step)) + scales.floors
            if (damped := self._damped(equations, u, step, unit)) is None:
                return None
            (u, following, damping), length = damped, np.max(scales.sizes(step) / unit)
            shares = scales.sizes(following) / unit
            # A field that is below its floor is only rounding, which no iteration removes.
            left = np.max(shares * ((unit > 2 * scales.floors) | (shares > _NOISE)))
            if damping == 1 and (left < self.accuracy or length / 2 < left < _ROUNDING):
                return u + following
            if damping == 1 and self.system.is_in_cells and self.system.case.time is None:
                outcome = self._accelerated(equations, u, base, following)
                if outcome.has_converged:
                    return outcome.x
                u, step = outcome.x if outcome.error < left else u, None
                continue
            # New factors of a linear system would be the same ones.
            is_quick = self.system.assembly.is_linear and not reuse or left < _QUICK * length
            step = following if damping == 1 and is_quick else None
        return None

    def _continued(self, equations: Equations, u: np.ndarray) -> np.ndarray | None:
        """What the first guess leaves over is taken away by degrees."""
        left_over, done, advance = equations.residual(u), 0.0, 0.25
        for _ in range(_MOST_STAGES):
            rest = max(0.0, 1 - done - advance) * left_over
            stage = replace(equations, residual=lambda v, rest=rest: equations.residual(v) - rest)  # type: ignore[misc]
            if (solved := self.iterate(stage, u, most=12)) is not None:
                u, done, advance = solved, done + advance, 1.5 * advance
            elif (advance := advance / 4) < self._patience.least_advance:
                break
            if done >= 1:
                return u
        return None

    def _guesses(self, equations: Equations) -> Iterator[np.ndarray]:
        """Uniform fields: near their values on the boundary, and then of several sizes."""
        unknowns, held = self.system.unknowns, self.system.held
        zero = np.zeros(unknowns.size)
        given, guess = np.nan_to_num(-equations.residual(zero)), zero.copy()
        for f in range(len(unknowns.form.pde.fields)):
            values = given[unknowns.of_field(f)][held[unknowns.of_field(f)]]
            if len(values) and values.min() * values.max() > 0:
                guess[unknowns.of_field(f)] = values.mean()
        # Where the slope vanishes, as that of T^4 does at 0, rounding would choose the branch.
        jacobian = equations.jacobian(guess)
        is_flat = is_finite(jacobian) and self.linear.factorise(jacobian, self.budget).is_singular()
        del jacobian
        yield from [guess] * (not is_flat)
        ripple = 1 + 0.01 * np.cos(np.arange(unknowns.size))  # a flux may vanish with the slope
        yield from (guess + size * shape for size in (1, 100) for shape in (1 + zero, ripple))
        yield from [guess] * is_flat

    def _check_unique(self, load: np.ndarray) -> None:
        if self.factors is None or not self.factors.is_singular():
            return
        pieces = self.system.case.pde.domain.pieces
        question = f". Does one of the part's {pieces} separate pieces lack a condition?"
        where = question if pieces > 1 else ""
        if self.factors.imbalance(load) > _BALANCED:
            raise IllPosedError(
                "the solution does not exist: nothing fixes its level, and its sources do not balance"
                + where
            )
        raise IllPosedError(
            "the solution is not unique: something can be added to it and it still meets every "
            "condition. Give a value somewhere, or an integral" + where
        )

    def _large_linear(self, equations: Equations, u: np.ndarray) -> np.ndarray | None:
        """From u, on factors in single precision; or in double, if those do not lead to the solution."""
        for is_exact in (False, True):
            self.factors, jacobian = None, equations.jacobian(u)
            if not (is_finite(jacobian) and np.isfinite(residual := equations.residual(u)).all()):
                return None
            jacobian = jacobian.exact() if is_exact else jacobian
            self.factors = self.linear.factorise(jacobian, self.budget)
            del jacobian
            step = -self.factors.solve(residual)
            self.scales.set_floors(self.factors, u + step)
            if (outcome := self._accelerated(equations, u, first=step)).has_converged:
                return outcome.x
            if not isinstance(self.factors, SingleFactors):
                break
        return None

    def solve(self, guess: np.ndarray | None) -> np.ndarray:
        assembly = self.system.assembly
        equations, zero = self.steady(assembly), np.zeros(assembly.size)
        if assembly.is_linear:
            if assembly.is_in_cells:
                u_linear = self._large_linear(equations, zero if guess is None else guess)
            else:
                u_linear = self.iterate(equations, zero, most=20)
            self._check_unique(equations.residual(zero))
            if u_linear is None:
                raise SolverError("the equations are not finite, or rounding swamps them")
            return u_linear
        u = None if guess is None else self.iterate(equations, guess, most=15)
        u = self._searched(equations) if u is None else u
        self._check_unique(zero)
        return u

    def _searched(self, equations: Equations) -> np.ndarray:
        """A solution from one of `_guesses`: by Newton's method alone, or else by continuation."""
        for tried, start in enumerate(self._guesses(equations)):
            if tried < self._patience.guesses and (u := self.iterate(equations, start)) is not None:
                return u
        for tried, start in enumerate(self._guesses(equations)):
            if tried >= self._patience.continued_guesses:
                break
            if (u := self._continued(equations, start)) is not None:
                return u
        raise NoConvergence(
            "Newton's method found no solution, even by continuation; none may exist"
        )
