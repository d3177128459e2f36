"""Evaluates expressions in NumPy. Training compiles them to a `pointwise.Program` instead."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .graph import Expr, function_of, ordered


@lru_cache(1024)
def nodes_under(roots: tuple[Expr, ...]) -> list[Expr]:
    """The nodes in order, remembered for expressions that are evaluated many times."""
    return ordered(roots)


class Formula:
    """Expressions to be evaluated many times, with the parts that never change worked out once.

    Args:
        fixed: gives the value of a symbol that never changes, and None for any other.
        known: the values of some nodes that need not be worked out.
    """

    def __init__(
        self,
        roots: Sequence[Expr],
        fixed: Callable[[Expr], Any],
        known: Mapping[Expr, Any] | None = None,
    ) -> None:
        self.roots, self.steps = roots, []
        self.known: dict[Expr, Any] = dict(known or {})
        with np.errstate(all="ignore"):
            for node in nodes_under(tuple(roots)):
                if node in self.known:
                    continue
                if node.op == "number":
                    self.known[node] = node.value
                elif node.op == "symbol":
                    if (value := fixed(node)) is not None:
                        self.known[node] = value
                elif all(arg in self.known for arg in node.args):
                    self.known[node] = function_of(node)(*(self.known[arg] for arg in node.args))
                else:
                    self.steps.append((node, function_of(node), node.args))

    def __call__(self, changing: Mapping[Expr, Any]) -> list[Any]:
        values = {**self.known, **changing}
        with np.errstate(all="ignore"):
            for node, function, args in self.steps:
                values[node] = function(*[values[arg] for arg in args])
        return [values[root] for root in self.roots]


def evaluate(roots: Sequence[Expr], of_symbol: Callable[[Expr], Any]) -> list[np.ndarray]:
    """The roots' values, given that of every symbol."""
    return [np.asarray(value, float) for value in Formula(roots, of_symbol)({})]
