"""Finds an output that is the extreme of something unbounded, such as the slope at a sharp inner corner.

Each finer mesh would give it a larger value, for ever. It is known by that growth, and by the way it falls
off with the distance from its peak: as a power or a logarithm, over every scale down to that of the cells.
A solid's cells are seldom small enough for that. There it is known by its growth beside a singular edge.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch

from ...errors import UnboundedError
from ...geometry.quadrature import FINE
from ...problem.integration import Fields
from ...problem.quantities import Quantity
from ...problem.terms import EXTREMES, IntegralTerm
from ..assembly.discrete import Discrete
from ..mesh.meshing import scattered
from .estimate import ErrorEstimate
from .wedges import Wedges, singular_wedges

_UNSETTLED = 0.01  # an output with a smaller error than this is converging
# From one mesh to the next, an unbounded peak grows by this factor and keeps this share of its error.
_GROWTH, _KEPT_ERROR = 1.02, 0.6
_MESHES = 2  # in a row, on which a peak must look unbounded
# The rings about a peak: their number, the ratio of their radii, the largest radius, and points on each.
_RINGS, _STEP, _FARTHEST, _DIRECTIONS = 4, 3.0, 0.1, 64
_POWERS = -0.05, 2.2  # the rise between rings must fall as a power of the distance in this range
_STEADY = 0.3  # the most that this power may change from ring to ring
# Beside a singular edge, one that is infinite gains the first factor with a degree, and has the second share of
# the greatest value.
_GAIN_OF_A_DEGREE, _LEAST_SHARE = 1.03, 0.3


class _Peak(NamedTuple):
    value: float
    x: np.ndarray  # [D]
    error: float  # of the output
    meshes: int = 0  # in a row, on which it has looked unbounded


def _is_a_power(quantity: Quantity, peak: _Peak, estimate: ErrorEstimate, fields: Fields) -> bool:
    """By the median over each ring, which a thin layer along a wall does not move."""
    case, dims = estimate.case, len(estimate.case.space)
    cell = estimate.mesh.locate(peak.x[None, case.space]).cells[0]
    size = np.linalg.norm(estimate.mesh.sides[cell] * case.proportions)
    radii = size * _STEP ** np.arange(_RINGS)
    if cell < 0 or radii[-1] > _FARTHEST:
        return False
    directions = scattered(dims, _DIRECTIONS) - 0.5
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True) / case.proportions
    x = np.tile(peak.x, (len(radii), _DIRECTIONS, 1))
    x[..., case.space] += radii[:, None, None] * directions
    at = x[..., case.space].reshape(len(radii), _DIRECTIONS, dims)
    is_in_domain = case.contains(at.reshape(-1, dims)).reshape(x.shape[:2]).all(0)
    inside = (np.abs(at - 0.5) < 0.5).all((0, 2)) & is_in_domain
    if not inside.any():
        return False
    values = quantity.at(fields, torch.from_numpy(x[:, inside].reshape(1, -1, x.shape[2])))
    rises = -np.diff(values.numpy().reshape(len(radii), -1), axis=0)
    rises = np.nanmedian(np.abs(rises), 1)
    powers = -np.diff(np.log(rises)) / np.log(_STEP)
    return bool(
        _POWERS[0] < powers.min() and powers.max() < _POWERS[1] and np.ptp(powers) < _STEADY
    )


def _beside_wedges(
    term: IntegralTerm,
    quantity: Quantity,
    estimate: ErrorEstimate,
    system: Discrete,
    wedges: Wedges,
) -> np.ndarray | None:
    """The point [D] beside these edges towards which an extreme grows, if it does."""
    case, integral = estimate.case, term.integral
    counts = np.ones(wedges.facets.shape, bool)
    if integral.edge is not None:
        counts = system.boundary.on[integral.edge][wedges.facets]
    x = np.ones((counts.sum(), case.pde.domain.dims))
    x[:, case.space] = wedges.x[counts]
    x, edges = np.r_[x, estimate.even], np.arange(len(x) + len(estimate.even)) < len(x)
    if integral.within is not None:
        is_within = case.evaluate([integral.within.indicator], x[:, case.space], 1.0)[0] > 0
        x, edges = x[is_within], edges[is_within]
    if not edges.any():
        return None
    sign = 1 if integral.kind == "maximum" else -1
    coarse, fine = (
        np.nan_to_num(sign * each.read([quantity], x, case)[:, 0])
        for each in (estimate.coarse, estimate.fine)
    )
    level = np.median(fine)
    before, after = (
        np.linalg.norm((each[edges] - level).clip(0) ** 2) ** 0.5 for each in (coarse, fine)
    )
    is_large = fine[edges].max() - level > _LEAST_SHARE * (fine.max() - level)
    return x[fine[edges].argmax()] if is_large and after > _GAIN_OF_A_DEGREE * before else None


class SingularPeaks:
    """Follows the extremes in some outputs from one mesh to the next.

    Args:
        looks_at_edges: of a solid. That need not be done again on a mesh that has been found to serve.
    """

    def __init__(
        self, outputs: Mapping[str, Quantity], tolerance: float, looks_at_edges: bool
    ) -> None:
        self._outputs, self._tolerance, self._looks_at_edges = outputs, tolerance, looks_at_edges
        self._before: dict[Quantity, _Peak] = {}

    def _by_growth(self, estimate: ErrorEstimate) -> Iterator[tuple[str, np.ndarray]]:
        case = estimate.case
        for name, output in self._outputs.items() if case.space else ():
            if not output.integrals or estimate.error_of(output) < max(self._tolerance, _UNSETTLED):
                continue
            params = torch.from_numpy(case.params)[None]
            anywhere = torch.from_numpy(estimate.even[None, :1])
            fields = Fields(estimate.fine.jet, params, FINE, estimate.fine.cells(case))
            for quantity, (value, x) in output.peaks(fields, anywhere):
                peak = _Peak(value.item(), x[0, 0].numpy(), estimate.error_of(output))
                before = self._before.get(quantity, peak)
                has_grown = abs(peak.value) > _GROWTH * abs(before.value)
                if (
                    has_grown
                    and peak.error > _KEPT_ERROR * before.error
                    and _is_a_power(quantity, peak, estimate, fields)
                ):
                    peak = peak._replace(meshes=before.meshes + 1)
                self._before[quantity] = peak
                if peak.meshes == _MESHES:
                    yield name, peak.x

    def _at_edges(self, estimate: ErrorEstimate) -> Iterator[tuple[str, np.ndarray]]:
        case, form = estimate.case, estimate.fine.form
        extremes = [
            (name, term, quantity)
            for name, output in self._outputs.items()
            for term, quantity in output.integrals.items()
            if term.integral.kind in EXTREMES and set(case.space) <= set(term.integral.axes)
            if quantity.takes_derivatives and not quantity.integrals
        ]
        if not extremes or len(case.space) < 3 or set(form.orders) != {2} or form.multipliers:
            return
        system = Discrete(form, case, estimate.mesh, 1, 1.0)
        for wedges in singular_wedges(system):
            for name, term, quantity in extremes:
                if (x := _beside_wedges(term, quantity, estimate, system, wedges)) is not None:
                    yield name, x

    def refuse_unbounded(self, estimate: ErrorEstimate) -> None:
        """Raises `UnboundedError` if some of them have no finite value."""
        case, reasons = estimate.case, dict[str, str]()
        found = [
            *(self._at_edges(estimate) if self._looks_at_edges else ()),
            *self._by_growth(estimate),
        ]
        for name, x in found:
            place = ", ".join(case.pde.domain.place_of(a, round(x[a], 3)) for a in case.space)
            reasons.setdefault(
                name,
                f"the output {name} is infinite: it grows without bound towards ({place}), where the "
                "solution is singular. Take its extreme over a region that keeps away from there, or "
                "a mean; or round the corner off",
            )
        if reasons:
            raise UnboundedError("; ".join(reasons.values()), reasons)
