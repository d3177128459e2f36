"""Finds an output that is the extreme of something unbounded, such as the slope at a sharp inner corner.

Each finer mesh would give it a larger value, for ever. It is known by that growth, and by the way it falls
off with the distance from its peak: as a power or a logarithm, over every scale down to that of the cells.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from ...errors import UnboundedError
from ...geometry.quadrature import FINE
from ...problem.integration import Fields
from ...problem.quantities import Quantity
from ..mesh.meshing import scattered
from .estimate import ErrorEstimate

_UNSETTLED = 0.01  # an output with a smaller error than this is converging
# From one mesh to the next, an unbounded peak grows by this factor and keeps this share of its error.
_GROWTH, _KEPT_ERROR = 1.02, 0.6
_MESHES = 2  # in a row, on which a peak must look unbounded
# The rings about a peak: their number, the ratio of their radii, the largest radius, and points on each.
_RINGS, _STEP, _FARTHEST, _DIRECTIONS = 4, 3.0, 0.1, 64
_POWERS = -0.05, 2.2  # the rise between rings must fall as a power of the distance in this range
_STEADY = 0.3  # the most that this power may change from ring to ring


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


class SingularPeaks:
    """Follows the extremes in some outputs from one mesh to the next."""

    def __init__(self, outputs: Mapping[str, Quantity], tolerance: float) -> None:
        self._outputs, self._tolerance = outputs, tolerance
        self._before: dict[Quantity, _Peak] = {}

    def refuse_unbounded(self, estimate: ErrorEstimate) -> None:
        """Raises `UnboundedError` if one of them has no finite value."""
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
                    domain = case.pde.domain
                    place = ", ".join(domain.place_of(a, round(peak.x[a], 3)) for a in case.space)
                    raise UnboundedError(
                        f"the output {name} is infinite: it grows without bound towards ({place}), "
                        "where the solution is singular. Take its extreme over a region that keeps "
                        "away from there, or a mean; or round the corner off"
                    )
