"""Compares a case's solutions at two resolutions: how large the error is, and where it arises."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...forward.cases.source import MOST_INTEGRALS, IsJudged
from ...geometry.quadrature import FINE, SECOND
from ...norms import UNRESOLVABLE, rms, spread
from ...problem.conditions import Kind
from ...problem.integration import Source
from ...problem.quantities import Known, Quantity
from ...problem.terms import EXTREMES, IntegralTerm
from ...symbolic.jets import Axes, Layout
from ..mesh.meshing import scattered
from ..stepping.narrow_bands import Bands
from ..stepping.solution import DiscreteSolution, Through

# By the number of coordinates: the points over the domain at which two solutions are compared.
_SAMPLES = 2048, 4096, 4096, 4096
# They are also compared at up to this many of the points that were asked for.
_MOST_ASKED = 4096
# This share of the asked points may sit on a singular point, and is left out.
_SINGULAR = 0.01
# A cell's vertex is moved this share of the way in, so that it has that cell's slopes.
_INTO_CELL = 0.03
# No estimate is below this, since both solutions share some rounding.
_ROUNDING = 1e-8
# The cells are compared at this many times.
_TIMES = 24
# If more than this share of an error has come from afar, its source is looked for.
_SOME = 0.1
# An output that varies by less than this share of its size may be one number.
_NEARLY_FLAT = 0.05
# In gaps between the two solutions: a variation below the first may be their error, and one above the
# second is surely the field's own.
_NOISE, _CLEAR = 3.0, 300.0
# An output below this many such gaps cannot be told from zero.
_UNRESOLVED = 1.5
# An output below this share of how far the fields could move it counts as zero.
_FAINT = 1e-4
# A field's error may be mostly rounding if its level is this many times its variation.
_HIGH_LEVEL = 1e3
# That rounding is at least the first share of the level, and the second for each unknown along a line, squared.
_LEVEL_ROUNDING = 2e-12, 1e-16


def _from_afar(gap: np.ndarray, weights: np.ndarray) -> float:
    """The share of a squared error that arose elsewhere. What arises in a cell has about no mean there."""
    means = np.square((gap * weights).sum(1)) / weights.sum(1)
    return float(means.sum() / ((np.square(gap) * weights).sum() + 1e-300))


class Scale(NamedTuple):
    """What a column's error is measured against."""

    unit: float = 1.0
    is_flat: bool = False  # it is a number, or hardly varies, so the unit is its size
    is_zero: bool = False
    terms: float = 0.0  # for an output that is zero: the size of the terms that cancel in it


class ErrorEstimate:
    """The estimated error of a case, from the difference of two solutions.

    Attributes:
        scales: of each column.
        errors: the relative difference in each column, over the domain or at the asked points,
            whichever is larger.
        spreads: of every field.
    """

    def __init__(
        self,
        coarse: DiscreteSolution,
        fine: DiscreteSolution,
        bands: Bands,
        columns: Sequence[int | Quantity],
        asked: np.ndarray,
        is_judged: IsJudged | None = None,
    ) -> None:
        case = bands.case
        self.coarse, self.fine, self.case, self.mesh = coarse, fine, case, fine.unknowns.mesh
        mesh_dims = self.mesh.shape.dims * (4 if self.mesh.shape.is_simplex else 1)
        self._read: dict[tuple[bytes, str], tuple[Tensor, Tensor, np.ndarray]] = {}
        even = scattered(case.pde.domain.dims, _SAMPLES[case.pde.domain.dims - 1])
        self.even = case.inside(even)
        asked = asked[:: 1 + len(asked) // _MOST_ASKED]
        self.asked = asked[case.contains(asked[:, case.space].clip(1e-9, 1 - 1e-9))]
        if is_judged is not None:
            self.even, self.asked = (x[is_judged(x, case.params)] for x in (self.even, self.asked))
        both = np.array(
            [self._values(self._source(i, []), range(fine.fields), self.even) for i in (0, 1)]
        )
        rough, values = both[:, np.isfinite(both).all((0, 2))]
        self.spreads, self._levels = np.maximum(spread(values), fine.floors), rms(values)
        self._columns = columns
        self._of_fields, misfit = rms(values - rough) / self.spreads, self.mesh.misfit()
        if bands.known:
            misfit = misfit + bands.missed_by_cells(fine.unknowns, self._states(fine), self._times)
        # Errors, each with the cells' shares of it.
        self._errors_by_cell = [(misfit.sum(), misfit / (misfit.sum() + 1e-300))]
        # Errors in extremes, whose shares are worked out only if they are needed.
        self._peaks: list[tuple[float, dict[IntegralTerm, Quantity]]] = []
        errors, self.scales = zip(*map(self._measure, columns), strict=True)
        self.work = sum(1e-3 + 1e-6 * mesh_dims * len(cells) for *_, cells in self._read.values())
        self.errors = np.maximum(errors, max(fine.history.error, misfit.sum(), _ROUNDING))

    @property
    def _times(self) -> np.ndarray:
        """The times at which the cells are compared."""
        return (
            np.zeros(1) if self.case.time is None else ((np.arange(_TIMES) + 0.5) / _TIMES) ** 1.5
        )

    def _states(self, solution: DiscreteSolution) -> np.ndarray:
        """A solution's unknowns at those times, [unknowns, times]."""
        return solution.states_at(self._times).T

    def _source(self, which: int, seen: list[tuple[Tensor, Tensor, np.ndarray]]) -> Source:
        """The coarse or the fine solution. Both, and the points' cells, are noted in `seen`."""

        def source(x: Tensor, params: Tensor, layout: Layout) -> Tensor:
            if (key := (x.numpy().tobytes(), layout.key)) not in self._read:
                sites, t = self.fine.locate(x[0].numpy())
                jets = (
                    [s.at_sites(sites, t, a) for a in layout.plain]
                    for s in (self.coarse, self.fine)
                )
                coarse, fine = (torch.from_numpy(np.array(jet))[:, :, None] for jet in jets)
                self._read[key] = coarse, fine, sites.cells
            seen.append(self._read[key])
            return self._read[key][which]  # type: ignore[return-value]

        return source

    def _values(
        self,
        source: Source,
        columns: Sequence[int | Quantity],
        x: np.ndarray,
        known: Known | None = None,
        is_fine: bool = True,
    ) -> np.ndarray:
        """[N, columns]. The coarser solution has another rule, so that the error of a rough integral shows."""
        through = Through(source, self.fine, known)
        return self.fine.read(columns, x, self.case, True, SECOND if is_fine else FINE, through)

    def _reach(self, output: Quantity, x: np.ndarray, values: np.ndarray) -> float:
        """How far a change of the fields by their own spread moves an output."""

        def moved(at: Tensor, params: Tensor, layout: Layout) -> Tensor:
            wave = (1 + at @ torch.arange(3.0, 3 + at.shape[2], dtype=at.dtype)).sin()
            change = torch.from_numpy(self.spreads)[:, None, None] * wave
            return self._source(1, [])(at, params, layout) + change

        return float(np.sqrt(np.nanmean((self._values(moved, [output], x)[:, 0] - values) ** 2)))

    def _share_out_error(
        self, error: float, seen: list[tuple[Tensor, Tensor, np.ndarray]], trimmed: bool
    ) -> None:
        """Notes each cell's share of one column's error, from the gaps at the points that were read."""
        shares = np.zeros(len(self.mesh))
        for coarse, fine, cells in seen:
            gaps = np.nan_to_num((fine - coarse)[-1, :, 0].numpy() / self.spreads[:, None]) ** 2
            gaps = gaps.sum(0)
            if trimmed and len(gaps) > 1 / _SINGULAR:
                gaps = np.minimum(gaps, np.quantile(gaps, 1 - _SINGULAR))
            shares += np.bincount(np.maximum(cells, 0), gaps, len(shares))
        if shares.any():  # a force's error is not from any points
            self._errors_by_cell.append((error, shares / shares.sum()))

    def _steep_extremes(self, output: Quantity) -> dict[IntegralTerm, Quantity]:
        """Its extremes of a slope over a steady solid. Their errors arise in the few cells that could hold them."""
        applies = self.mesh.shape.dims == 3 and self.case.time is None
        return {
            term: quantity
            for term, quantity in output.integrals.items()
            if applies and term.integral.kind in EXTREMES and len(term.integral.axes) == 3
            if quantity.takes_derivatives and not quantity.integrals and term.integral.edge is None
        }

    def _shares_of_peak(self, term: IntegralTerm, quantity: Quantity) -> np.ndarray:
        """[C]: by the gaps at the vertices of the cells where either solution comes near its extreme."""
        corners, within = self.mesh.nodes(1).x, term.integral.within
        x = (corners + _INTO_CELL * (corners.mean(1, keepdims=True) - corners)).reshape(-1, 3)
        counts = (
            np.ones(len(x), bool)
            if within is None
            else self.case.evaluate([within.indicator], x)[0] > 0
        )
        sign, gaps = 1 if term.integral.kind == "maximum" else -1, np.zeros(len(x))
        if counts.any():
            both = [
                sign * s.read([quantity], x[counts], self.case)[:, 0]
                for s in (self.coarse, self.fine)
            ]
            gap, higher = np.nan_to_num(np.abs(both[1] - both[0])), np.fmax(*both)
            gaps[counts] = gap * (higher + gap >= np.nanmax(both, 1).min())
        shares = np.square(gaps).reshape(len(self.mesh), -1).max(1)
        return np.asarray(shares / (shares.sum() + 1e-300))

    def _scale(self, column: int | Quantity, x: np.ndarray, fine: np.ndarray, gap: float) -> Scale:
        """The scale, from a column's values at x, and how far the coarse solution's are from them."""
        values = fine[np.isfinite(fine)]
        size, unit = float(rms(values)), float(spread(values))
        if isinstance(column, int):
            floor = self.fine.floors[column]
            # A small variation on a large level counts, if it is well clear of the solver's own noise.
            if (variation := float(values.std())) > max(_CLEAR * gap, UNRESOLVABLE * size):
                unit = variation
            return Scale(max(unit, floor), unit == size, size < floor)
        reach = self._reach(column, x, fine)
        floor, is_noise = max(_FAINT * reach, 1e-150), size < _UNRESOLVED * gap
        if is_noise or size < floor:
            sizes = self._values(self._source(1, []), [column.size_of_terms], x)
            terms = max(float(np.sqrt(np.nanmean(sizes**2))), reach, 1e-140)
            if size < _NEARLY_FLAT * terms:
                # The unit is small, so that refining brings out an output that is only small.
                return Scale(_NEARLY_FLAT * terms if is_noise else floor, True, True, terms)
        # A flux that is the same everywhere varies by the solver's own error.
        unit = size if unit < min(_NOISE * gap, _NEARLY_FLAT * size) else unit
        return Scale(max(unit, floor), unit == size)

    def half_waves(self) -> np.ndarray:
        """How often the fields swing along each axis.

        For a sine, the mean slope is 2 sqrt(2) deviations for each half-wave.
        """
        sites, t = self.fine.locate(self.even[:512])
        slopes = np.array([self.fine.at_sites(sites, t, (a,)) for a in range(self.even.shape[1])])
        return np.nan_to_num(np.nanmean(np.abs(slopes), 2) / self.spreads / 8**0.5).max(1)

    def _measure(self, column: int | Quantity) -> tuple[float, Scale]:
        """A column's relative error, and what that is relative to."""
        is_output, errors = isinstance(column, Quantity), list[float]()
        scale = Scale()
        most = MOST_INTEGRALS if isinstance(column, Quantity) and column.integrals else None
        is_number = isinstance(column, Quantity) and not column.varies_along
        for x in (self.even[:most], self.asked[:: 1 + len(self.asked) // (most or _MOST_ASKED)]):
            if not len(x) or (is_number and errors and self.mesh.shape.dims == 3):
                continue
            seen: list[tuple[Tensor, Tensor, np.ndarray]] = []
            coarse, fine = (
                self._values(self._source(i, seen), [column], x, solution.integrals, bool(i))[:, 0]
                for i, solution in enumerate((self.coarse, self.fine))
            )
            if not (usable := np.isfinite(fine - coarse)).any():
                continue
            gaps = np.sort(np.abs(fine - coarse)[usable])
            if not errors:
                scale = self._scale(column, x, fine, float(rms(gaps)))
            else:
                kept = len(gaps) - int(_SINGULAR * len(gaps))
                # Points that crowd into a layer vary more than the domain as a whole does.
                swings = np.sort(np.abs(fine - np.nanmedian(fine))[usable])
                gaps = gaps[:kept]
                scale = scale._replace(unit=max(scale.unit, rms(swings[:kept]).item()))
            errors.append(float(rms(gaps)) / scale.unit)
            if isinstance(column, Quantity) and (peaks := self._steep_extremes(column)):
                self._peaks.append((errors[-1], peaks))
            else:
                self._share_out_error(errors[-1], seen, trimmed=is_output or len(errors) > 1)
        return max(errors, default=np.inf), scale

    def _gap(
        self, f: int, states: list[np.ndarray], axes: Axes = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """A field's relative difference [C, Q, times], or a derivative of it; and the points' weights [C, Q, 1]."""
        sites = self.mesh.interior(2 * self.fine.unknowns.degree)
        coarse, fine = (
            s.unknowns.shapes(f, sites, axes) @ u[s.unknowns.dofs(f, sites)]
            for s, u in zip((self.coarse, self.fine), states, strict=True)
        )
        return (fine - coarse) / self.spreads[f], sites.weights[..., None]

    def _in_cells(self, f: int, states: list[np.ndarray]) -> np.ndarray:
        """Each cell's share of a field's error, [C]."""
        mesh, form, (gap, weights) = self.mesh, self.fine.form, self._gap(f, states)
        gauges = [c for c in form.pde.conditions if c.kind == Kind.GAUGE and c.field == f]
        shift = (gap * weights).sum((0, 1)) / weights.sum() * bool(gauges)
        squares = (np.square(gap - shift) * weights).sum(1).mean(1)
        # In two or more dimensions an error at a singular point spreads, so small cells count
        # more. A pressure may be unbounded there, and they count less.
        power = 0 if mesh.shape.dims < 2 else 1 if f in form.multipliers else -1
        shares = squares * mesh.sides.max(1) ** power
        shares /= shares.sum() + 1e-300
        if power < 0 and form.time is None and (afar := _from_afar(gap - shift, weights)) > _SOME:
            # The error's energy shows where it comes from.
            sides = zip(form.space, self.case.proportions, strict=True)
            energy = sum(np.square(self._gap(f, states, (axis,))[0] / side) for axis, side in sides)
            energy = (energy * weights).sum((1, 2))
            shares += afar * (energy / (energy.sum() + 1e-300) - shares)
        for c in gauges:  # an error at its point shifts the whole field
            point = np.array([[dict(c.place.pins)[axis] for axis in form.space]])
            shifted = np.mean(shift**2) * weights.sum()
            shares[mesh.locate(point).cells] += shifted / (shifted + squares.sum() + 1e-300)
        return shares

    def _by_way(self, states: np.ndarray) -> np.ndarray:
        """[C, ways]: how a cell's error is shared among the ways of refining it."""
        mesh, unknowns = self.mesh, self.fine.unknowns
        nodal = (
            states[unknowns.of_field(f)][mesh.numbering(d)] / unit
            for f, (d, unit) in enumerate(zip(unknowns.degrees, self.spreads, strict=False))
        )
        roughness = 1e-300 + np.sum(list(map(mesh.roughness, unknowns.degrees, nodal)), 0)
        return roughness / roughness.sum(1, keepdims=True)

    def join(self, group: Sequence[int]) -> None:
        """Gives these columns, the entries of a vector, the error and the unit of the whole."""
        scales, units = list(self.scales), np.array([self.scales[i].unit for i in group])
        counts = np.array([not self.scales[i].is_zero for i in group])
        unit = float(np.linalg.norm(units[counts] if counts.any() else units))
        self.errors[group] = np.linalg.norm(self.errors[group] * units) / unit
        for i in group:
            scales[i] = scales[i]._replace(unit=unit)
        self.scales = tuple(scales)

    def error_of(self, column: int | Quantity) -> float:
        return float(self.errors[list(self._columns).index(column)])

    def is_only_rounding(self, tolerance: float) -> bool:
        """Whether all that misses the tolerance is the rounding of a high level, which a finer mesh makes worse."""
        along_line = self.fine.unknowns.size ** (1 / max(self.mesh.shape.dims, 1))
        noise = max(_LEVEL_ROUNDING[0], _LEVEL_ROUNDING[1] * along_line**2)
        return all(
            isinstance(column, int)
            and self._levels[column] > max(_HIGH_LEVEL, error / noise) * scale.unit
            for column, error, scale in zip(self._columns, self.errors, self.scales, strict=True)
            if error > tolerance
        )

    @cached_property
    def from_afar(self) -> float:
        """The share of the worst field's error that has spread from elsewhere, as from a singular point."""
        if self.mesh.shape.dims < 2 or self.case.time is not None:
            return 0.0
        states = [self._states(solution) for solution in (self.coarse, self.fine)]
        gap, weights = self._gap(worst := int(self._of_fields.argmax()), states)
        gauges = [c for c in self.case.pde.conditions if c.kind == Kind.GAUGE and c.field == worst]
        if any(0 < at < 1 for c in gauges for _, at in c.place.pins):
            # The error at one point shifts it all, and away from a corner that is no singularity.
            gap = gap - (gap * weights).sum((0, 1)) / weights.sum()
        return _from_afar(gap, weights)

    def underestimate(self) -> float:
        """The coarser solution's error, over its difference from the finer one.

        That is 1 where the solution is smooth. What spreads from a singular point falls only as the square
        of the degree, so the finer solution still has most of it.
        """
        left = (self.coarse.unknowns.degree / self.fine.unknowns.degree) ** 2
        return 1 + self.from_afar * left / (1 - left)

    def need(self, tolerance: float, enough: float, is_expensive: bool) -> np.ndarray:
        """Each cell's share of the error as `Mesh.refined` takes it.

        If the fields are within `enough`, it is that of the outputs that are not, such as a stress at a point.
        """
        states = [self._states(solution) for solution in (self.coarse, self.fine)]
        while self._peaks:
            error, peaks = self._peaks.pop()
            if error > max(tolerance, enough):
                self._errors_by_cell += [
                    (error, self._shares_of_peak(*peak)) for peak in peaks.items()
                ]
        left = [shares for error, shares in self._errors_by_cell if error > enough]
        if left and self._of_fields.max() <= enough:
            return (np.mean(left, 0) + 1e-300)[:, None] * self._by_way(states[1])
        total = sum(e**2 * self._in_cells(f, states) for f, e in enumerate(self._of_fields))
        total = total / (np.sum(total) + 1e-300)
        if failing := [shares for error, shares in self._errors_by_cell if error > tolerance]:
            # An expensive case spends no cells on places that an error has only spread to.
            total = total + np.mean(failing, 0) * (1 - self.from_afar * is_expensive)
        return (total + 1e-300)[:, None] * self._by_way(states[1])
