"""A box, less the regions that are cut out of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import pointwise
from ..symbolic.calculus import gradient
from ..symbolic.graph import Expr
from ..symbolic.variables import coordinate, parameter
from .regions import Region

_REDRAWS = 3  # of a point that falls in a cut; after that it is masked instead
_SLACK = 1e-4  # a user's point may be this far inside a cut, in unit coordinates
_INWARDS = 1e-9


class Points(NamedTuple):
    x: Tensor  # [B, N, D], in unit coordinates
    inside: Tensor  # [B, N]: False for a point that does not count


class Box(NamedTuple):
    low: Tensor  # [D]
    length: Tensor  # [D]


class Domain:
    """Points are unit coordinates [B, N, D], and parameters [B, P]. No result's shape depends on a
    value, so that a training step can be recorded and replayed.

    Args:
        parameters: how many there are. A cut may move with them.

    Attributes:
        cuts: for each name, a level function that is negative inside that cut.
    """

    def __init__(
        self, bounds: Mapping[str, tuple[float, float]], cuts: Mapping[str, Region], parameters: int
    ) -> None:
        self.bounds, self.regions = dict(bounds), dict(cuts)
        self.cuts = {name: region.level for name, region in cuts.items()}
        self.vertices = [vertex for region in cuts.values() for vertex in region.vertices]
        self.names, self.dims = list(bounds), len(bounds)
        self.lengths = [high - low for low, high in bounds.values()]
        self.coordinates = [coordinate(axis) for axis in range(self.dims)]
        self.parameters = [parameter(i) for i in range(parameters)]
        self._programs: dict[object, pointwise.Program] = {}
        self._gradients: dict[Expr, list[Expr]] = {}

    def box(self, device: torch.device | str = "cpu") -> Box:
        low, high = torch.tensor(list(self.bounds.values()), dtype=torch.float64, device=device).T
        return Box(low, high - low)

    def to_unit(self, x: Tensor) -> Tensor:
        low, length = self.box(x.device)
        return (x.double() - low) / length

    def from_unit(self, x: Tensor) -> Tensor:
        low, length = self.box(x.device)
        return low + length * x

    def evaluate(
        self,
        roots: Sequence[Expr],
        x: Tensor,
        params: Tensor,
        dtype: torch.dtype = torch.float64,
        backend: str | None = None,
    ) -> Tensor:
        """Expressions in the coordinates and parameters, as [len(roots), B, N]."""
        key = (dtype, *roots)
        if key not in self._programs:
            inputs = [self.coordinates, self.parameters]
            self._programs[key] = pointwise.Program(inputs, list(roots), dtype)
        rows = x.permute(2, 0, 1), params.T[..., None]
        return pointwise.run(self._programs[key], *rows, backend=backend)

    def with_gradient(self, level: Expr, x: Tensor, params: Tensor) -> Tensor:
        """A level function, then its slope along each axis: [1 + D, B, N]."""
        if level not in self._gradients:
            self._gradients[level] = gradient(level, self.dims)
        return self.evaluate([level, *self._gradients[level]], x, params)

    def distance(self, level: Expr, x: Tensor, params: Tensor) -> Tensor:
        """The signed distance [B, N] from where a level function is zero, to first order."""
        jet = self.with_gradient(level, x, params)
        return jet[0] / jet[1:].norm(dim=0).clamp(min=1e-40)

    def contains(self, x: Tensor, params: Tensor) -> Tensor:
        """Which points of the box, [B, N], are outside every cut."""
        if not self.cuts:
            return torch.ones_like(x[..., 0], dtype=torch.bool)
        return (self.evaluate(list(self.cuts.values()), x, params) >= 0).all(0)

    def borders(self, x: Tensor, params: Tensor) -> Tensor:
        """As `contains`, for points that may be on a face, along which an outline may run too."""
        return self.contains(x.clamp(_INWARDS, 1 - _INWARDS) if self.cuts else x, params)

    def in_cuts(self, x: Tensor, params: Tensor, slack: float = _SLACK) -> Tensor:
        """Which points are deeper than `slack` in each cut: [cuts, B, N]."""
        found = [self.distance(level, x, params) < -slack for level in self.cuts.values()]
        return torch.stack(found) if found else x.new_zeros(0, *x.shape[:2], dtype=torch.bool)

    def sample(self, draw: Callable[[], Tensor], params: Tensor) -> Points:
        """Points from `draw`, drawn again where they fall in a cut."""
        x = draw()
        for _ in range(_REDRAWS if self.cuts else 0):
            x = torch.where(self.contains(x, params)[..., None], x, draw())
        return Points(x, self.contains(x, params))
