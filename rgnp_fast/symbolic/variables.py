"""The kinds of symbol in a problem. A symbol's key starts with its kind.

Every expression is held in unit coordinates, which run from 0 to 1 across the box. That is why the
user's units and origin do not matter.
"""

from .graph import Expr, symbol, symbols

COORDINATE, PARAMETER, FIELD = "x", "p", "u"  # model folders store these


def coordinate(axis: int) -> Expr:
    return symbol(COORDINATE, axis)


def parameter(index: int) -> Expr:
    """The unknown parameters come first, then the known ones."""
    return symbol(PARAMETER, index)


def depends_on(kind: str, *roots: Expr) -> bool:
    return any(s.value[0] == kind for s in symbols(roots))


def axes_of(*roots: Expr) -> list[int]:
    """The axes whose coordinates appear."""
    return sorted(s.value[1] for s in symbols(roots) if s.value[0] == COORDINATE)
