"""Moves uniform points to where the residual matters: into layers, and near singular points."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...geometry.domain import Domain
from ...ops import pointwise
from ...symbolic.graph import Expr, apply, substitute, symbol, total, where
from ...symbolic.variables import coordinate
from ..conditions.frame import Frame
from .enrichment import RANDOM

_STRETCHED_SHARE = 0.7  # along each stretched axis; the other points stay uniform
_FOCUSED_SHARE = 0.3  # near the singular points, all together
_PICK = symbol("random", 1)


def _uniform(dims: int) -> list[Expr]:
    return [RANDOM, _PICK, *(symbol("random", 2 + axis) for axis in range(dims))]


def placement(frame: Frame, foci: Sequence[list[Expr]]) -> list[Expr]:
    """Expressions that move a uniform point to where it matters; empty if uniform points will do."""
    if not frame.stretched and not foci:
        return []
    axes = [coordinate(axis) for axis in range(frame.dims)]
    base = [
        where(apply("step", _STRETCHED_SHARE - chance), frame.inverse(axis, x), x)
        for axis, (x, chance) in enumerate(zip(axes, _uniform(frame.dims)[2:], strict=True))
    ]
    turn = _PICK * (len(foci) / _FOCUSED_SHARE)
    chosen = [apply("step", i + 1 - turn) - apply("step", i - turn) for i in range(len(foci))]
    moved = [
        apply("gate", 1 - total(chosen), x)
        + total(
            apply("gate", picked, focus[axis]) for picked, focus in zip(chosen, foci, strict=True)
        )
        for axis, x in enumerate(axes)
    ]
    return substitute(moved, dict(zip(axes, base, strict=True)))


class Placement:
    """Applies the expressions of `placement` to random points."""

    def __init__(self, domain: Domain, roots: Sequence[Expr]) -> None:
        self._count = len(_uniform(domain.dims))
        inputs = [domain.coordinates, domain.parameters, _uniform(domain.dims)]
        self._program = pointwise.Program(inputs, list(roots)) if roots else None

    def __call__(self, x: Tensor, params: Tensor, generator: torch.Generator) -> Tensor:
        if self._program is None:
            return x
        shape = self._count, *x.shape[:2]
        chance = torch.rand(shape, generator=generator, dtype=x.dtype, device=x.device)
        moved = pointwise.run(self._program, x.permute(2, 0, 1), params.T[..., None], chance)
        moved = 1 - (1 - moved.permute(1, 2, 0).abs()).abs()  # mirrored back into the box
        return torch.where(moved > 0, moved, x).contiguous()
