"""How a term of the weak form depends on the unknowns."""

from functools import lru_cache

from ...problem.terms import INTEGRAL
from ...symbolic.calculus import partial
from ...symbolic.graph import ZERO, Expr, substitute, symbols
from ...symbolic.switches import switches
from ...symbolic.variables import FIELD, coordinate
from .weak_form import IMPULSE

MULTIPLIER = "multiplier"  # the kind of symbol that stands for a gauge's multiplier
_UNKNOWN = FIELD, INTEGRAL, MULTIPLIER


@lru_cache(4096)
def slopes_of(expression: Expr) -> dict[Expr, Expr]:
    """An expression's derivative by each unknown symbol."""
    unknown = [s for s in symbols([expression]) if s.value[0] in _UNKNOWN]
    return {s: slope for s in unknown if (slope := partial([expression], s)[0]) is not ZERO}


@lru_cache(4096)
def constant_part(expression: Expr, time: int | None) -> Expr | None:
    """What is left with every unknown at zero, if their factors never change."""
    used = symbols(slopes_of(expression).values())
    changing = IMPULSE, None if time is None else coordinate(time)
    if any(s.value[0] in _UNKNOWN or s in changing for s in used):
        return None
    if any(s.value[0] in _UNKNOWN for s in symbols(switches(expression))):
        return None
    unknown = [s for s in symbols([expression]) if s.value[0] in _UNKNOWN]
    return substitute([expression], dict.fromkeys(unknown, ZERO))[0]
