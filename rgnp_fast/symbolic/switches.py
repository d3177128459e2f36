"""Where an expression jumps or has a kink."""

import itertools
from collections.abc import Iterable

from .graph import Expr, substitute

JUMPS, KINKS = ("step", "sign", "delta"), ("abs", "min", "max")
MOST_BRANCHES = 64


def level_of(switch: Expr) -> Expr:
    """What is zero where it switches."""
    return switch.args[0] - switch.args[1] if switch.op in ("min", "max") else switch.args[0]


def visible(roots: Iterable[Expr], opaque: tuple[str, ...] = ("outline",)) -> list[Expr]:
    """Every node under the roots, outermost first, without looking inside the `opaque` operations.

    A polygon's level function is smooth as a whole, whatever it is made of.
    """
    seen = dict.fromkeys(roots)
    queue = list(seen)
    for node in queue:
        for arg in () if node.op in opaque else node.args:
            if arg not in seen:
                seen[arg] = None
                queue.append(arg)
    return queue


def switches(*roots: Expr) -> list[Expr]:
    """The nodes that jump or have a kink. One that only shapes a jump's level is left out."""
    return [node for node in visible(roots, ("outline", *JUMPS)) if node.op in JUMPS + KINKS]


def choices(kink: Expr) -> tuple[Expr, ...]:
    """The smooth expressions between which it switches."""
    return (kink.args[0], -kink.args[0]) if kink.op == "abs" else kink.args


def smooth_branches(level: Expr) -> list[Expr]:
    """Smooth functions whose zeros include those of `level`, and every place where it jumps."""
    branches: list[Expr] = []
    waiting = [level]
    while waiting and len(branches) + len(waiting) <= MOST_BRANCHES:
        branch = waiting.pop()
        switch = next(iter(switches(branch)), None)
        if switch is None:
            branches.append(branch)
        elif switch.op in KINKS:
            waiting += (substitute([branch], {switch: c})[0] for c in choices(switch))
        else:
            values = (-1, 1) if switch.op == "sign" else (0, 1)
            waiting += (level_of(switch), *(substitute([branch], {switch: v})[0] for v in values))
    return list(dict.fromkeys(itertools.chain(branches, waiting)))
