"""Many cases of a smooth system of ordinary differential equations at once, by LSODA.

One case costs the general solver about as much as a thousand cost here, since they share their steps.
"""

import warnings

import numpy as np
import torch
from scipy.integrate import ODEintWarning, odeint
from torch import Tensor

from ..errors import SolverError
from ..geometry.boundary import Face
from ..problem.conditions import Kind
from ..problem.terms import FieldTerm, field_terms
from ..symbolic.calculus import partial
from ..symbolic.formula import Formula
from ..symbolic.graph import ZERO, Expr, ordered, substitute
from ..symbolic.jets import Layout
from ..symbolic.switches import switches
from ..symbolic.variables import PARAMETER, axes_of, coordinate
from .form.weak_form import IMPULSE, WeakForm

_RELATIVE, _ABSOLUTE = 1e-8, 1e-12  # tolerances; the second is a share of a field's typical size
_RUNAWAY = 1e9  # typical sizes, beyond which a case is given up
_LONGEST_STEP = 1 / 200  # of the span, if the equations depend on time
_MOST_STEPS = 20_000  # between two readings


class Trajectories:
    """Integrates a smooth system of ODEs. Raises `SolverError` for any other kind of problem."""

    def __init__(self, form: WeakForm) -> None:
        equations, self.form = [balance.rest for balance in form.balances], form
        if form.space or form.time is None:
            raise SolverError("it is not an initial-value problem in one coordinate")
        rough = [*switches(*equations), *(n for n in ordered(equations) if n.op == "lookup")]
        if axes_of(*rough) or IMPULSE in ordered(equations):
            raise SolverError("its equations are not smooth in time")
        self.states = [FieldTerm(f).symbol for f in range(len(equations))]
        rates = dict(map(self._rate, equations))
        if len(rates) < len(equations):
            raise SolverError("its equations do not each give one rate")
        self.rates = [rates[f] for f in range(len(equations))]
        self.starts, self.sizes = self._starts(), np.ones(len(equations))

    def set_sizes(self, sizes: np.ndarray) -> None:
        """Takes each field's typical size."""
        self.sizes = np.array([sizes[self.form.source_of(f)] for f in range(len(self.states))])

    @staticmethod
    def _rate(equation: Expr) -> tuple[int, Expr]:
        """The field whose rate it gives, and that rate."""
        for term in (term for term in field_terms(equation) if term.axes):
            (slope,) = partial([equation], term.symbol)
            rate = -substitute([equation], {term.symbol: ZERO})[0] / slope
            if not any(other.axes for other in field_terms(rate)):
                return term.field, rate
        raise SolverError("its equations do not each give one rate")

    def _state_of(self, field: int, order: int) -> int | None:
        for _ in range(order):
            field = self.form.rates.get(field, -1)
        return None if field < 0 else field

    def _starts(self) -> list[Expr]:
        conditions = self.form.pde.conditions
        starts = {
            self._state_of(c.field, c.order): c.target
            for c in conditions
            if c.kind == Kind.FACE and c.place == Face(0, 0) and set(c.coefficients[:-1]) <= {ZERO}
        }
        if set(starts) != set(range(len(self.states))) or len(conditions) != len(starts):
            raise SolverError("its conditions are not one first value each")
        return [starts[f] for f in range(len(self.states))]

    def _formula(self, roots: list[Expr], params: np.ndarray) -> Formula:
        columns = np.ascontiguousarray(params.T)
        return Formula(roots, lambda s: columns[s.value[1]] if s.value[0] == PARAMETER else None)

    def _integrate(self, times: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The states [times, K, states], for increasing times from 0. A case that blows up is NaN."""
        count, size, time = len(params), len(self.states), coordinate(0)
        formula, rates = self._formula(self.rates, params), np.empty((count, size))
        start, limit = np.empty((count, size)), _RUNAWAY * self.sizes
        start.T[:] = np.broadcast_arrays(*self._formula(self.starts, params)({}), start[:, 0])[:-1]
        is_lost = np.asarray(~np.isfinite(start).all(1))

        def rate(flat: np.ndarray, t: float) -> np.ndarray:
            u = flat.reshape(count, size)
            for f, value in enumerate(
                formula({time: t, **dict(zip(self.states, u.T, strict=True))})
            ):
                rates[:, f] = value
            if not (is_tame := np.isfinite(rates) & (np.abs(u) < limit)).all():
                is_lost[~is_tame.all(1)] = True
            rates[is_lost] = 0
            return rates.ravel()

        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                states = odeint(
                    rate,
                    np.nan_to_num(start).ravel(),
                    times,
                    ml=size - 1,
                    mu=size - 1,
                    rtol=_RELATIVE,
                    atol=np.tile(_ABSOLUTE * self.sizes, count),
                    hmax=_LONGEST_STEP * bool(axes_of(*self.rates)),
                    mxstep=_MOST_STEPS,
                ).reshape(len(times), count, size)
            except ODEintWarning:
                states, is_lost[:] = np.zeros((len(times), count, size)), True
        if count > 1 and is_lost.all():  # one case may have stopped all the others
            return np.concatenate([self._integrate(times, p) for p in np.array_split(params, 2)], 1)
        states[:, is_lost] = np.nan
        return states

    def jet(self, x: Tensor, params: Tensor, layout: Layout) -> Tensor:
        """The fields' jet, as a `Source` gives it, for cases that share their points."""
        t, values = x.detach().cpu().numpy()[..., 0], params.detach().cpu().numpy()
        if (t != t[:1]).any() or t.min() < 0:
            raise SolverError("the cases are not read at the same times")
        times, at = np.unique(np.r_[0, t[0]], return_inverse=True)
        states = self._integrate(times, values)[at[1:]]
        now = {coordinate(0): t[0, :, None]} | {
            s: states[..., i] for i, s in enumerate(self.states)
        }

        def derivative(field: int, order: int) -> np.ndarray:
            if (state := self._state_of(field, order)) is not None:
                return states[..., state]
            if (state := self._state_of(field, order - 1)) is None:
                raise SolverError("it gives no derivative beyond the equations' own")
            return self._formula([self.rates[state]], values)(now)[0] + 0 * states[..., 0]

        fields = range(len(self.form.pde.fields))
        jet = [[derivative(f, len(axes)).T for f in fields] for axes in layout.plain]
        return torch.from_numpy(np.array(jet)).to(x.device)
