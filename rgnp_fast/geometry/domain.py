"""`Domain`: where a problem holds. Only this folder knows what kinds there are."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops import pointwise
from ..symbolic.calculus import gradient
from ..symbolic.graph import Expr, apply, ordered
from ..symbolic.switches import smooth_branches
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


class SurfaceMap(NamedTuple):
    """Flat triangles on which a field is drawn."""

    # From parameters [B, P] to points [B or 1, N, dims], in the user's units.
    points: Callable[[Tensor], Tensor]
    triangles: np.ndarray  # [T, 3]


class DrawnFaces(NamedTuple):
    """A part's faces, as small flat triangles. Those of a flat part are lines."""

    points: np.ndarray  # [N, dims], as the file has them
    corners: np.ndarray  # [T, dims]
    owners: np.ndarray  # [T]: the position of each one's face in `descriptions`
    descriptions: dict[str, str]  # by name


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
        moving, moves: the parameters and the expressions that morph it.
        has_distances: its whole boundary is where smooth functions are zero, so conditions can be built in.
        has_contacts: a field may jump between two of its cells.
        misfit: the relative difference of its volume from the true shape's. No refinement removes that.
        extent: words for its size, if that was not typed.
    """

    boundaries: Mapping[str, Expr]
    regions: Mapping[str, Region]
    vertices: Sequence[Vertex]
    moving: Sequence[int] = ()
    moves: Sequence[Expr] = ()
    has_distances, has_contacts, misfit, extent = True, False, 0.0, ""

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

    @property
    def pieces(self) -> int:
        """How many separate bodies it is known to have."""
        return 1

    @property
    def node_axes(self) -> list[int]:
        """Those along which its values are given at nodes of its own, and not on a grid."""
        return []

    def own_nodes(self, params: Tensor) -> Tensor:
        """Those nodes in the user's units, [B or 1, N, len(node_axes)]. Each has its own side of any contact."""
        return params.new_zeros(1, 0, 0)

    def own_nets(self, nodes: np.ndarray) -> np.ndarray | None:
        """The cells between one case's `own_nodes`, each with a positive volume; see `CurvedMesh.nets`."""
        return None

    def outer_nodes(self, params: Tensor) -> Tensor:
        """[N, 3]: those on the outside of a solid, in one case [P]."""
        return params.new_zeros(0, 3)

    def outside(self, params: Tensor) -> np.ndarray:
        """[T, 3, 3]: small flat triangles that draw the outside of a solid, in one case [P]."""
        return np.zeros((0, 3, 3))

    def middle(self, params: Tensor) -> list[float]:
        """A point through which planes show much of it, in one case [P]."""
        return [sum(ends) / 2 for ends in self.bounds.values()]

    def own_map(self, across: int) -> SurfaceMap | None:
        """Its outside, or all of it if it is flat, with about so many triangles along its longest side."""
        return None

    def drawn_faces(self) -> DrawnFaces | None:
        """Those that go by numbers, if it has any."""
        return None

    def description(self) -> list[str]:
        """Lines for `rgnp check`, on what was not typed."""
        return []

    def arrays(self) -> dict[str, np.ndarray]:
        """What a model folder must hold of it, beside the problem's text."""
        return {}

    def has_all_of(self, other: "Domain") -> bool:
        """Whether it has another's shape and names, beside what the problem's text gives."""
        return True

    def outline(self, region: Region) -> list[Expr]:
        """The level functions at which an integral over a region should cut its lines."""
        return smooth_branches(region.level)

    def tests_by_cell(self, expression: Expr, interfaces: Sequence[Expr]) -> list[Expr]:
        """Those that are the same all over a solution's cell, but for a sliver where that misses a curve."""
        return [apply("step", level) for level in interfaces]

    def box(self, device: torch.device | str = "cpu") -> Box:
        low, high = torch.tensor(list(self.bounds.values()), dtype=torch.float64, device=device).T
        return Box(low, high - low)

    def to_unit(self, x: Tensor) -> Tensor:
        low, length = self.box(x.device)
        return (x.double() - low) / length

    def from_unit(self, x: Tensor) -> Tensor:
        """From the first few unit coordinates, or from all."""
        low, length = (part[: x.shape[-1]] for part in self.box(x.device))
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
