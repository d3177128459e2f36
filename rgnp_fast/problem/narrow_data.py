"""Where a problem's data are narrow in space or in time, so that no cell, step or panel passes over them.

Only a function such as exp, tanh or a quotient can turn a smooth argument into something narrow. Each
one in the equations and conditions is bounded by interval arithmetic on its own, so a faint pulse is
found beside a strong one.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ..symbolic.bisection import Bisection, Features
from ..symbolic.calculus import expand
from ..symbolic.graph import Expr, ordered, symbols
from ..symbolic.switches import JUMPS, KINKS, switches, visible
from ..symbolic.variables import FIELD, PARAMETER, axes_of, coordinate, depends_on
from .terms import INTEGRAL

# These operations make nothing narrow by themselves. The mesh follows the jumps and the kinks.
BROAD = ("number", "symbol", "add", "sub", "mul", "gate", "series", "cellwise", "atan2", "outline")
Search = Callable[[Bisection], Features | None]


def _moves(node: Expr, time: int | None) -> bool:
    """Whether it has a jump or a kink that travels, and so falls on no side of a cell."""
    return any(time in (axes := axes_of(switch)) and len(axes) > 1 for switch in switches(node))


def suspect_data(roots: Sequence[Expr], time: int | None) -> list[Expr]:
    """The functions of the coordinates, within these expressions, that could be narrow."""
    suspects = []
    for node in visible(map(expand, roots), ("outline", *JUMPS)):
        if node.op in (*BROAD, *JUMPS, *KINKS) and not (time is not None and _moves(node, time)):
            continue
        node = 1 / node.args[1] if node.op == "div" else node
        is_data = axes_of(node) and not depends_on(FIELD, node) and not depends_on(INTEGRAL, node)
        if is_data and not any(n.op in ("outline", "delta", "cellwise") for n in ordered([node])):
            suspects.append(node)
    return list(dict.fromkeys(suspects))


@lru_cache(256)
def _search(method: Search, root: Expr, given: tuple[tuple[Expr, float], ...]) -> Features | None:
    variables = [coordinate(axis) for axis in axes_of(root)]
    return method(Bisection(root, variables, dict(given).__getitem__))


def features_of(
    root: Expr, params: np.ndarray, dims: int, method: Search = Bisection.features
) -> Features:
    """What a search finds in one case, with a column for every coordinate. Raises `TooNarrow`.

    A point is NaN along those that `root` lacks.
    """
    given = tuple((s, params[s.value[1]]) for s in symbols([root]) if s.value[0] == PARAMETER)
    searched, axes = _search(method, root, given), axes_of(root)
    shape = len(searched.points) if searched else 0, dims
    features = Features(np.full(shape, np.nan), np.ones(shape))
    if searched:
        features.points[:, axes], features.lengths[:, axes] = searched
    return features
