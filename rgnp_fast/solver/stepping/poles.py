"""Keeps Newton's method from stepping over a pole, as that of c / (K + c) at c = -K.

Beyond one, the equations often have a second solution, which means nothing and converges as well as the first.
"""

import numpy as np

from ...symbolic.graph import Expr, ordered
from ..assembly.assembly import Assembly, Evaluator
from ..form.slopes import slopes_of

_HALVINGS = 40
_BLOWS_UP = 1e5  # times its size at the ends of a step. A term such as sin(u) / u does not.


def _denominator(node: Expr) -> Expr | None:
    """What it divides by, if that depends on the unknowns."""
    is_inverse = node.op == "pow" and node.args[1].op == "number" and node.args[1].value < 0
    if not is_inverse and node.op != "div":
        return None
    return below if slopes_of(below := node.args[not is_inverse]) else None


class Poles:
    """The terms of some steady equations that divide by something which depends on the unknowns."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._quotients = [
            Evaluator(assembly.case, block, [term._replace(expression=below), term])
            for block in assembly.blocks
            for term in block.terms
            for below in dict.fromkeys(map(_denominator, ordered([term.expression])))
            if below is not None
        ]

    def lie_between(self, u: np.ndarray, trial: np.ndarray) -> bool:
        """Whether a step would pass over one, at any point."""
        return any(self._blows_up(quotient, u, trial) for quotient in self._quotients)

    def _blows_up(self, quotient: Evaluator, u: np.ndarray, trial: np.ndarray) -> bool:
        start, end = (quotient.inputs_at(self._assembly.at_rest(state)) for state in (u, trial))
        (below, first), (beyond, last) = quotient.values(start), quotient.values(end)
        if not (changes_sign := below * beyond < 0).any():
            return False
        share = np.full(changes_sign.shape, 0.5)
        for step in 0.5 ** np.arange(2, 2 + _HALVINGS):
            between = {
                s: first_value + share * (end[s] - first_value) for s, first_value in start.items()
            }
            here, value = quotient.values(between)
            share += np.where(here * below > 0, step, -step)
        return bool(
            (np.abs(value) > _BLOWS_UP * (np.abs(first) + np.abs(last)))[changes_sign].any()
        )
