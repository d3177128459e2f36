"""Time steps by Radau IIA collocation of order five, for F(t, u, du/dt) = 0.

scipy's Radau takes no mass matrix, and here that is singular wherever a value is given or a field has
no derivative in time. A step's error is taken from the equations' defect between its stages, which
also bounds the error of the cubic that interpolates them.

In a term dt(H) it is H that is interpolated, so a step conserves it however steeply it rises.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...errors import OverBudget, SolverError
from ...norms import HARDLY_VARIES
from ..assembly.assembly import Assembly, Instants, Jacobians
from ..assembly.discrete import Discrete
from ..budget import MOST_STORED, Budget, NoConvergence
from ..linear.factors import MOST_DENSE, DenseFactors
from ..linear.solvers import LinearSolver
from .narrow_bands import Bands
from .neighbours import Neighbours
from .newton import Equations, Newton

NODES = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))


def cubic(s: np.ndarray, order: int = 0) -> np.ndarray:
    """Weights [N, 4] of the values at `NODES`, for a derivative at shares s [N] of a step."""
    return np.polynomial.polynomial.polyval(
        s, np.polynomial.polynomial.polyder(_TO_POWERS, order)
    ).T


_RATES = cubic(NODES[1:], 1)[:, 1:]  # from the stages' increments to their rates
_ROOTS, _VECTORS = np.linalg.eig(_RATES)
_REAL, _COMPLEX = np.abs(_ROOTS.imag).argmin(), _ROOTS.imag.argmax()
_TO_MODES = np.linalg.inv(_VECTORS)
_BACK_TO_START = np.linalg.inv(np.vander(NODES[1:]))[-1]  # the parabola through the stages, at 0
_PROBE = np.array([0.42])  # the share of a step at which its defect is about largest

# Lengths of time below are shares of the whole span.
# The implicit Euler steps that make a state consistent are this long.
_INSTANT = 1e-10
# A condition that the first state misses can leave no solution on the mesh until diffusion has had
# time to cross a cell, as when water is put on dry soil. These longer steps are then tried.
_LONGER_INSTANTS = 1e-8, 1e-7, 1e-6, 1e-5
_LONGEST, _SHORTEST = 1 / 4, 1e-13
# A step's last stage is at this share of it, so that it takes the data from before a jump at its end.
_JUST_SHORT = 1 - 1e-9
# A step takes this share of the length that the error estimate allows, and grows by at most this factor.
_SAFETY, _MOST_GROWTH = 0.85, 8.0
# The last step's cubic gives the first guess for one that is up to this many times as long.
_FARTHEST_GUESS = 2.5
_MOST_ITERATIONS = 8
# The share of a step's tolerance that Newton's method may leave.
_NEWTON_SHARE = 0.02
# At the edge of a band, a state is nudged by this share of a step's tolerance, at most so many times in a row.
_NUDGE, _MOST_STALLED = 0.1, 16


class _Reuse(NamedTuple):
    """How hard the steps try to keep their factors. A step that fails or changes its length needs new ones."""

    first_step: float
    least_growth: float  # a step grows only if its error allows this factor
    least_gain: float  # nor does it grow unless `_LONGEST` leaves it this factor
    quick_iterations: int  # after more than these, the Jacobian is assembled again


_WHILE_CHEAP = _Reuse(1 / 64, 2.5, 0, 3)
_ONCE_EXPENSIVE = _Reuse(1 / 256, 6.0, 3.0, 5)


class _Collocation(NamedTuple):
    """Weights [4, K] of the values at `NODES`, for the value and the rate at K shares of a step."""

    values: np.ndarray
    rates: np.ndarray


_AT_STAGES = _Collocation(np.eye(4)[:, 1:], cubic(NODES[1:], 1).T)
_AT_PROBE = _Collocation(cubic(_PROBE).T, cubic(_PROBE, 1).T)
_NO_STATE = Instants(np.zeros(0), np.zeros(0), np.zeros(0))


class History(NamedTuple):
    """A solution's time steps."""

    times: np.ndarray  # [steps + 1]
    states: np.ndarray  # [steps, 4, unknowns], at the `NODES` of each step
    error: float = 0.0  # relative, as the steps themselves estimate it


class Timetable(NamedTuple):
    """The times that the steps must respect."""

    jumps: np.ndarray  # of the data, with the start and the end
    stops: np.ndarray  # at which a step must end; the jumps are among them
    early: float  # sooner than this after a jump, a layer is too brief to count in full


class Radau:
    """Steps one discrete system through time.

    Args:
        system_at: the equations, with the conditions that hold at a time.
        spreads: what each field's error is measured against, if an earlier solve has shown that.
        bands: no step passes over one, and a field's error is measured against its narrowest.
        pace: scales the first and the longest step, so that two solves never take the same ones.
        neighbours: cases that take the same steps. Their arrays have one more axis, before that of time.
    """

    def __init__(
        self,
        system_at: Callable[[float], Discrete],
        linear: type[LinearSolver],
        tolerance: float,
        budget: Budget,
        bands: Bands,
        spreads: np.ndarray | None = None,
        pace: float = 1.0,
        neighbours: Neighbours | None = None,
    ) -> None:
        self.neighbours = neighbours
        self.pace, self.square_error = pace, 0.0  # the mean over time, of the steps' own estimates
        self.system_at, self.tolerance, self.budget = system_at, tolerance, budget
        self.system = system_at(_INSTANT)
        self.newton = Newton(self.system, linear(self.system.unknowns), 1e-3 * tolerance, budget)
        self.scales, form = self.newton.scales, self.system.form
        self.is_ode, stated = not form.space, range(len(form.pde.fields))
        self.watched = [f for f in stated if f not in form.multipliers] + [*form.rates.values()]
        self.spreads, self.extremes = np.zeros(len(form.balances)), np.zeros((2, 0))
        self.spreads[: len(stated)] = 0 if spreads is None else spreads
        self.bands, self.band_widths = bands, bands.widths(len(form.balances), True)
        self.unconserved_widths = bands.widths(len(form.balances), False)
        self.times, self.states = [0.0], list[np.ndarray]()
        self._matrices: Any = None
        self._factors: tuple[float, Any, Any] | None = None

    @property
    def _reuse(self) -> _Reuse:
        return _ONCE_EXPENSIVE if self.budget.is_expensive else _WHILE_CHEAP

    def _euler_residual(
        self, u: np.ndarray, z: np.ndarray, t: float, h: float, impulse: float
    ) -> np.ndarray:
        """That of one implicit step of length h from u, with the data as they are just after t."""
        at, states = np.array([t + _INSTANT]), np.stack([u, u + z], -1)
        end = Instants(states[..., 1:], z[..., None] / h, at, impulse)
        ends = Instants(states, 0 * states, at.repeat(2))
        return self._residual(end, ends, np.array([[-1 / h], [1 / h]]))[..., 0]

    def _euler_step(
        self, u: np.ndarray, t: float, h: float, impulse: float, reuse: bool = False
    ) -> np.ndarray | None:
        """The change over such a step."""
        assembly, at = self.system.assembly, np.array([t + _INSTANT])

        def state(z: np.ndarray) -> Instants:
            return Instants((u + z)[:, None], z[:, None] / h, at, impulse)

        def residual(z: np.ndarray) -> np.ndarray:
            return self._euler_residual(u, z, t, h, impulse)

        def jacobian(z: np.ndarray) -> Any:
            matrix = assembly.to_factorise(state(z)).for_step(1 / h)
            if self.system.storage is not None:  # the difference of H has no term in its curvature
                matrix = matrix - self.system.storage.rate.jacobians(state(z)).by_value
            return matrix

        floors = self.scales.floors.copy()
        change = self.newton.iterate(
            Equations(residual, jacobian), np.zeros_like(u), u, reuse=reuse
        )
        self.scales.floors = floors
        return change

    def _follow_euler_step(
        self, u: np.ndarray, z: np.ndarray, t: float, h: float, impulse: float
    ) -> None:
        """Takes the neighbours through the step by z from u."""
        if (others := self.neighbours) is None or (factors := self.newton.factors) is None:
            return
        starts = u[:, None] + others.gaps
        changes = others.follow(
            lambda z: self._euler_residual(starts, z[..., 0], t, h, impulse)[..., None],
            lambda residual: factors.solve(residual[..., 0])[..., None],
            z[:, None],
            self._sizes_to_follow(u + z),
        )
        others.gaps = others.gaps + changes[..., 0]

    def _sizes_to_follow(self, u: np.ndarray) -> np.ndarray:
        """What the neighbours' errors are measured against. A multiplier has no memory, and is left out."""
        sizes = self.scales.of_unknowns(u)
        for f in self.system.form.multipliers:
            sizes[self.system.unknowns.of_field(f)] = np.inf
        return sizes

    def _made_consistent(self, u: np.ndarray, t: float) -> tuple[np.ndarray, float]:
        """A state after any impulse at t, that meets the conditions and the algebraic equations; and
        its time."""
        for h in (_INSTANT, *(h for h in _LONGER_INSTANTS if h < self.tolerance)):
            if (first := self._euler_step(u, t, h, 1 / h)) is None:
                continue
            for reuse in (True, False):
                if (second := self._euler_step(u + first, t, h, 0.0, reuse)) is not None:
                    self._follow_euler_step(u, first, t, h, 1 / h)
                    self._follow_euler_step(u + first, second, t, h, 0.0)
                    return u + first + second, t + 2 * h
        raise NoConvergence(f"no state meets the equations and conditions at {self._when(t)}")

    def _residual(self, at: Instants, nodes: Instants, to_rates: np.ndarray) -> np.ndarray:
        """The residual [unknowns, K].

        What is stored takes its rate from its values at `nodes`, times `to_rates`.
        """

        def of(assembly: Assembly, state: Instants) -> np.ndarray:
            if self.neighbours is not None and state.u.ndim > 2:
                return self.neighbours.residual(assembly, state)
            return assembly.residual(state)

        residual, storage = of(self.system.assembly, at), self.system.storage
        if storage is None:
            return residual
        amounts = of(storage.amount, nodes)
        return residual + (amounts - amounts[..., :1]) @ to_rates - of(storage.rate, at)

    def _residual_in_step(
        self, u: np.ndarray, z: np.ndarray, t: float, h: float, at: _Collocation
    ) -> np.ndarray:
        """The residual for the increments z [unknowns, 3] of a step from u."""
        times, start, nodes = t + h * NODES * _JUST_SHORT, u[..., None], _NO_STATE
        if self.system.storage:
            states = np.concatenate([start, start + z], -1)
            nodes = Instants(states, 0 * states, times)
        state = Instants(start + z @ at.values[1:], z @ at.rates[1:] / h, times @ at.values)
        return self._residual(state, nodes, at.rates / h)

    def _correction(self, residual: np.ndarray) -> np.ndarray:
        """Newton's step for the residual at the three stages, on the current factors."""
        assert self._factors is not None
        _, real, pair = self._factors
        first = real.solve(residual @ _TO_MODES[_REAL].real)[..., None] * _VECTORS[:, _REAL].real
        second = pair.solve(residual @ _TO_MODES[_COMPLEX])[..., None] * _VECTORS[:, _COMPLEX]
        return first + 2 * second.real

    def _follow_step(self, u: np.ndarray, z: np.ndarray, t: float, h: float, is_next: bool) -> None:
        """Takes the neighbours through the step by z from u. `is_next`: it carries on from the last."""
        if (others := self.neighbours) is None:
            return
        starts, guess = u[:, None] + others.gaps, 0.0
        if is_next and h < _FARTHEST_GUESS * (last := self.times[-1] - self.times[-2]):
            ahead = np.tensordot(others.history[-1], cubic(1 + NODES[1:] * h / last), (0, 1))
            guess = ahead - others.gaps[..., None]
        residual = partial(self._residual_in_step, starts, t=t, h=h, at=_AT_STAGES)
        sizes = self._sizes_to_follow(u + z[:, 2])
        changes = others.follow(residual, self._correction, z, sizes, guess)
        stages = np.moveaxis(others.gaps[..., None] + changes, 2, 0)
        # An instant's step divides rounding by its length, which swamps a multiplier's tiny gap.
        for rows in map(self.system.unknowns.of_field, self.system.form.multipliers):
            others.gaps[rows] = np.tensordot(_BACK_TO_START, stages[:, rows], 1)
        others.history.append(np.concatenate([others.gaps[None], stages]))
        others.gaps = stages[2]

    def _when(self, t: float) -> str:
        case = self.system.case
        name, (low, high) = list(case.pde.domain.bounds.items())[case.time or 0]
        return f"{name} = {low + t * (high - low):.4g}"

    def _factor(self, h: float, state: Instants) -> tuple[float, Any, Any]:
        small = len(state.u) <= MOST_DENSE
        if self._matrices is None:
            jacobians = self.system.assembly.to_factorise(state)
            self.budget.evaluated(len(state.u), 8 * self.system.assembly.points)
            self._matrices = Jacobians(*(m.toarray() if small else m for m in jacobians))
            self._factors = None
        if self._factors is None or abs(h / self._factors[0] - 1) > 1e-6:
            self._factors, self.newton.factors = None, None  # there may be no room for those too
            real, pair = (
                self._matrices.for_step(r / h)
                for r in (_ROOTS[_REAL].real, complex(_ROOTS[_COMPLEX]))
            )
            if small:
                self._factors = h, DenseFactors(real), DenseFactors(pair)
            else:
                factorise = self.newton.linear.factorise
                self._factors = h, factorise(real, self.budget), factorise(pair, self.budget)
                self.scales.set_floors(self._factors[1], state.u[:, 0])
        return self._factors

    def _units(self, u: np.ndarray, end: np.ndarray) -> np.ndarray:
        """For each field: its variation so far, in space and in time."""
        scales, means = self.scales, self.scales.means(end)
        sizes = np.maximum(scales.sizes(u), scales.sizes(end))
        within = np.sqrt(np.maximum(scales.means(end * end) - means**2, 0))
        moved = np.abs(means - self.extremes).max(0) / 3
        units = np.maximum.reduce(
            [self.spreads, within, moved, HARDLY_VARIES * sizes, scales.floors]
        )
        # A population that falls to almost nothing may grow again, with its relative error.
        return np.minimum(units, sizes + 1e-12 * units) if self.is_ode else units

    def _error(self, change: np.ndarray, units: np.ndarray) -> float:
        return float((self.scales.sizes(change) / units)[self.watched].max()) / self.tolerance

    def _stages(
        self, u: np.ndarray, t: float, h: float, z: np.ndarray, slack: float
    ) -> tuple[np.ndarray, np.ndarray, int] | None:
        """The increments [unknowns, 3] from a guess, the fields' units, and the iterations taken."""
        assembly, times = self.system.assembly, t + h * NODES[1:] * _JUST_SHORT
        middle = Instants((u + z[:, 1])[:, None], z @ _RATES[1:2].T / h, times[1:2])
        if not np.isfinite(middle.u).all():
            return None
        self._factor(h, middle)
        before = np.inf
        for iteration in range(1, _MOST_ITERATIONS + 1):
            residual = self._residual_in_step(u, z, t, h, _AT_STAGES)
            self.budget.evaluated(3 * len(u), 3 * assembly.points)
            z = z - (change := self._correction(residual))
            units = slack * self._units(u, u + z[:, 2])
            size = self._error(np.abs(change).max(1), np.minimum(units, self.band_widths))
            if not size < before:
                return None
            ratio = size / before if iteration > 1 else 0.5
            if (
                assembly.is_linear
                and not self.system.is_in_cells
                or size * ratio / (1 - ratio) < _NEWTON_SHARE
            ):
                return z, units, iteration
            before = size
        return None

    def _defect(self, u: np.ndarray, z: np.ndarray, t: float, h: float) -> np.ndarray:
        assert self._factors is not None
        return self._factors[1].solve(self._residual_in_step(u, z, t, h, _AT_PROBE)[:, 0])

    def _skips_a_band(self, u: np.ndarray, z: np.ndarray, t: float, h: float) -> bool:
        if not self.bands.known or h < 10 * _SHORTEST:
            return False
        stages, system = np.c_[u, u[:, None] + z], self.system
        return self.bands.is_skipped(system.unknowns, system.interior, stages, t + h * NODES)

    def _nudged(self, u: np.ndarray) -> np.ndarray:
        """A hair further on. On the very edge of a band, a step's equations may have no solution."""
        moving = np.sign(u - self.states[-1][0]) if self.states else 0
        return u + moving * _NUDGE * self.tolerance * self.band_widths.min()

    def _accept(self, u: np.ndarray, z: np.ndarray, end: float) -> np.ndarray:
        self.times.append(end)
        self.states.append(np.vstack([u, u + z.T]))
        if 4 * len(u) * len(self.states) > MOST_STORED:
            raise OverBudget(f"its budget of {8 * MOST_STORED / 2**30:.1f} GiB for time steps")
        u, (low, high) = self.states[-1][-1], self.extremes
        means = self.scales.means(u)
        self.extremes = np.array([np.minimum(low, means), np.maximum(high, means)])
        return u

    def _mend_first_multipliers(self) -> None:
        """A pressure follows how the data change, which the instant that began this step could not see."""
        for rows in map(self.system.unknowns.of_field, self.system.form.multipliers):
            self.states[-1][0, rows] = _BACK_TO_START @ self.states[-1][1:, rows]

    def _across(self, u: np.ndarray, stops: np.ndarray, early: float) -> np.ndarray:
        """Steps from one jump of the data to the next, and returns the state there."""
        u, t = self._made_consistent(u, stops[0])
        start, h, fresh, stalled = t, self.pace * self._reuse.first_step, True, 0
        last: tuple[np.ndarray, float] | None = None
        for stop in stops[1:]:
            while t < stop:
                step = (stop - t) / max(1, np.ceil((stop - t) / h - 1e-6))
                guess = np.zeros((len(u), 3))
                if last is not None and step < _FARTHEST_GUESS * last[1]:
                    guess = (
                        last[0] @ cubic(1 + NODES[1:] * step / last[1])[:, 1:].T - last[0][:, 2:]
                    )
                slack = 1.0 if self.is_ode else max(1.0, early / (t + step - stops[0])) ** 0.5
                stages = self._stages(u, t, step, guess, slack)
                if stages is None:
                    h, last, self._matrices, fresh = step / (3 if fresh else 1), None, None, True
                    if h < _SHORTEST and self.bands.known and stalled < _MOST_STALLED:
                        u, h, stalled = self._nudged(u), 10 * _SHORTEST, stalled + 1
                    elif h < _SHORTEST:
                        raise NoConvergence(
                            f"the solution blows up, or stops being finite, at {self._when(t)}"
                        )
                    continue
                z, units, iterations = stages
                allowed = np.minimum(units, self.unconserved_widths)
                error = np.nan_to_num(self._error(self._defect(u, z, t, step), allowed), nan=1e4)
                if error <= 1 and self._skips_a_band(u, z, t, step):
                    h = step / 4
                    continue
                growth = min(_MOST_GROWTH, _SAFETY * (error + 1e-10) ** -0.25)
                is_first = t == start
                if error > 1 and step > (10 * _INSTANT if is_first else _SHORTEST):
                    h = max(
                        step * (min(growth, 0.25) if is_first else max(growth, 0.1)), _SHORTEST / 2
                    )
                    continue
                stalled = (stalled + 1) * (step <= _SHORTEST < stop - t)
                if stalled > _MOST_STALLED:
                    raise NoConvergence(f"the solution blows up at {self._when(t)}")
                self.square_error += step * (min(error, 1) * self.tolerance) ** 2
                self._follow_step(u, z, t, step, last is not None)
                t = stop if stop - t < 1.001 * step else t + step
                u, last, fresh = self._accept(u, z, t), (z, step), False
                if is_first:
                    self._mend_first_multipliers()
                reuse = self._reuse
                longer = min(max(step * growth, h * (growth > 1)), self.pace * _LONGEST)
                is_worth = growth > reuse.least_growth and longer > reuse.least_gain * step
                if is_worth or growth < 0.9 or len(u) <= MOST_DENSE:
                    h = longer
                if iterations > reuse.quick_iterations:
                    self._matrices, fresh = None, True
        return u

    def _first_state(self) -> np.ndarray:
        projection, is_free = self.system.projection()
        closest, zero = self.newton.steady(projection), np.zeros(len(is_free))
        is_needed = closest.residual(zero).any() or self.neighbours
        if (given := self.newton.iterate(closest, zero) if is_needed else zero) is None:
            raise SolverError("the initial conditions are not finite")
        if self.neighbours is not None and (factors := self.newton.factors) is not None:
            sizes = self.scales.of_unknowns(given)
            self.neighbours.follow_steady(projection, factors, given, sizes)
            self.neighbours.is_settled &= not is_free.any()  # they are not put in equilibrium
        if not is_free.any():
            return given
        whole = self.newton.steady(self.system.assembly)
        free, others = (
            sparse.diags_array(1.0 * rows, format="csr") for rows in (is_free, ~is_free)
        )
        equilibrium = Equations(
            lambda u: np.where(is_free, whole.residual(u), u - given),
            lambda u: free @ self.system.assembly.jacobians(Assembly.at_rest(u)).by_value + others,
        )
        if (state := self.newton.iterate(equilibrium, given)) is None:
            raise SolverError("no first state is in equilibrium with the initial conditions")
        return state

    def run(self, timetable: Timetable) -> History:
        """Steps from the initial conditions to the end of time."""
        if self.neighbours is not None:
            self.neighbours.start()
        (jumps, stops, early), u = timetable, self._first_state()
        self.extremes = np.array([self.scales.means(u)] * 2)
        for start, end in zip(jumps, jumps[1:], strict=False):
            if (system := self.system_at(start + _INSTANT)) is not self.system:
                self.system, self._matrices = system, None
            u = self._across(u, stops[(stops >= start) & (stops <= end)], early)
        return History(np.array(self.times), np.array(self.states), self.square_error**0.5)
