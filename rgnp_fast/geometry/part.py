"""`PartDomain`: a domain that a mesh gives, which may be morphed by the parameters."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops.dispatch import is_plain, transforming
from ..ops.locate import locate
from ..ops.locate.reference import mapped
from ..symbolic import graph
from ..symbolic.calculus import length
from ..symbolic.graph import Expr
from ..symbolic.variables import PARAMETER, coordinate, parameter
from .boundary import Boundary, Edge, facet_normal
from .domain import SLACK, Domain, DrawnFaces, Points, Sample, SurfaceMap
from .meshes.curved import CurvedMesh
from .meshes.faces import listed_faces
from .meshes.jacobians import turned_outwards
from .meshes.measures import described, sizes_of
from .meshes.surface import flattened, patches, small_triangles
from .regions import Region

_ON = 1e-7  # a point this close to the part, in unit coordinates, is in it
_NUMBERS_AT_ONCE = 1 << 22  # in the nodes of the cases that are worked on together
# Of more points than this, the far ones are ruled out by bins, of which there are so many along an axis.
_MANY_POINTS, _BINS = 1 << 14, 96
# A node or a drawn point is moved this share of the way into its cell, so that it has that cell's value.
_INTO_CELL = 1e-6
# From parameters [B, P] to the nodes [B, N, dims], in the user's units.
Morph = Callable[[Tensor], Tensor]


class Found(NamedTuple):
    """Where points [B, N] are in a part."""

    cells: Tensor  # for a point outside, one that is near
    distances: Tensor  # from that cell, in unit coordinates
    weights: Tensor  # [B, N, dims + 1]: their barycentric coordinates in it

    def expanded(self, shape: tuple[int, int]) -> "Found":
        return Found(*(part.expand(*shape, *part.shape[2:]) for part in self))


def barycentric(uniform: Tensor) -> Tensor:
    """Even points [..., dims + 1] of a simplex, from even points [..., dims] of a cube."""
    ends = uniform.new_zeros(*uniform.shape[:-1], 1)
    return uniform.sort(-1).values.diff(prepend=ends, append=ends + 1)


def in_cells(nets: Tensor, weights: Tensor) -> Tensor:
    """The points with these barycentric coordinates [..., K], in cells with control points [..., K, K, dims]."""
    return ((nets * weights[..., None, :, None]).sum(-2) * weights[..., None]).sum(-2)


@dataclass(frozen=True)
class Surface(Edge):
    """Some of a part's outer facets. Those with the same facets are equal."""

    name: str = field(compare=False)
    mask: bytes = field(default=b"", repr=False)

    @property
    def facets(self) -> np.ndarray:
        """Which of the mesh's outer facets it has."""
        return np.frombuffer(self.mask, bool)

    def covers(self, other: Boundary) -> bool:
        return isinstance(other, Surface) and bool(self.facets[other.facets].all())

    def project(self, domain: Domain, x: Tensor, params: Tensor) -> Points:
        assert isinstance(domain, PartDomain)
        x = domain.onto(self.facets, x, params)
        return Points(x, torch.ones_like(x[..., 0], dtype=torch.bool))

    def normal(self, lengths: Sequence[float]) -> list[Expr]:
        axes = {s.value[1] for s in graph.symbols([self.level]) if s.value[0] != PARAMETER}
        slopes = [
            facet_normal(a) / size if a in axes else graph.ZERO for a, size in enumerate(lengths)
        ]
        return [slope / length(slopes) for slope in slopes]


class CellFunction:
    """A function that has one value in each cell, as an operation of the expression graph.

    Its operands are the coordinates of space, and then the parameters that move the part.
    """

    def __init__(self, domain: "PartDomain", name: str, values: np.ndarray) -> None:
        self.domain, self.name, self.values = domain, name, torch.from_numpy(values.astype(float))

    def of_rows(self, rows: Tensor) -> Tensor:
        """[B, N], for operands [K, B, N]."""
        domain, rows = self.domain, rows.detach()
        params = rows.new_zeros(rows.shape[1], len(domain.parameters))
        params[:, domain.moving] = rows[domain.mesh.dims :, :, 0].T
        return self._at(domain.find(rows[: domain.mesh.dims].permute(1, 2, 0), params), params)

    def _at(self, located: Found, params: Tensor) -> Tensor:
        return self.values.to(params.device)[located.cells]

    def __call__(self, *operands: Any) -> np.ndarray:
        rows = np.array(np.broadcast_arrays(*operands), float)
        differ = any(np.ndim(value) for value in operands[self.domain.mesh.dims :])
        cases = rows.reshape(len(rows), rows.shape[1] if differ else 1, -1)
        return self.of_rows(torch.from_numpy(cases)).numpy().reshape(rows.shape[1:])


class NormalFunction(CellFunction):
    """One component of the outward normal, in unit coordinates, of the facet that a point is on."""

    def __init__(self, domain: "PartDomain", axis: int) -> None:
        super().__init__(domain, f"normal {axis}", np.zeros(0))
        self.axis = axis

    def _at(self, located: Found, params: Tensor) -> Tensor:
        controls = self.domain.controls(params)
        cases = torch.arange(len(controls), device=params.device)[:, None, None, None]
        net = controls[
            cases, torch.from_numpy(self.domain.mesh.nets).to(params.device)[located.cells]
        ]
        slopes = torch.linalg.inv_ex(mapped(net, located.weights[..., 1:])[1]).inverse
        outward = torch.cat([slopes.sum(2, keepdim=True), -slopes], 2)
        normal = outward.take_along_dim(located.weights.argmin(2)[..., None, None], 2)[:, :, 0]
        return normal[..., self.axis] / normal.norm(dim=2)


class PartDomain(Domain):
    """The mesh's coordinates come first, and any time after them. The box holds the part for all of the prior.

    Args:
        morph, moving: what moves the nodes, if anything does; and the numbers of the parameters in it.
    """

    has_distances = False

    def __init__(
        self,
        bounds: Mapping[str, tuple[float, float]],
        parameters: int,
        mesh: CurvedMesh,
        morph: Morph | None = None,
        moving: Sequence[int] = (),
    ) -> None:
        super().__init__(bounds, parameters)
        self.mesh, self._morph, self.moving = mesh, morph, list(moving)
        self.boundaries, self.regions, self.vertices = {}, {}, []
        self.has_contacts, self.misfit, self.extent = bool(mesh.contacts), mesh.misfit, mesh.extent
        self.cells_of: dict[Expr, np.ndarray] = {}  # for the indicator of each of `region`'s
        self._level = self._function("the part", np.ones(len(mesh.nets)))
        self._nets, self._ends = torch.from_numpy(mesh.nets), torch.from_numpy(mesh.ends)
        self._last: tuple[Tensor, Tensor, Found] | None = None

    @property
    def shaped_axes(self) -> list[int]:
        return list(range(self.mesh.dims))

    @property
    def _operands(self) -> list[Expr]:
        return [*map(coordinate, self.shaped_axes), *map(parameter, self.moving)]

    def _function(self, name: str, values: np.ndarray) -> Expr:
        return graph.cellwise(CellFunction(self, name, values), self._operands)

    @cached_property
    def _normals(self) -> dict[Expr, Expr | float]:
        return {
            facet_normal(a): graph.cellwise(NormalFunction(self, a), self._operands)
            for a in self.shaped_axes
        }

    def with_normals(self, expression: Expr) -> Expr:
        return graph.substitute([expression], self._normals)[0]

    def region(self, name: str, cells: np.ndarray) -> Region:
        """A test that holds in these cells."""
        indicator = self._function(name, cells)
        self.cells_of[indicator] = cells
        return Region(0.5 - indicator, indicator)

    def names_cells(self, region: Region) -> bool:
        return region.indicator in self.cells_of

    def surface(self, name: str, facets: np.ndarray) -> Surface:
        return Surface(name, self._level, facets.tobytes())

    def named_regions(self) -> dict[str, Region]:
        return {name: self.region(name, cells) for name, cells in self.mesh.regions.items()}

    def named_surfaces(self) -> dict[str, Edge]:
        return {name: self.surface(name, facets) for name, facets in self.mesh.boundaries.items()}

    @property
    def pieces(self) -> int:
        return self.mesh.pieces

    @property
    def node_axes(self) -> list[int]:
        return self.shaped_axes

    def own_nodes(self, params: Tensor) -> Tensor:
        nodes, mesh = self.nodes(params), self.mesh
        if mesh.contacts:
            owners = np.zeros(len(mesh.nodes), int)
            owners[mesh.nets] = np.arange(len(mesh.nets))[:, None, None]
            centres = nodes[:, torch.from_numpy(mesh.cells[owners]).long()].mean(2)
            nodes = nodes + _INTO_CELL * (centres - nodes)
        return self.from_unit(nodes)

    def own_nets(self, nodes: np.ndarray) -> np.ndarray | None:
        return (
            turned_outwards(nodes, self.mesh.nets) if len(nodes) == len(self.mesh.nodes) else None
        )

    def outer_nodes(self, params: Tensor) -> Tensor:
        if self.mesh.dims < 3:
            return super().outer_nodes(params)
        return self.own_nodes(params[None])[0, np.unique(self.mesh.facet_nets[self.mesh.is_open])]

    def outside(self, params: Tensor) -> np.ndarray:
        if self.mesh.dims < 3:
            return super().outside(params)
        return small_triangles(self.mesh, self.from_unit(self.nodes(params[None])[0]).numpy())[0]

    def middle(self, params: Tensor) -> list[float]:
        """The middle of its box may be outside it. Two digits of its extent suit a title."""
        medians = np.median(self.own_nodes(params[None])[0].numpy(), 0).tolist()
        digits = (1 - int(np.floor(np.log10(size))) for size in self.lengths)
        return [*map(round, medians, digits), *super().middle(params)[len(medians) :]]

    def own_map(self, across: int) -> SurfaceMap:
        mesh = self.mesh
        nets = mesh.facet_nets if mesh.dims == 3 else mesh.nets
        owners, weights, triangles = patches(mesh.nodes, nets, across * (5 - mesh.dims) // 2)
        controls = torch.from_numpy(nets[owners]).flatten(1)
        shares = torch.from_numpy(weights + _INTO_CELL * (1 / 3 - weights))
        pairs = (shares[:, :, None] * shares[:, None]).view(-1, 1, 9)
        return SurfaceMap(
            lambda params: self.from_unit((pairs @ self.controls(params)[:, controls])[:, :, 0]),
            triangles,
        )

    def drawn_faces(self) -> DrawnFaces:
        mesh, owners = self.mesh, np.full(len(self.mesh.outer), -1)
        faces = listed_faces(mesh, sizes_of(mesh)[1])
        for position, face in enumerate(faces):
            owners[face.facets] = position
        nets, owners = mesh.facet_nets[owners >= 0], owners[owners >= 0]
        descriptions = {face.name: face.description for face in faces}
        if mesh.dims == 2:
            halves = nets.reshape(-1, 2)
            return DrawnFaces(mesh.nodes, halves, owners.repeat(2), descriptions)
        points, triangles, facets = flattened(mesh, mesh.nodes, nets)
        return DrawnFaces(points, triangles, owners[facets], descriptions)

    def description(self) -> list[str]:
        return list(described(self.mesh))

    def arrays(self) -> dict[str, np.ndarray]:
        return self.mesh.arrays()

    def has_all_of(self, other: Domain) -> bool:
        return isinstance(other, PartDomain) and self.mesh.has_all_of(other.mesh)

    def outline(self, region: Region) -> list[Expr]:
        return []

    def tests_by_cell(self, expression: Expr, interfaces: Sequence[Expr]) -> list[Expr]:
        return [node for node in graph.ordered([expression]) if node.op == "cellwise"]

    def nodes(self, params: Tensor) -> Tensor:
        """The mesh's nodes [B or 1, N, dims], in unit coordinates."""
        low, size = (part[: self.mesh.dims] for part in self.box(params.device))
        if self._morph is None:
            return (torch.from_numpy(self.mesh.nodes).to(params.device)[None] - low) / size
        return (self._morph(params) - low) / size

    @cached_property
    def _fixed_controls(self) -> Tensor:
        with torch.inference_mode(False):
            return self._controls(torch.zeros(1, len(self.parameters), dtype=torch.float64))

    def _controls(self, params: Tensor) -> Tensor:
        nodes, ends = self.nodes(params), self._ends.to(params.device)
        return 2 * nodes - (nodes[:, ends[:, 0]] + nodes[:, ends[:, 1]]) / 2

    def controls(self, params: Tensor) -> Tensor:
        """The same, as the control points of `ops.locate`."""
        return self._controls(params) if self.moving else self._fixed_controls.to(params.device)

    def _in_pieces(self, x: Tensor, params: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Some of the cases' points, with their control points."""
        most = max(1, _NUMBERS_AT_ONCE // self.mesh.nodes.size) if self.moving else max(len(x), 1)
        for some, cases in zip(x.split(most), params.expand(len(x), -1).split(most), strict=True):
            yield some, self.controls(cases)

    def find(self, x: Tensor, params: Tensor) -> Found:
        x, params = x.detach()[..., : self.mesh.dims], params.detach()
        shape, moving = (max(len(x), len(params)), x.shape[1]), params[:, self.moving]
        x = x[:1] if x.stride(0) == 0 and not self.moving else x.expand(*shape, -1)
        may_keep = is_plain(x, params) and not torch.is_inference_mode_enabled()
        if may_keep and self._last and self._last[0].equal(x) and self._last[1].equal(moving):
            return self._last[2].expanded(shape)
        nets, parts = self._nets.to(x.device), []
        for some, controls in self._in_pieces(x, params[: len(x)]):
            cells, reference = locate(some, controls, nets)
            weights = torch.cat([1 - reference.sum(2, keepdim=True), reference], 2)
            cases = torch.arange(len(controls), device=x.device)[:, None].expand_as(cells)
            distances, is_out = some.new_zeros(cells.shape), weights.amin(2) < 0
            rows = ... if transforming() else is_out  # there, no shape may depend on a value
            held = weights[rows].clamp(min=0)
            net = controls[cases[rows][..., None, None], nets[cells[rows]]]
            nearest = in_cells(net, held / held.sum(-1, keepdim=True))
            distances[rows] = (nearest - some[rows]).norm(dim=-1) * is_out[rows]
            parts.append((cells.long(), distances, weights))
        located = Found(*map(torch.cat, zip(*parts, strict=True)))
        if may_keep:  # each region, and then the test of being inside, asks for the same points
            self._last = x.clone(), moving, located
        return located.expanded(shape)

    def contains(self, x: Tensor, params: Tensor) -> Tensor:
        return self.find(x, params).distances <= _ON

    def borders(self, x: Tensor, params: Tensor) -> Tensor:
        return self.contains(x, params)

    def beyond(self, x: Tensor, params: Tensor, slack: float = SLACK) -> dict[str, Tensor]:
        if x.shape[1] < _MANY_POINTS or len(x) > 1 or len(params) > 1 or not is_plain(x, params):
            return {"": self.find(x, params).distances > slack}
        # The nearest cell of a far point is slow to find, and a measured volume has mostly those.
        is_far = ~self._may_be_near(x[0, :, : self.mesh.dims], params, slack)
        is_near = ~is_far
        is_far[is_near] = self.find(x[:, is_near], params).distances[0] > slack
        return {"": is_far[None]}

    def _may_be_near(self, x: Tensor, params: Tensor, slack: float) -> Tensor:
        """Which points [N, dims] are in a bin that the box around some cell reaches into."""
        dims, nets = self.mesh.dims, self.controls(params)[0, self._nets].flatten(1, 2)

        def bins(at: Tensor) -> Tensor:
            return (at.nan_to_num() * _BINS).clamp(0, _BINS - 1).long()

        ends = torch.stack([bins(nets.amin(1) - slack), bins(nets.amax(1) + slack) + 1])
        counts = torch.zeros([_BINS + 1] * dims, dtype=torch.long)
        for corner in itertools.product((0, 1), repeat=dims):
            at = tuple(ends[end, :, axis] for axis, end in enumerate(corner))
            counts.index_put_(at, torch.tensor((-1) ** sum(corner)), accumulate=True)
        for axis in range(dims):
            counts = counts.cumsum(axis)
        return (counts[bins(x).unbind(1)] > 0) | x.isnan().any(1)

    def _sizes(self, corners: np.ndarray) -> Tensor:
        """The volumes or areas of straight simplices [K, vertices], up to a factor."""
        sides = self.mesh.nodes[corners[:, 1:]] - self.mesh.nodes[corners[:, :1]]
        return torch.from_numpy(np.linalg.det(sides @ sides.swapaxes(1, 2)).clip(0) ** 0.5)

    @cached_property
    def _volumes(self) -> Tensor:
        return self._sizes(self.mesh.cells)

    def _placed(self, x: Tensor, params: Tensor, nets: Tensor, sizes: Tensor) -> Tensor:
        """Even points of the box, as points of these simplices. They are even before any morph."""
        ends = torch.nn.functional.pad(sizes.cumsum(0) / sizes.sum(), (1, 0)).to(x.device)
        chosen = torch.searchsorted(ends[1:-1], x[..., 0].contiguous())
        first = ((x[..., 0] - ends[chosen]) / ends.diff()[chosen]).clamp(0, 1)
        weights = barycentric(torch.cat([first[..., None], x[..., 1 : nets.shape[1] - 1]], 2))
        drawn, parts = torch.cat([chosen[..., None], weights], 2), []
        for some, controls in self._in_pieces(drawn, params):
            cases = torch.arange(len(controls), device=x.device)[:, None, None, None]
            parts.append(
                in_cells(controls[cases, nets.to(x.device)[some[..., 0].long()]], some[..., 1:])
            )
        return torch.cat([torch.cat(parts), x[..., self.mesh.dims :]], 2)

    def sample(self, draw: Callable[[], Tensor], params: Tensor, tries: int = 4) -> Sample:
        return Sample(self._placed(draw(), params, self._nets, self._volumes), None)

    def onto(self, facets: np.ndarray, x: Tensor, params: Tensor) -> Tensor:
        """Points of the box, as points on these outer facets."""
        nets = self.mesh.facet_nets[facets]
        return self._placed(x, params, torch.from_numpy(nets), self._sizes(nets.diagonal(0, 1, 2)))

    def in_plane(self, axis: int, position: float, params: Tensor) -> np.ndarray:
        """Which outer facets have this unit coordinate, in all of these cases."""
        is_on = ((self.nodes(params)[..., axis] - position).abs() < 10 * _ON).all(0).numpy()
        return is_on[self.mesh.facet_nets].all((1, 2)) & self.mesh.is_open

    def outer_places(self, stated: Sequence[Boundary]) -> list[Boundary]:
        masks = [place.facets for place in stated if isinstance(place, Surface)]
        kinds = np.array([self.mesh.is_open, *masks]).T
        groups = np.unique(kinds, axis=0, return_inverse=True)[1]
        return [
            self.surface(self.name_for(groups == g), groups == g)
            for g in np.unique(groups[self.mesh.is_open])
        ]

    def name_for(self, facets: np.ndarray) -> str:
        """Words for some outer facets."""
        within = [name for name, mask in self.mesh.boundaries.items() if mask[facets].all()]
        return min(
            within, key=lambda n: self.mesh.boundaries[n].sum(), default=f"{facets.sum():,} facets"
        )
