"""`locate` in plain torch. It tries every cell, so its cost is points times cells."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..dispatch import may_read_values

_PIECE = 1 << 21  # pairs of a point and a cell that are tried at once
_CANDIDATES = 8  # the straight cells that fit best, whose curved forms are tried
_STEPS = 6  # of Newton's method
_INSIDE = 1e-8  # how far outside a cell a point may be, and still be in it
_WIDE_REACH = 1e4  # on its way to a point of a thin, bent cell, Newton's method passes far outside
REACH = 0.3  # reference coordinates stay this near to their range


class Found(NamedTuple):
    """Where points are in a mesh."""

    cells: Tensor  # [B, N]
    reference: Tensor  # [B, N, dims]


def _barycentric(reference: Tensor) -> Tensor:
    return torch.cat([1 - reference.sum(-1, keepdim=True), reference], -1)


def mapped(net: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """The point [..., dims] of a cell, and its Jacobian, for control points [..., dims + 1, dims + 1, dims]."""
    weights = _barycentric(reference)[..., None]
    rows = (net * weights[..., None, :, :]).sum(-2)
    return (rows * weights).sum(-2), 2 * (rows[..., 1:, :] - rows[..., :1, :]).mT


def newton_step(net: Tensor, reference: Tensor, x: Tensor) -> Tensor:
    """Reference coordinates that map closer to x."""
    at, jacobian = mapped(net, reference)
    return reference + (torch.linalg.inv_ex(jacobian).inverse @ (x - at)[..., None])[..., 0]


def _best(
    x: Tensor, net: Tensor, free: Tensor, steps: int, reach: float = REACH
) -> tuple[Tensor, Tensor]:
    """Which of K cells [..., K] holds each point most nearly, and where, from first guesses `free` [..., K, dims]."""
    for _ in range(steps):
        free = newton_step(net, free.clamp(-reach, 1 + reach), x[..., None, :]).nan_to_num(-1)
    best = _barycentric(free).amin(-1).argmax(-1, keepdim=True)
    return best, free.take_along_dim(best[..., None], -2)[..., 0, :]


def _look_again(x: Tensor, controls: Tensor, nets: Tensor, located: Found) -> None:
    """A thin curved cell may be far from its straight form. So a point that is in none of those that were
    tried is tried in each cell whose box holds it."""
    every = controls[:, nets]
    low, high = every.amin((2, 3)) - _INSIDE, every.amax((2, 3)) + _INSIDE
    lost = (_barycentric(located.reference).amin(2) < -_INSIDE).nonzero()
    for cases, points in (some.T for some in lost.split(max(1, _PIECE // len(nets)))):
        at, shapes = x[cases, points], cases % len(controls)
        holds = ((at[:, None] >= low[shapes]) & (at[:, None] <= high[shapes])).all(2)
        if not len(at) or not (count := int(holds.sum(1).max())):
            continue
        cells = holds.float().topk(count).indices
        centres = at.new_full((*cells.shape, at.shape[1]), 1 / nets.shape[1])
        best, free = _best(at, every[shapes[:, None], cells], centres, 2 * _STEPS, _WIDE_REACH)
        moved = newton_step(every[shapes, cells.gather(1, best)[:, 0]], free, at) - free
        is_in = (_barycentric(free).amin(1) >= -_INSIDE) & (moved.norm(dim=1) < _INSIDE)
        located.cells[cases[is_in], points[is_in]] = cells.gather(1, best)[is_in, 0]
        located.reference[cases[is_in], points[is_in]] = free[is_in]


def apply(x: Tensor, controls: Tensor, nets: Tensor) -> Found:
    corners = controls[:, nets.diagonal(0, 1, 2)]
    to_reference = torch.linalg.inv_ex(corners[:, :, 1:] - corners[:, :, :1]).inverse
    origins = (corners[:, :, :1] @ to_reference)[:, None, :, 0]
    cases = torch.arange(len(controls), device=x.device)[:, None, None, None, None]
    parts = []
    for some in x.split(max(1, _PIECE // (len(x) * len(nets) or 1)), 1):
        straight = torch.einsum("bnd,bcde->bnce", some, to_reference) - origins
        cells = _barycentric(straight).amin(-1).topk(min(_CANDIDATES, len(nets))).indices
        first = straight.take_along_dim(cells[..., None], 2)
        best, free = _best(some, controls[cases, nets[cells]], first, _STEPS)
        parts.append((cells.take_along_dim(best, 2)[..., 0], free.clamp(-REACH, 1 + REACH)))
    located = Found(*(torch.cat(column, 1) for column in zip(*parts, strict=True)))
    if may_read_values(x, controls):
        _look_again(x, controls, nets, located)
    return located
