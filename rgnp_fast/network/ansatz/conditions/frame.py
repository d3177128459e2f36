"""The coordinates in which B, D and the features are built: the unit ones, perhaps stretched."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ....geometry.boundary import Face
from ....symbolic.graph import Expr, apply
from ....symbolic.variables import coordinate


@dataclass(frozen=True)
class Layer:
    """The coordinate is logarithmic in the distance from `face`, down to `thickness`."""

    face: Face
    thickness: float  # in unit coordinates
    reason: str
    is_radius: bool = False  # the solution itself goes as the logarithm, as around a well


class Frame:
    """Coordinates that are logarithmic in each of some layers, and otherwise the unit ones."""

    def __init__(self, dims: int, layers: Sequence[Layer] = ()) -> None:
        self.dims, self.layers = dims, {layer.face: layer for layer in layers}
        self.stretched = sorted({face.axis for face in self.layers})

    def _rates(self, axis: int) -> tuple[float, float]:
        """One over the thickness at each end, or 0."""
        low, high = (self.layers.get(Face(axis, side)) for side in (0, 1))
        return 1 / low.thickness if low else 0.0, 1 / high.thickness if high else 0.0

    def coordinate(self, axis: int) -> Expr:
        """The stretched coordinate along an axis, from 0 to 1."""
        x = coordinate(axis)
        if axis not in self.stretched:
            return x
        a, b = self._rates(axis)
        rise = apply("log", 1 + a * x) - apply("log", 1 + b * (1 - x)) + math.log1p(b)
        return rise / (math.log1p(a) + math.log1p(b))

    def inverse(self, axis: int, s: Expr) -> Expr:
        """The unit coordinate at which `coordinate` is s."""
        if axis not in self.stretched:
            return s
        a, b = self._rates(axis)
        ratio = apply("exp", s * (math.log1p(a) + math.log1p(b)) - math.log1p(b))
        return (ratio * (1 + b) - 1) / (a + ratio * b)

    def slope_at(self, face: Face) -> float:
        """The derivative of `coordinate` on a face."""
        if face.axis not in self.stretched:
            return 1.0
        (a, b), x = self._rates(face.axis), face.side
        return (a / (1 + a * x) + b / (1 + b * (1 - x))) / (math.log1p(a) + math.log1p(b))

    def distance(self, face: Face) -> Expr:
        s = self.coordinate(face.axis)
        return 1 - s if face.side else s
