"""`locate` in plain torch. It tries every cell, so its cost is points times cells."""

from typing import NamedTuple

import torch
from torch import Tensor

_PIECE = 1 << 21  # pairs of a point and a cell that are tried at once
_CANDIDATES = 8  # the straight cells that fit best, whose curved forms are tried
_STEPS = 6  # of Newton's method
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


def apply(x: Tensor, controls: Tensor, nets: Tensor) -> Found:
    corners = controls[:, nets.diagonal(0, 1, 2)]
    to_reference = torch.linalg.inv_ex(corners[:, :, 1:] - corners[:, :, :1]).inverse
    origins = (corners[:, :, :1] @ to_reference)[:, None, :, 0]
    cases = torch.arange(len(controls), device=x.device)[:, None, None, None, None]
    found = []
    for some in x.split(max(1, _PIECE // (len(x) * len(nets) or 1)), 1):
        straight = torch.einsum("bnd,bcde->bnce", some, to_reference) - origins
        cells = _barycentric(straight).amin(-1).topk(min(_CANDIDATES, len(nets))).indices
        net, free = controls[cases, nets[cells]], straight.take_along_dim(cells[..., None], 2)
        for _ in range(_STEPS):
            free = newton_step(net, free.clamp(-REACH, 1 + REACH), some[:, :, None]).nan_to_num(-1)
        best = _barycentric(free).amin(-1).argmax(2, keepdim=True)
        reference = free.take_along_dim(best[..., None], 2)[:, :, 0].clamp(-REACH, 1 + REACH)
        found.append((cells.take_along_dim(best, 2)[..., 0], reference))
    return Found(*(torch.cat(column, 1) for column in zip(*found, strict=True)))
