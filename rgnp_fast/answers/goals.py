"""Reads a goal and its constraints: expressions in the parameters, and in the outputs that are single numbers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import InputError
from ..observations import arrays
from ..ops import pointwise
from ..problem import vectors
from ..problem.parser import Parser
from ..problem.pde import PDE
from ..problem.scope import Scope
from ..problem.tokens import Tokens
from ..symbolic.graph import Expr, symbol, symbols
from ..symbolic.variables import parameter

_OUTPUT = "output"  # a kind of symbol


def single_numbers(pde: PDE) -> list[str]:
    """The outputs that do not vary over the domain."""
    names = list(pde.outputs)
    varying = zip(names, arrays.varies(pde, names), strict=True)
    return [name for name, along in varying if not along.any()]


def _scope(pde: PDE) -> Scope:
    scope, numbers = Scope({}), single_numbers(pde)
    plain = {n: v for n, v in pde.keys["define"].items() if not isinstance(v, str)}
    scope.names |= {n: Parser(repr(float(v)), n, scope).expression() for n, v in plain.items()}
    scope.names |= {n: parameter(i) for i, n in enumerate(pde.parameters) if n.isidentifier()}
    scope.names |= {n: symbol(_OUTPUT, n) for n in numbers if n.isidentifier()}
    for name, entries in pde.vectors.items():
        if set(entries) <= set(numbers):
            rows: dict[str, list[Expr]] = {}
            for entry in entries:
                row = entry.partition(",")[0] if "," in entry else ""
                rows.setdefault(row, []).append(symbol(_OUTPUT, entry))
            each = [vectors.literal(row) for row in rows.values()]
            scope.names[name] = each[0] if "" in rows else vectors.literal(each)
    return scope


class Goals:
    """A goal to make least, and constraints that hold where their levels are not positive.

    Attributes:
        outputs: those that they read.
    """

    def __init__(self, pde: PDE, goal: str, sign: int, constraints: Sequence[str]) -> None:
        scope, self.sign, self.constraints = _scope(pde), sign, list(constraints)
        varying = {*pde.fields, *pde.outputs, *pde.vectors, *pde.domain.names} - set(scope.names)
        for text in (goal, *constraints):
            if not isinstance(text, str):
                raise InputError(
                    f'a goal or a constraint is text, such as "peak <= 80", not {text!r:.60}'
                )
            if used := [
                token.text
                for token in Tokens(text, "a goal or a constraint").tokens
                if token.text in varying
            ]:
                raise InputError(
                    f"{used[0]} varies over the domain, so it is no goal or constraint. Give the problem "
                    f"an output such as maximum({used[0]}), and name that"
                )
        roots = [sign * Parser(goal, "the goal", scope).expression()]
        roots += [
            Parser(text, f"constraint {i}", scope).region().level
            for i, text in enumerate(constraints, 1)
        ]
        read = [s for s in symbols(roots) if s.value[0] == _OUTPUT]
        self.outputs = [s.value[1] for s in read]
        self._program = pointwise.Program([[*pde.domain.parameters, *read]], roots)

    def __call__(self, params: Tensor, outputs: Tensor) -> Tensor:
        """The goal and then the levels, [1 + constraints, K, S], for parameters and outputs [K, S, ...]."""
        rows = torch.cat([params, outputs], 2).permute(2, 0, 1)
        return pointwise.run(self._program, rows).expand(-1, *params.shape[:2])
