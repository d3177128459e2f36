"""Expressions evaluated again and again in NumPy, with the parts that never change worked out once."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..symbolic.graph import Expr, function_of, ordered


@lru_cache(1024)
def _nodes(roots: tuple[Expr, ...]) -> list[Expr]:
    return ordered(roots)


class Formula:
    """`fixed` gives the value of a symbol that never changes, and None for any other."""

    def __init__(self, roots: Sequence[Expr], fixed: Callable[[Expr], Any]) -> None:
        self.roots, self.steps = roots, []
        self.known: dict[Expr, Any] = {}
        with np.errstate(all="ignore"):
            for node in _nodes(tuple(roots)):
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
