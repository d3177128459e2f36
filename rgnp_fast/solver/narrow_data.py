"""Where a problem's data are narrow in space or in time, so that no cell or step passes over them.

Only a function such as exp, tanh or a quotient can turn a smooth argument into something narrow. Each
one in the equations and conditions is bounded by interval arithmetic on its own, so a faint pulse is
found beside a strong one.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ..errors import SolverError
from ..problem.terms import INTEGRAL
from ..symbolic.bisection import Bisection, Features, TooNarrow
from ..symbolic.calculus import expand
from ..symbolic.graph import Expr, ordered, symbols
from ..symbolic.switches import JUMPS, KINKS, switches, visible
from ..symbolic.variables import FIELD, PARAMETER, axes_of, coordinate, depends_on
from .case import Case

# These operations make nothing narrow by themselves. The mesh follows the jumps and the kinks.
BROAD = ("number", "symbol", "add", "sub", "mul", "gate", "series", "cellwise", "atan2", "outline")
_CELL_LENGTHS = 3.0  # a cell or a step spans at most this many of a feature's lengths


def _moves(node: Expr, time: int | None) -> bool:
    """Whether it has a jump or a kink that travels, and so falls on no side of a cell."""
    return any(time in (axes := axes_of(switch)) and len(axes) > 1 for switch in switches(node))


def suspect_data(roots: Sequence[Expr], time: int | None) -> list[Expr]:
    """The functions of the coordinates, within these expressions, that could be narrow."""
    found = []
    for node in visible(map(expand, roots), ("outline", *JUMPS)):
        if node.op in (*BROAD, *JUMPS, *KINKS) and not (time is not None and _moves(node, time)):
            continue
        node = 1 / node.args[1] if node.op == "div" else node
        is_data = axes_of(node) and not depends_on(FIELD, node) and not depends_on(INTEGRAL, node)
        if is_data and not any(n.op in ("outline", "delta", "cellwise") for n in ordered([node])):
            found.append(node)
    return list(dict.fromkeys(found))


@lru_cache(256)
def _search(
    method: Callable[[Bisection], Features | None],
    root: Expr,
    given: tuple[tuple[Expr, float], ...],
) -> Features | None:
    variables = [coordinate(axis) for axis in axes_of(root)]
    return method(Bisection(root, variables, dict(given).__getitem__))


def _in_box(method: Callable[[Bisection], Features | None], root: Expr, case: Case) -> Features:
    """What a search finds, with a column for every coordinate.

    A point is NaN along those that `root` lacks.
    """
    given = tuple((s, case.params[s.value[1]]) for s in symbols([root]) if s.value[0] == PARAMETER)
    axes, domain = axes_of(root), case.pde.domain
    try:
        own = _search(method, root, given)
    except TooNarrow:
        names = " and ".join(domain.names[axis] for axis in axes)
        raise SolverError(
            f"the solver cannot follow the data, which have too narrow a feature in {names}. Widen it, "
            "or write it as a delta"
        ) from None
    shape = len(own.points) if own else 0, domain.dims
    found = Features(np.full(shape, np.nan), np.ones(shape))
    if own:
        found.points[:, axes], found.lengths[:, axes] = own
    return found


def _joined(parts: Sequence[Features], case: Case) -> Features:
    nothing = np.zeros((0, case.pde.domain.dims))
    return Features(*map(np.concatenate, zip((nothing, nothing), *parts, strict=True)))


def longest_cells(data: Sequence[Expr], case: Case) -> Features:
    """Points at which `suspect_data` are narrow, and how long a cell or a step may be there."""
    points, lengths = _joined([_in_box(Bisection.features, node, case) for node in data], case)
    is_short = _CELL_LENGTHS * lengths.min(1) < 0.5
    return Features(points[is_short], _CELL_LENGTHS * lengths[is_short])


def small_zeros(levels: Sequence[Expr], case: Case) -> Features:
    """The parts of these level sets that an even mesh would miss, such as a tiny inclusion."""
    smooth = [e for e in levels if not any(n.op in ("outline", "series") for n in ordered([e]))]
    return _joined([_in_box(Bisection.small_zeros, level, case) for level in smooth], case)
