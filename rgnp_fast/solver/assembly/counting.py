"""Checks that the boundary has as many conditions as the equations need. None is ever assumed."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from ...errors import SolverError
from ...geometry.boundary import facet_normal
from ...problem.conditions import Condition, Kind
from ...problem.terms import FieldTerm, field_terms
from ...symbolic.formula import Formula
from ...symbolic.graph import ZERO, Expr, substitute, total
from ..form.case import Case
from ..form.closure import Closure
from ..form.slopes import slopes_of
from ..form.weak_form import WeakForm
from ..mesh.mesh import Mesh
from .patches import Patch, name_of

_VANISHES = 1e-6  # of its value in the middle of the cell: a factor that is zero on the boundary


class Count:
    """Counts the conditions on each patch against the fluxes that need one."""

    def __init__(
        self, form: WeakForm, case: Case, mesh: Mesh, t: float, patches: list[tuple[Patch, Closure]]
    ) -> None:
        self.form, self.case, self.mesh, self.t, self.patches = form, case, mesh, t, patches

    def _values(self, roots: Sequence[Expr], patch: Patch, inward: float = 0.0) -> np.ndarray:
        """Values [roots, F, Q] on a patch, or some way to the cells' centres, with any fields at 1."""
        sites = self.mesh.on(patch.facets, 2)
        assert sites.normal is not None
        x = sites.x + inward * (self.mesh.geometry[sites.cells].mean(1, keepdims=True) - sites.x)
        normal = {facet_normal(a): sites.normal[..., i] for i, a in enumerate(self.case.space)}
        roots = substitute(roots, {term.symbol: 1.0 for term in field_terms(*roots)})
        values = Formula(roots, lambda s: normal.get(s, self.case.value_of(s, x, self.t)))({})
        return np.array([np.broadcast_to(value, x.shape[:2]) for value in values])

    def _surplus(self, patch: Patch, closure: Closure) -> int:
        """The excess of conditions over fluxes.

        A flux that vanishes there, as on an axis, may go without.
        """
        given, most, least = len(closure.naturals) + len(closure.mixed), 0, 0
        for factors in closure.demands:
            on, within = (np.abs(self._values(factors, patch, s)).sum(0) for s in (1e-12, 1))
            most, least = most + bool(within.any()), least + bool((on > _VANISHES * within).any())
        if not closure.demands:
            given = len(closure.naturals)
        return given - int(np.clip(given, least, most))

    def _lacks(self, patch: Patch) -> NoReturn:
        what = "too few conditions" if patch.conditions else "no condition"
        raise SolverError(f"{name_of(patch.whole, self.case)} has {what}, and none is assumed")

    def _check_inflow(self, field: int) -> None:
        """A field that is only carried along needs its value wherever it enters."""
        slopes = slopes_of(self.form.balances[field].pointwise)
        speed = total(
            slopes.get(FieldTerm(field, (axis,)).symbol, ZERO) * facet_normal(axis)
            for axis in self.case.space
        )
        rate = slopes.get(FieldTerm(field, (self.case.time or 0,)).symbol)
        is_steady = self.case.time is None or rate is None
        speed = speed if is_steady or rate is None else speed / rate
        if field_terms(speed):
            return
        outward = [self._values([speed], patch)[0] for patch, _ in self.patches]
        least = _VANISHES * max(np.abs(values).max() for values in outward)
        bare = [
            (p, v) for (p, c), v in zip(self.patches, outward, strict=True) if field not in c.held
        ]
        entries = [patch for patch, values in bare if (values < -least).any()]
        if entries and (not is_steady or any((values > least).any() for _, values in bare)):
            self._lacks(entries[0])

    def _misfit(self) -> Patch | None:
        """A patch on which the conditions do not close the weak form; one that lacks some first."""
        wrong = [(self._surplus(*pair), i) for i, pair in enumerate(self.patches)]
        wrong = [(n, i) for n, i in wrong if n or self.patches[i][1].obstacle]
        return self.patches[min(wrong)[1]][0] if wrong else None

    def _explain(self, patch: Patch) -> NoReturn:
        closure = next(c for p, c in self.patches if p is patch)
        if closure.obstacle:
            self.form.refuse(f"the condition '{closure.obstacle}'")
        if self._surplus(patch, closure) < 0:
            self._lacks(patch)
        raise SolverError(
            f"{name_of(patch.whole, self.case)} has more conditions than the equations take"
        )

    def conditions_by_rows(self, of_whole: Sequence[Condition]) -> list[Condition] | None:
        """The conditions that must replace rows directly, if the weak form cannot take them.

        None if the weak form is closed. On a line there is another way, for conditions such as two
        at one end: these then replace `end_rows`. `of_whole` are gauges and integrals.
        """
        misfit, form = self._misfit(), self.form
        if len(self.case.space) == 1:
            local = list(dict.fromkeys(c for patch, _ in self.patches for c in patch.conditions))
            periodic = {c.field for c in local if c.kind == Kind.PERIODIC}
            needed, first_order = sum(form.orders), 1 in form.orders
            is_open = misfit is not None or (first_order and not periodic and len(local) != needed)
            for chosen in (local, [*local, *of_whole]) if is_open else ():
                if len(chosen) == needed == len(self.end_rows()):
                    return chosen
            if is_open and misfit is None:
                raise SolverError(
                    f"the equations need {needed} condition(s) along "
                    f"{self.case.pde.domain.names[self.case.space[0]]}, and have {len(local)}"
                )
        if misfit is not None:
            self._explain(misfit)
        for field in (f for f, order in enumerate(form.orders) if order == 1):
            if {t.field for t in field_terms(form.balances[field].pointwise) if t.axes} == {field}:
                self._check_inflow(field)
        return None

    def end_rows(self) -> list[tuple[int, int]]:
        """The fields and sides of a line whose rows have no meaning without a condition."""
        balances, low = self.form.balances, self.patches[0][1]
        rows = [(f, side) for f, balance in enumerate(balances) if balance.flux for side in (0, 1)]
        for f, order in enumerate(self.form.orders):
            if order % 2 and not balances[f].flux:
                rows.append((f, int(f not in low.held and f in self.patches[-1][1].held)))
        return rows
