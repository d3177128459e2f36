"""Newton's method for the nearest point at which a level function is zero."""

from collections.abc import Sequence
from functools import lru_cache

from ..symbolic.calculus import along
from ..symbolic.graph import Expr, apply, substitute, total
from ..symbolic.variables import coordinate


@lru_cache(256)
def newton_step(level: Expr, axes: tuple[int, ...], offset: float = 0.0) -> list[Expr]:
    """A point's coordinates along `axes` after one step, as expressions.

    Args:
        offset: the signed distance from the level set that is aimed for.
    """
    slopes = [along([level], axis)[0] for axis in axes]
    size = apply("sqrt", total(slope * slope for slope in slopes) + 1e-200)
    normal, distance = [slope / size for slope in slopes], level / size - offset
    return [coordinate(axis) - distance * part for axis, part in zip(axes, normal, strict=True)]


def nearest_on(level: Expr, dims: int, start: Sequence[Expr] | None = None) -> list[Expr]:
    """Expressions for about the nearest point on a level set, by two steps from `start`."""
    axes = [coordinate(axis) for axis in range(dims)]
    step, point = newton_step(level, tuple(range(dims))), start or axes
    for _ in range(2):
        point = substitute(step, dict(zip(axes, point, strict=True)))
    return list(point)
