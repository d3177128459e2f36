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
_GROWTH, _KEPT_ERROR = 1.02, 0.6  # from one mesh to the next: of its value, and of its error
_MESHES = 2  # in a row, that must show all of this
_DIRECTIONS, _FARTHEST, _STEP = (
    64,
    0.1,
    3.0,
)  # of rings about the peak; and the ratio of their radii
_RINGS = 4
_POWERS = -0.05, 2.2  # of the distance, by which the rise from one ring to the next may fall
_STEADY = 0.3  # by which that power may change from one pair of rings to the next


class _Peak(NamedTuple):
    value: float
    x: np.ndarray  # [D]
    error: float  # of the output
    meshes: int = 0  # in a row, on which it has looked unbounded


def _is_a_power(quantity: Quantity, peak: _Peak, found: ErrorEstimate, fields: Fields) -> bool:
    """By the median over each ring, which a thin layer along a wall does not move."""
    case, dims = found.case, len(found.case.space)
    cell = found.mesh.locate(peak.x[None, case.space]).cells[0]
    size = np.linalg.norm(found.mesh.sides[cell] * case.proportions)
    radii = size * _STEP ** np.arange(_RINGS)
    if cell < 0 or radii[-1] > _FARTHEST:
        return False
    directions = scattered(dims, _DIRECTIONS) - 0.5
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True) / case.proportions
    x = np.tile(peak.x, (len(radii), _DIRECTIONS, 1))
    x[..., case.space] += radii[:, None, None] * directions
    at = x[..., case.space].reshape(len(radii), _DIRECTIONS, dims)
    inside = (np.abs(at - 0.5) < 0.5).all((0, 2)) & case.contains(at.reshape(-1, dims)).reshape(
        x.shape[:2]
    ).all(0)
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

    def refuse_unbounded(self, found: ErrorEstimate) -> None:
        """Raises `UnboundedError` if one of them has no finite value."""
        case = found.case
        for name, output in self._outputs.items() if case.space else ():
            if not output.integrals or found.error_of(output) < max(self._tolerance, _UNSETTLED):
                continue
            params, anywhere = (
                torch.from_numpy(case.params)[None],
                torch.from_numpy(found.even[None, :1]),
            )
            fields = Fields(found.fine.jet, params, FINE, found.fine.cells(case))
            for quantity, (value, x) in output.peaks(fields, anywhere):
                peak = _Peak(value.item(), x[0, 0].numpy(), found.error_of(output))
                before = self._before.get(quantity, peak)
                has_grown = abs(peak.value) > _GROWTH * abs(before.value)
                if (
                    has_grown
                    and peak.error > _KEPT_ERROR * before.error
                    and _is_a_power(quantity, peak, found, fields)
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
