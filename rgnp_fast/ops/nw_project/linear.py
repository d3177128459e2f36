"""The projection in time proportional to points plus nodes, on any back end's three kernels.

A narrow Gaussian spreads the points onto an auxiliary grid, and a wide one carries that to the
lattice, axis by axis. Every weight is positive, so the ratio is right in voids too. See `plan.py` for
which Gaussians go that way, and `gaussians.py` for the Matern kernels.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..extension import workspace
from . import layout, plan
from .config import Config, lattice_and_mask
from .gaussians import Accuracy, Term
from .plan import Grid, Stencil

_SAMPLED = 255  # points, whose median is the typical value


class Points(NamedTuple):
    x: Tensor
    v: Tensor
    mask: Tensor | None


class Bell(NamedTuple):
    """(constant + quadratic r^2) exp(-r^2 / 2), where r is the distance in widths; 0 beyond `reach`."""

    width: float
    reach: float
    constant: float
    quadratic: float = 0.0


class Kernels(Protocol):
    """Axes are ascending and in float64. A grid's last one is a multiple of `ROW_PADDING`."""

    def spread(
        self, points: Points, stencil: Stencil, axes: list[np.ndarray], sums: Tensor
    ) -> None:
        """Fills `sums` [channels + 1, B, *nodes]."""

    def gather(
        self,
        points: Points,
        stencil: Stencil,
        axes: list[np.ndarray],
        grad: Tensor,
        grad_v: Tensor,
        grad_x: Tensor | None,
        of_width: bool,
    ) -> float | Tensor:
        """Adds to the gradients, given that of the sums. Returns that of the width's logarithm."""

    def blur(
        self,
        values: Tensor,
        source: np.ndarray,
        target: np.ndarray,
        bell: Bell,
        out: Tensor,
        adds: bool,
    ) -> None:
        """From [A, source, Z] into [A, target, Z]."""


def lanes_of(v: Tensor) -> int:
    """How many of its numbers fill 512 bits."""
    return 64 // v.element_size()


class Projection:
    """One call's inputs, and the plan for them.

    Sums and their gradients are kept as [C, 2, B, *nodes]: numerators, then denominators. There the
    axes are ascending, and the last is padded with copies of its end.
    """

    def __init__(self, kernels: Kernels, config: Config, inputs: Sequence[Tensor]) -> None:
        axes, mask = lattice_and_mask(inputs)
        v, x, self.lengthscale = (t.detach().contiguous() for t in inputs[:3])
        self.kernels, self.config = kernels, config
        self.points = Points(x, v, None if mask is None else mask.contiguous())
        given = [axis.detach().cpu().double().numpy() for axis in axes]
        self.orders = [
            None if (np.diff(a) >= 0).all() else np.argsort(a, kind="stable") for a in given
        ]
        self.shape, self.axes = [len(a) for a in given], [np.sort(a) for a in given]
        spare = layout.padded(self.shape[-1]) - self.shape[-1]
        self.axes[-1] = np.append(self.axes[-1], [self.axes[-1][-1]] * spare)
        self.spoilt: Tensor | None = None  # [B]: the cases with a point at NaN
        self.lengths = tuple(self.lengthscale.tolist())
        self.task = self._task()

    def _task(self) -> layout.Task | None:
        """None if the lattice or the lengthscales are beyond planning for."""
        x, v, mask = self.points
        used = x.flatten(0, 1) if mask is None or mask.all() else x[mask]
        ends = (
            torch.stack([torch.stack(column.aminmax()) for column in used.T])
            if len(used)
            else x.new_zeros(x.shape[2], 2)
        )
        if not ends.isfinite().all():
            self.spoilt = (x.isnan().any(-1) & (True if mask is None else mask)).any(1)
            used = used[used.isfinite().all(-1)]
            ends = torch.stack(used.aminmax(dim=0), 1) if len(used) else torch.zeros_like(ends)
        axes = tuple(
            layout.Axis(n, float(nodes[0]), float(nodes[-1]), low, high)
            for n, nodes, (low, high) in zip(self.shape, self.axes, ends.tolist(), strict=True)
        )
        furthest = max(axis.furthest for axis in axes)
        if not all(math.isfinite(axis.last - axis.first) for axis in axes) or not furthest:
            return None
        if not all(1e-30 < length < 1e30 for length in self.lengths):
            return None
        accuracy = Accuracy.of(v.dtype, v.shape[1], self.config.eps)
        return layout.Task(
            self.config.kernel, len(v), v.shape[1], v.shape[2], axes, accuracy, lanes_of(v)
        )

    def _empty(self, leading: Sequence[int], axes: Sequence[np.ndarray]) -> Tensor:
        v = self.points.v
        return workspace(v, [*leading, len(v), *map(len, axes)])

    def _take_off_centre(self) -> Tensor:
        """Takes a typical value [B, C, 1, ...] off v. The gradients are differences, and keep their digits."""
        _, v, mask = self.points
        some = slice(None, None, 1 + v.shape[1] // _SAMPLED)
        sample = v[:, some] if mask is None else v[:, some].where(mask[:, some, None], math.nan)
        centre = sample.nanmedian(1, keepdim=True).values.nan_to_num(0, 0, 0)
        self.points = self.points._replace(v=torch.sub(v, centre, out=workspace(v, v.shape)))
        return centre.view(len(v), -1, *[1] * len(self.shape))

    def _places(self, grids: list[Grid], kept: Tensor) -> list[Tensor | None]:
        """Where each grid's sums are kept for the backward pass. The coarsest have the first claim."""
        places: list[Tensor | None] = []
        free = kept[layout.ROW_PADDING :]
        for grid in reversed(grids):
            shape = len(grid.terms) + 1, len(self.points.v), *map(len, grid.axes)
            size = math.prod(shape)
            places.append(free[:size].view(shape) if size <= len(free) else None)
            free = free[size:]
        return places[::-1]

    def _spread(self, grid: Grid, sums: Tensor | None) -> Tensor:
        sums = self._empty([len(grid.terms) + 1], grid.axes) if sums is None else sums
        self.kernels.spread(self.points, grid.stencil, grid.axes, sums)
        return sums

    def _bells(self, grid: Grid, term: Term) -> tuple[Bell, Bell]:
        """The wide Gaussian along one axis, and its derivative by the logarithm of the term's width."""
        assert self.task is not None
        narrow = grid.stencil.width
        wide = math.sqrt(term.width**2 - narrow**2)
        height = grid.spacing * term.width / (math.sqrt(2 * math.pi) * narrow * wide)
        bell = Bell(wide, self.task.accuracy.reach * wide, height)
        stretch = (term.width / wide) ** 2
        return bell, bell._replace(constant=height * (1 - stretch), quadratic=height * stretch)

    def _blur(
        self,
        values: Tensor,
        d: int,
        source: np.ndarray,
        target: np.ndarray,
        bell: Bell,
        onto: Tensor | None = None,
    ) -> Tensor:
        """Along axis d of [2, B, *nodes]. The result is added to `onto`, if that is given."""
        shape = values.shape
        blurred = *shape[: d + 2], len(target), *shape[d + 3 :]
        out = workspace(values, blurred) if onto is None else onto
        lines = values.view(math.prod(shape[: d + 2]), len(source), -1)
        self.kernels.blur(lines, source, target, bell, out, onto is not None)
        return out

    def _as_given(self, sums: Tensor) -> Tensor:
        """[C, B, *nodes] of the padded and sorted lattice, as [B, C, *nodes] of the caller's."""
        sums = sums.transpose(0, 1)[..., : self.shape[-1]]
        for d, order in enumerate(self.orders):
            if order is not None:
                sums = sums.index_select(d + 2, torch.from_numpy(order.argsort()).to(sums.device))
        return sums

    def _lattice(self, result: Tensor) -> Tensor:
        """[B, nodes, C] as [B, C, *nodes]."""
        return result.mT.unflatten(2, self.shape)

    def forward(self, results: Sequence[Tensor]) -> None:
        assert self.task is not None
        near, grids = plan.plan_for(self.task, self.lengths)
        sums, centre = self._empty([len(self.lengthscale), 2], self.axes), self._take_off_centre()
        for stencil in near:
            self.kernels.spread(self.points, stencil, self.axes, sums[stencil.channels[0]])
        for c in set(range(len(sums))) - {stencil.channels[0] for stencil in near}:
            sums[c].zero_()
        for grid, place in zip(grids, self._places(grids, results[2]), strict=True):
            spread = self._spread(grid, place)
            for k, (c, terms) in enumerate(zip(grid.stencil.channels, grid.terms, strict=True)):
                pair = _pair(spread, k)
                for term in terms:
                    values, bell = pair, self._bells(grid, term)[0]
                    for d, ends in enumerate(zip(grid.axes, self.axes, strict=True)):
                        if d < len(self.axes) - 1:
                            values = self._blur(values, d, *ends, bell)
                        else:
                            bell = bell._replace(constant=bell.constant * term.weight)
                            self._blur(values, d, *ends, bell, sums[c])
        out, scale = map(self._lattice, results[:2])
        top, bottom = map(self._as_given, sums.unbind(1))
        torch.add(bottom, self.config.eps, out=scale).reciprocal_()
        torch.addcmul(top, centre, bottom, out=out).mul_(scale)
        if self.spoilt is not None:
            out[self.spoilt] = scale[self.spoilt] = math.nan

    def _gradient_of_sums(self, out: Tensor, scale: Tensor, grad: Tensor, centre: Tensor) -> Tensor:
        """[2, B, *nodes], from one channel's results and their gradient, [B, nodes]."""
        of_sums = self._empty([2], self.axes)
        of_sums[..., self.shape[-1] :] = 0
        top, bottom = of_sums[..., : self.shape[-1]]
        out, scale, grad = (t.unflatten(1, self.shape) for t in (out, scale, grad))
        for d, order in enumerate(self.orders):
            if order is not None:
                index = torch.from_numpy(order).to(out.device)
                out, scale, grad = (t.index_select(d + 1, index) for t in (out, scale, grad))
        torch.mul(grad, scale, out=top)
        torch.sub(centre, out, out=bottom).mul_(top)
        return of_sums

    def _pulled_back(
        self, grid: Grid, terms: list[Term], of_sums: Tensor, of_length: bool
    ) -> tuple[Tensor, Tensor | None]:
        """One channel's gradient on an auxiliary grid, and its derivative by the lengthscale's logarithm."""
        total = growth = None
        for term in terms:
            bell, slope = self._bells(grid, term)
            values, change = of_sums, None
            for d in reversed(range(len(self.axes))):
                along = d, self.axes[d], grid.axes[d]
                if of_length and term.growth is None:
                    change = None if change is None else self._blur(change, *along, bell)
                    growth = change = self._blur(values, *along, slope, change)
                if d:
                    values = self._blur(values, *along, bell)
            if of_length and term.growth is not None:
                weighted = bell._replace(constant=bell.constant * term.growth)
                growth = self._blur(values, *along, weighted, growth)
            total = self._blur(
                values, *along, bell._replace(constant=bell.constant * term.weight), total
            )
        assert total is not None
        return total, growth

    def backward(
        self, results: Sequence[Tensor], grad: Tensor, needs: Sequence[bool]
    ) -> list[Tensor | None]:
        """The gradients of v, x and the lengthscales."""
        assert self.task is not None
        (near, grids), (x, v, _) = plan.plan_for(self.task, self.lengths), self.points
        centre = self._take_off_centre()
        grad = grad if grad.stride(1) <= 1 else grad.mT.contiguous().mT

        def of_sums(c: int) -> Tensor:
            out, scale = results[0][..., c], results[1][..., c]
            return self._gradient_of_sums(out, scale, grad[..., c], centre[:, c])

        grad_v, grad_x = workspace(v, v.shape).zero_(), torch.zeros_like(x) if needs[1] else None
        of_log = v.new_zeros(v.shape[2], dtype=torch.float64)
        for stencil in near:
            c = stencil.channels[0]
            of_log[c] += self.kernels.gather(
                self.points, stencil, self.axes, of_sums(c), grad_v, grad_x, needs[2]
            )
        for grid, sums in zip(grids, self._places(grids, results[2]), strict=True):
            if needs[2] and sums is None:  # each column is then read before it is replaced
                sums = of_grid = self._spread(grid, None)
            else:
                of_grid = self._empty([len(grid.terms) + 1], grid.axes)
            of_ones = self._empty([], grid.axes).zero_()
            for k, (c, terms) in enumerate(zip(grid.stencil.channels, grid.terms, strict=True)):
                pulled, growth = self._pulled_back(grid, terms, of_sums(c), needs[2])
                if growth is not None and sums is not None:
                    of_log[c] += growth[0].mul_(sums[k]).addcmul_(growth[1], sums[-1]).sum()
                of_grid[k] = pulled[0]
                of_ones += pulled[1]
                del pulled, growth  # so that the next channel has their memory
            of_grid[-1] = of_ones
            self.kernels.gather(
                self.points, grid.stencil, grid.axes, of_grid, grad_v, grad_x, False
            )
        return [grad_v, grad_x, (of_log / self.lengthscale).to(v.dtype)]


def _pair(sums: Tensor, k: int) -> Tensor:
    """Column k and the last, side by side."""
    if k == len(sums) - 2:
        return sums[k:]
    return workspace(sums, (2, *sums.shape[1:])).copy_(sums[k :: len(sums) - 1 - k])
