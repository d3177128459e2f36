"""Moves uniform points to where the residual matters: into layers, and near singular points."""

from collections.abc import Sequence

from ....forward.system import PICK, uniform_numbers
from ....symbolic.graph import Expr, apply, substitute, total, where
from ....symbolic.variables import coordinate
from ..conditions.frame import Frame

_STRETCHED_SHARE = 0.7  # along each stretched axis; the other points stay uniform
_FOCUSED_SHARE = 0.3  # near the singular points, all together


def placement(frame: Frame, foci: Sequence[list[Expr]]) -> list[Expr]:
    """Expressions that move a uniform point to where it matters; empty if uniform points will do."""
    if not frame.stretched and not foci:
        return []
    axes = [coordinate(axis) for axis in range(frame.dims)]
    base = [
        where(apply("step", _STRETCHED_SHARE - chance), frame.inverse(axis, x), x)
        for axis, (x, chance) in enumerate(zip(axes, uniform_numbers(frame.dims)[2:], strict=True))
    ]
    turn = PICK * (len(foci) / _FOCUSED_SHARE)
    chosen = [apply("step", i + 1 - turn) - apply("step", i - turn) for i in range(len(foci))]
    moved = [
        apply("gate", 1 - total(chosen), x)
        + total(
            apply("gate", picked, focus[axis]) for picked, focus in zip(chosen, foci, strict=True)
        )
        for axis, x in enumerate(axes)
    ]
    return substitute(moved, dict(zip(axes, base, strict=True)))
