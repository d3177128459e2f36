"""Coefficients and sources that are narrow in a field's value, such as a latent heat.

A step or a cell can pass over such a band and see nothing. So each is bounded by interval arithmetic
over the values that the solution takes, and a solution that met one is found again with care.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import SolverError
from ...problem.narrow_data import BROAD
from ...problem.terms import FieldTerm, field_terms
from ...symbolic.bisection import Bisection, TooNarrow
from ...symbolic.calculus import along
from ...symbolic.formula import evaluate
from ...symbolic.graph import Expr, ordered, substitute, symbol, symbols
from ...symbolic.intervals import Interval, bounds
from ...symbolic.variables import COORDINATE, FIELD, PARAMETER, depends_on
from ..assembly.unknowns import Unknowns
from ..form.case import Case
from ..form.weak_form import WeakForm
from ..mesh.mesh import Sites

_ALONG = symbol("along the field's range")
_NARROW = 0.1  # of the field's range: a wider peak or dip needs no care
_MARGIN = 0.1  # of that range, which is searched on each side of it too
_PROMINENT = 0.2  # of the level around it, for a peak or a dip to count
_HIDDEN = 0.25  # of a band's height: samples that miss it by more have passed over it
_STATES = 6  # of the other fields and the coordinates, at which a field's range is searched


class Coefficient(NamedTuple):
    """A function of the fields' values that could be narrow."""

    expression: Expr
    is_storage: bool  # it multiplies a rate, so each point pays for it in time, whatever the mesh
    is_conserved: bool  # it comes from a term dt(H), so an error in its band does not build up


class Band(NamedTuple):
    """The narrowest peak or dip of a coefficient, along one field."""

    coefficient: Coefficient
    field: int
    width: float  # at half its height, in the field's units
    height: float
    weight: float  # its area, beside the coefficient's over the field's range


def _largest_functions_of_values(root: Expr) -> Iterator[Expr]:
    """The largest parts of an expression that depend on the fields' values, but on no derivative."""
    waiting, seen = [root], {root}
    while waiting:
        node = waiting.pop()
        kinds = {s.value[0] for s in symbols([node])}
        if kinds - {FIELD, COORDINATE, PARAMETER} or any(term.axes for term in field_terms(node)):
            waiting += [arg for arg in node.args if arg not in seen]
            seen.update(node.args)
        elif any(n.op not in BROAD and _is_nonlinear(n) for n in ordered([node])):
            yield node


def _is_nonlinear(node: Expr) -> bool:
    return depends_on(FIELD, *node.args[node.op == "div" :])


def suspect_coefficients(form: WeakForm, conditions: Sequence[Expr]) -> list[Coefficient]:
    """The coefficients that could be narrow, in the weak form and in these conditions' residuals."""
    suspects: dict[Expr, bool] = {}
    for root in [*conditions, *(e for b in form.balances for e in (b.rest, *b.flux.values()))]:
        rates = {term.symbol: 0.0 for term in field_terms(root) if form.time in term.axes}
        at_rest = set(ordered(substitute([root], rates)))
        for node in _largest_functions_of_values(root):
            suspects[node] = suspects.get(node, True) and node not in at_rest
    stored = [] if form.time is None else along([b.stored for b in form.balances], form.time)
    conserved = set(ordered(stored))
    return [
        Coefficient(node, is_storage, is_storage and node in conserved)
        for node, is_storage in suspects.items()
    ]


def _narrowest(s: np.ndarray, values: np.ndarray) -> tuple[float, float, float] | None:
    """The width, height and weight of a peak or dip, from samples along the range s from 0 to 1."""
    features: list[tuple[float, float]] = []
    for signed in (values, -values):
        from scipy.signal import find_peaks  # slow to import, and few problems need it

        with warnings.catch_warnings(action="ignore"):  # of peaks of no width, which are kept
            peaks, about = find_peaks(signed, prominence=0, width=0)
        left, right = (
            np.interp(about[end], np.arange(len(s)), s) for end in ("left_ips", "right_ips")
        )
        widths, heights = right - left, about["prominences"]
        counts = (widths < _NARROW) & (np.abs(s[peaks] - 0.5) < 0.5 + 2 * widths)
        counts &= heights > _PROMINENT * np.abs(signed[peaks] - heights)
        features += zip(widths[counts], heights[counts], strict=True)
    if not features:
        return None
    area = sum(width * height for width, height in features) / np.trapezoid(np.abs(values), s)
    narrowest, lowest = np.min(features, 0)
    return narrowest, lowest, min(area, 1.0)


class Bands:
    """The bands of one case, as far as its solutions so far have reached."""

    def __init__(self, coefficients: Sequence[Coefficient], case: Case) -> None:
        self.coefficients, self.case = coefficients, case
        self.known: dict[tuple[Coefficient, int], Band] = {}

    def _search(self, root: Expr, term: FieldTerm, span: Interval, state: Any) -> Any:
        """The narrowest peak or dip along one field, with everything else as `state` gives it."""
        share = (1 + 2 * _MARGIN) * _ALONG - _MARGIN
        (line,) = substitute([root], {term.symbol: span.low + (span.high - span.low) * share})
        bisection = Bisection(line, [_ALONG], state)
        try:
            if bisection.features() is None:
                return None
        except TooNarrow:
            name = self.case.pde.fields[term.field]
            raise SolverError(
                f"the equations have too narrow a feature in {name}; widen it"
            ) from None
        points, values = (part[np.isfinite(bisection.samples.values)] for part in bisection.samples)
        order = points[:, 0].argsort()
        return _narrowest((1 + 2 * _MARGIN) * points[order, 0] - _MARGIN, values[order])

    def look(self, x: np.ndarray, values: np.ndarray, spans: Sequence[Interval]) -> bool:
        """Searches each field's span, given the fields [N, F] at some points. True if a band is new."""
        case, before = self.case, dict(self.known)
        for coefficient in self.coefficients:
            terms = field_terms(coefficient.expression)
            is_alone = len(terms) == 1 and not depends_on(COORDINATE, coefficient.expression)
            for term in (t for t in terms if t.field < len(spans) and np.ptp(spans[t.field]) > 0):
                for row in range(min(len(x), 1 if is_alone else _STATES)):

                    def state(s: Expr, row: int = row) -> Any:
                        if s.value[0] == FIELD:
                            return values[row, s.value[1]] if s.value[1] < len(spans) else 0.0
                        return (case.params if s.value[0] == PARAMETER else x[row])[s.value[1]]

                    span, key = spans[term.field], (coefficient, term.field)
                    if peak := self._search(coefficient.expression, term, span, state):
                        band = Band(*key, peak[0] * (span.high - span.low), *peak[1:])
                        if key not in self.known or band.width < self.known[key].width / 2:
                            self.known[key] = band
        return self.known != before

    def widths(self, fields: int, conserved: bool) -> np.ndarray:
        """The width of each field's narrowest band, with or without the conserved ones; infinite if it
        has none.
        """
        bands = [b for b in self.known.values() if conserved or not b.coefficient.is_conserved]
        return np.array(
            [min((b.width for b in bands if b.field == f), default=np.inf) for f in range(fields)]
        )

    def _is_hidden(
        self,
        band: Band,
        unknowns: Unknowns,
        sites: Sites,
        states: np.ndarray,
        t: np.ndarray,
        axis: int,
    ) -> np.ndarray:
        """Whether the band lies between the samples [cells, points, states] along an axis."""
        root = band.coefficient.expression
        given = {s: self.case.value_of(s, sites.x[:, :, None], t) for s in symbols([root])}
        for term in field_terms(root):
            nodal = states[unknowns.dofs(term.field, sites)]
            given[term.symbol] = unknowns.basis(term.field, sites) @ nodal
        shape = *sites.weights.shape, states.shape[1]
        full = {s: np.broadcast_to(value, shape) for s, value in given.items()}
        (seen,) = evaluate([root], given.__getitem__)
        ends = {s: Interval(value.min(axis), value.max(axis)) for s, value in full.items()}
        ((low, high),) = bounds([root], ends.__getitem__)
        seen = np.broadcast_to(seen, shape)
        return np.fmax(high - seen.max(axis), seen.min(axis) - low) > _HIDDEN * band.height

    def is_skipped(
        self, unknowns: Unknowns, sites: Sites, stages: np.ndarray, t: np.ndarray
    ) -> bool:
        """Whether a time step, with the unknowns [size, K] at times [K], passes over a band."""
        bands = self.known.values()
        return any(self._is_hidden(band, unknowns, sites, stages, t, 2).any() for band in bands)

    def missed_by_cells(self, unknowns: Unknowns, states: np.ndarray, t: np.ndarray) -> np.ndarray:
        """[cells]: the weight of the bands that each hides, on average over some states [size, K]."""
        mesh, missed = unknowns.mesh, np.zeros(len(unknowns.mesh))
        for band in self.known.values() if mesh.shape.dims else ():
            if band.coefficient.is_storage:
                continue
            nodes = mesh.nodes(unknowns.degree)
            is_hidden = self._is_hidden(band, unknowns, nodes, states, t, 1)
            missed += band.weight * (is_hidden / np.maximum(is_hidden.sum(0), 1)).mean(1)
        return missed
