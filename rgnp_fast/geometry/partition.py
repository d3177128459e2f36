"""`Partition`: the cells on each of which a solution is one polynomial. Integrals and extremes follow them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops.locate import locate
from .domain import Domain
from .lines import resolved
from .meshes.cell_kinds import determinants
from .meshes.curved import facet_numbers, outer_facets
from .part import PartDomain

_TOWARDS_CENTRE = 0.05  # from a facet, so that a point is in the facet's own cell
Moved = Callable[[Tensor], Tensor]  # from parameters [B, P] to a mesh's positions [B, G]


class Steps(NamedTuple):
    """The intervals of time."""

    axis: int
    ends: Tensor  # [K]


class Partition:
    """Boxes between lines along each axis of space, and intervals of time.

    Args:
        space: the axes of the mesh.
        positions: [G], its lines one after another, in unit coordinates.
        counts: how many lines each axis has.
        moved: gives the positions, if they change with the parameters.

    Attributes:
        is_exact: its cells make up the domain itself, so that every integral can go through them.
    """

    is_exact = False

    def __init__(
        self,
        space: Sequence[int],
        positions: Tensor,
        counts: Sequence[int],
        steps: Steps | None = None,
        moved: Moved | None = None,
    ) -> None:
        self.space, self.steps, self.moved = list(space), steps, moved
        self._positions, self._counts = positions, list(counts)

    def positions(self, params: Tensor) -> Tensor:
        """[B or 1, G]"""
        return self.moved(params) if self.moved else self._positions[None].to(params.device)

    def _in_space(self, params: Tensor) -> Sequence[Tensor]:
        return self.positions(params).split(self._counts, 1) if self.space else ()

    def lines(self, params: Tensor) -> dict[int, Tensor]:
        """For each axis, [B or 1, K]: where an integral's panels should end."""
        lines = dict(zip(self.space, self._in_space(params), strict=True))
        if self.steps is not None:
            lines[self.steps.axis] = self.steps.ends[None].to(params.device)
        return lines

    def _centres(self, x: Tensor, params: Tensor) -> Tensor:
        columns = []
        for line, column in zip(self._in_space(params), x.unbind(2), strict=True):
            inner = line[:, 1:-1].contiguous().squeeze(0)
            index = torch.searchsorted(inner, column.contiguous(), right=True)
            columns.append(((line[:, 1:] + line[:, :-1]) / 2).take_along_dim(index, 1))
        return torch.stack(columns, 2)

    def centres(self, x: Tensor, params: Tensor) -> Tensor:
        """Points [B, N, D], each moved to the centre of its cell in space."""
        moved = self._centres(x[..., self.space].detach(), params.detach()).unbind(2)
        by_axis = dict(zip(self.space, moved, strict=True))
        return torch.stack([by_axis.get(axis, x[..., axis]) for axis in range(x.shape[2])], 2)


class Triangulation(Partition):
    """Curved triangles or tetrahedra. Its positions are the control points of `ops.locate`.

    Args:
        nets: [C, dims + 1, dims + 1], which of those each cell has.
        params: [1, P], a case. On a part, each cell's place in the part's own mesh is found there.

    Attributes:
        outer: on a part, each outer facet as a cell and its vertex opposite.
        parents, outer_parents: the part's own cell for each cell, and its own outer facet for each of those.
    """

    def __init__(
        self,
        domain: Domain,
        space: Sequence[int],
        positions: Tensor,
        nets: Tensor,
        params: Tensor,
        steps: Steps | None = None,
        moved: Moved | None = None,
    ) -> None:
        super().__init__(space, positions, (), steps, moved)
        self.nets, self.cells = nets.cpu(), nets.cpu().numpy().diagonal(0, 1, 2)
        controls = self.controls(params)[0].detach().cpu()
        corners = controls.numpy()[self.cells]
        self.is_inside_out = determinants(corners[:, 1:] - corners[:, :1]) < 0
        self.is_exact = isinstance(domain, PartDomain)
        if not isinstance(domain, PartDomain):
            self._on_lines = [self._spaced(controls[:, k].numpy()) for k in range(len(space))]
        elif len(nets) == len(domain.mesh.nets) and np.array_equal(
            self.nets.numpy(), domain.mesh.nets
        ):
            self.outer = domain.mesh.outer
            self.parents, self.outer_parents = np.arange(len(nets)), np.arange(len(self.outer))
        else:
            self._place_in(domain, controls[self.nets], params.cpu())

    def _spaced(self, at: np.ndarray) -> list[int]:
        """Vertices that are about as far apart along one axis as the smallest cells there are long."""
        corners = at[self.cells]
        line = resolved(np.array([0.0, 1.0]), corners.mean(1), 2 * np.ptp(corners, axis=1))
        vertices = np.unique(self.cells)
        vertices = vertices[at[vertices].argsort()]
        return vertices[
            np.unique(np.searchsorted(at[vertices], line[1:-1]).clip(max=len(vertices) - 1))
        ].tolist()

    def _place_in(self, domain: PartDomain, nets: Tensor, params: Tensor) -> None:
        mesh, corners = domain.mesh, nets.shape[1]
        self.outer = outer_facets(facet_numbers(self.cells))
        self.parents = domain.find(nets.mean((1, 2))[None], params).cells[0].numpy()
        on_facets = 1 - torch.eye(corners, dtype=nets.dtype)[self.outer[:, 1]]
        weights = (on_facets / (corners - 1)).lerp(nets.new_tensor(1 / corners), _TOWARDS_CENTRE)
        near = torch.einsum("fi,fj,fijd->fd", weights, weights, nets[self.outer[:, 0]])
        located, numbers = domain.find(near[None], params), np.full(mesh.cells.shape, -1)
        numbers[*mesh.outer.T] = np.arange(len(mesh.outer))
        cells = numbers[located.cells[0].numpy()]
        nearest = np.where(cells < 0, np.inf, located.weights[0].numpy()).argmin(1)
        self.outer_parents = cells[np.arange(len(cells)), nearest]

    def controls(self, params: Tensor) -> Tensor:
        """[B or 1, points, dims]"""
        return self.positions(params).unflatten(1, (-1, len(self.space)))

    def _in_space(self, params: Tensor) -> Sequence[Tensor]:
        if self.is_exact:  # a part is never integrated along lines in space
            return [params.new_zeros(1, 0)] * len(self.space)
        controls = self.controls(params)
        return [controls[:, nodes, k] for k, nodes in enumerate(self._on_lines)]

    def _centres(self, x: Tensor, params: Tensor) -> Tensor:
        controls, nets = self.controls(params), self.nets.to(x.device)
        cases = torch.arange(len(controls), device=x.device)[:, None, None, None]
        return controls[cases, nets[locate(x, controls, nets)[0]]].mean((2, 3))


def own_cells(domain: Domain, params: Tensor) -> Triangulation | None:
    """A part's own mesh, for fields that have none. `params` [1, P] is any case."""
    if not isinstance(domain, PartDomain):
        return None
    nets, controls = torch.from_numpy(domain.mesh.nets), domain.controls
    moved = (lambda some: controls(some).flatten(1)) if domain.moving else None
    return Triangulation(
        domain, domain.shaped_axes, controls(params).flatten(), nets, params, None, moved
    )
