"""`Domain`: where a problem holds. Only this folder knows what kinds there are."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..meshes.curved import CurvedMesh
from ..ops import pointwise
from ..symbolic.calculus import gradient
from ..symbolic.graph import Expr, ordered
from ..symbolic.variables import axes_of, coordinate, parameter
from .regions import Region, Vertex

SLACK = 1e-4  # a user's point may be this far outside, in unit coordinates


class Points(NamedTuple):
    """Points in the domain, or on a boundary."""

    x: Tensor  # [B, N, D], in unit coordinates
    inside: Tensor  # [B, N]: False for a point that does not count


class Sample(NamedTuple):
    """Random points in the domain."""

    x: Tensor  # [B, N, D], in unit coordinates
    inside: Tensor | None  # as in `Points`; None if every point counts, whatever was drawn


class Box(NamedTuple):
    """The box around a domain, in the user's units."""

    low: Tensor  # [D]
    length: Tensor  # [D]


class Domain(ABC):
    """A part of a box, whose shape may move with the parameters.

    Points are unit coordinates [B, N, D], and parameters [B, P]. No result's shape depends on a value,
    so that a training step can be recorded and replayed.

    Args:
        bounds: each coordinate's range.
        parameters: how many there are.

    Attributes:
        boundaries: for each named boundary, a level function that is zero on it and positive inside.
            The faces of the box have no names.
        regions: the regions beyond those boundaries.
        vertices: where the named boundaries may turn.
        mesh, moving, moves: the mesh that gives its shape, if one does; and the parameters and the
            expressions that morph that.
    """

    boundaries: Mapping[str, Expr]
    regions: Mapping[str, Region]
    vertices: Sequence[Vertex]
    mesh: CurvedMesh | None = None
    moving: Sequence[int] = ()
    moves: Sequence[Expr] = ()

    def __init__(self, bounds: Mapping[str, tuple[float, float]], parameters: int) -> None:
        self.bounds = dict(bounds)
        self.names, self.dims = list(bounds), len(bounds)
        self.lengths = [high - low for low, high in bounds.values()]
        self.coordinates = [coordinate(axis) for axis in range(self.dims)]
        self.parameters = [parameter(i) for i in range(parameters)]
        self._programs: dict[object, pointwise.Program] = {}
        self._gradients: dict[Expr, list[Expr]] = {}

    @property
    def shaped_axes(self) -> list[int]:
        """Those along which it is not just the box."""
        return axes_of(*self.boundaries.values())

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

    def with_normals(self, expression: Expr) -> Expr:
        """An expression on the boundary, with any normal of a mesh's facets as a function of the point."""
        return expression

    def names_cells(self, region: Region) -> bool:
        """Whether a region is a set of a mesh's cells, and not a test of the coordinates."""
        return False

    @staticmethod
    def reads_cells(expression: Expr) -> bool:
        """Whether it has a function of a mesh's cells, which cannot be stored."""
        return any(node.op == "cellwise" for node in ordered([expression]))

    def place_of(self, axis: int, position: float) -> str:
        """A position from 0 to 1 along an axis, as the user would write it: "x=0.3"."""
        name, (low, high) = list(self.bounds.items())[axis]
        return f"{name}={low + position * (high - low):g}"

    @abstractmethod
    def contains(self, x: Tensor, params: Tensor) -> Tensor:
        """[B, N]: which points of the box are in the domain."""

    @abstractmethod
    def borders(self, x: Tensor, params: Tensor) -> Tensor:
        """As `contains`, for points that may be on a face, along which a boundary may run too."""

    @abstractmethod
    def beyond(self, x: Tensor, params: Tensor, slack: float = SLACK) -> dict[str, Tensor]:
        """For each named boundary, which points [B, N] are farther than `slack` outside it.

        A part has one entry, with no name.
        """

    @abstractmethod
    def sample(self, draw: Callable[[], Tensor], params: Tensor, tries: int = 4) -> Sample:
        """Points in the domain, from up to `tries` calls of `draw`, which gives points in the box."""

    def is_near(self, x: Tensor, params: Tensor, slack: float = SLACK) -> Tensor:
        """[B, N]: which points are in the domain, or within `slack` of it."""
        near = torch.ones_like(x[..., 0], dtype=torch.bool)
        for is_beyond in self.beyond(x, params, slack).values():
            near = near & ~is_beyond
        return near
