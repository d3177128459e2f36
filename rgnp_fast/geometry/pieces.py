"""`Pieces`: a mesh's cells or facets, or parts of those, as curved simplices to integrate or search over."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .elements import lattice
from .meshes.cell_kinds import edges_of
from .meshes.curved import facets_of
from .refining import Survey

_INWARDS = 1e-9  # of the way to a cell's centre, so that a point has that cell's values
_FITTED_DEGREE = 3  # of the polynomial whose misfit shows a piece's error
_LOOKING_STEPS = 4  # along an edge, between the points that it is fitted to
_OF_MISFIT = 0.05  # the error of a piece's mean, over that misfit
_MOST_ADDED = {1: 2_000, 2: 30_000, 3: 16_000}  # pieces, by their dimension
_TOLERANCES = {1: 1e-9, 2: 1e-8, 3: 3e-7}  # of one piece, as a share of the whole integral
_HALVINGS = 24  # of a piece's size, at most


@cache
def _to_misfit(dims: int) -> np.ndarray:
    """From values at the points that a piece is looked at, to what a polynomial leaves of them."""
    powers = (lattice(dims, _FITTED_DEGREE) * _FITTED_DEGREE).round()
    terms = (lattice(dims, _LOOKING_STEPS)[:, None] ** powers).prod(2)
    return np.eye(len(terms)) - terms @ np.linalg.pinv(terms)


def _across(tangents: Tensor) -> Tensor:
    """The vector at right angles to dims - 1 tangents [..., dims - 1, dims], as long as their area."""
    a, b = tangents[..., 0, :].unbind(-1), tangents[..., -1, :].unbind(-1)
    if len(a) == 2:
        return torch.stack([a[1], -a[0]], -1)
    return torch.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)], -1)


class Mapped(NamedTuple):
    """Points in pieces."""

    x: Tensor  # [..., Q, dims]
    tangents: Tensor  # [..., Q, dims of a piece, dims]

    @property
    def is_on_facets(self) -> bool:
        return self.tangents.shape[-2] < self.tangents.shape[-1]

    def sizes(self, lengths: Tensor) -> Tensor:
        """[..., Q]: the volume or the area of a piece over that of the reference one, in a box with these sides."""
        if self.is_on_facets:
            return (_across(self.tangents) / lengths).norm(dim=-1) * lengths.prod()
        volumes = (_across(self.tangents[..., 1:, :]) * self.tangents[..., 0, :]).sum(-1)
        return volumes.abs() * lengths.prod()

    def normal(self) -> Tensor | None:
        """The outward one, in unit coordinates, if the pieces are facets."""
        if not self.is_on_facets:
            return None
        across = _across(self.tangents)
        return across / across.norm(dim=-1, keepdim=True)


def mapped(nets: Tensor, points: Tensor) -> Mapped:
    """Barycentric points [..., Q, k] in pieces with the control points [..., k, k, dims]."""
    rows = (points @ nets.flatten(-2)).unflatten(-1, nets.shape[-2:])
    return Mapped((rows * points[..., None]).sum(-2), 2 * (rows[..., 1:, :] - rows[..., :1, :]))


class Pieces(NamedTuple):
    """Simplices inside a mesh's cells. A facet's corners go round its outward normal."""

    cells: np.ndarray  # [S]
    corners: np.ndarray  # [S or 1, k, dims + 1]: barycentric, in those cells

    @classmethod
    def of_cells(cls, cells: np.ndarray, dims: int) -> "Pieces":
        return cls(cells, np.eye(dims + 1)[None])

    @classmethod
    def of_facets(cls, outer: np.ndarray, is_inside_out: np.ndarray, dims: int) -> "Pieces":
        """`outer` [F, 2] has each one's cell and the vertex opposite. `is_inside_out` is over all the cells."""
        (cells, opposite), swap = outer.T, np.r_[1, 0, 2:dims]
        corners = facets_of(dims)[opposite]
        is_swapped = (opposite % 2 == 1) != is_inside_out[cells]
        return cls(
            cells, np.eye(dims + 1)[np.where(is_swapped[:, None], corners[:, swap], corners)]
        )

    @property
    def dims(self) -> int:
        return self.corners.shape[1] - 1

    def nets(self, controls: Tensor, of_cells: Tensor) -> Tensor:
        """Their control points [B or 1, S, k, k, dims], from the mesh's [B or 1, points, dims] and its nets."""
        nets = controls[:, of_cells[torch.from_numpy(self.cells)].to(controls.device)]
        inner = nets.new_tensor(self.corners + _INWARDS * (1 / nets.shape[2] - self.corners))
        return inner[:, None] @ (inner @ nets.flatten(3)).unflatten(3, nets.shape[3:])

    def select(self, which: np.ndarray) -> "Pieces":
        corners = np.broadcast_to(self.corners, (len(self.cells), *self.corners.shape[1:]))
        return Pieces(self.cells[which], corners[which])

    def halved(self, vertices: np.ndarray) -> "Pieces":
        """Each cut through its longest edge, given where its vertices are [S, k, dims]."""
        every, edges = np.arange(len(self.cells)), edges_of(self.dims)
        lengths = np.linalg.norm(vertices[:, edges[:, 0]] - vertices[:, edges[:, 1]], axis=2)
        ends, halves = edges[lengths.argmax(1)].T, np.array([self.corners] * 2)
        for half, end in zip(halves, ends, strict=True):
            half[every, end] = self.corners[every, ends].mean(0)
        return Pieces(np.tile(self.cells, 2), np.concatenate(halves))


@torch.no_grad()
def refined(
    pieces: Pieces,
    nets_of: Callable[[Pieces], Tensor],
    survey: Callable[[Mapped], Survey],
    is_search: bool,
) -> Pieces:
    """The pieces of one case, cut where the integrand is rough. A search needs only that nothing is unseen."""
    dims, done, settled = pieces.dims, list[Pieces](), 0.0
    left = _MOST_ADDED[dims]
    for _ in range(_HALVINGS * dims):
        nets = nets_of(pieces)
        at = mapped(nets, nets.new_tensor(lattice(dims, _LOOKING_STEPS)))
        values, is_rough = (part[0].cpu().numpy() for part in survey(at))
        sizes = at.sizes(nets.new_ones(nets.shape[-1]))[0].mean(1).cpu().numpy()
        values = values.reshape(len(sizes), -1, at.x.shape[2])  # at each of a few times
        parts = sizes * np.abs(values).mean((1, 2))
        errors = (
            _OF_MISFIT * sizes * np.abs(values @ _to_misfit(dims)).max((1, 2)) * (not is_search)
        )
        is_cut = is_rough | (errors > _TOLERANCES[dims] * (settled + parts.sum()))
        if not is_cut.any() or is_cut.sum() > left:
            break
        done.append(pieces.select(~is_cut))
        left, settled = left - is_cut.sum(), settled + parts[~is_cut].sum()
        vertices = nets[0].diagonal(0, 1, 2).mT.cpu().numpy()
        pieces = pieces.select(is_cut).halved(vertices[is_cut])
    every = [*done, pieces.select(np.ones(len(pieces.cells), bool))]
    return Pieces(*map(np.concatenate, zip(*every, strict=True)))
