"""One set of parameters, and the split of a problem's axes into space and time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ...errors import SolverError
from ...problem.pde import PDE
from ...symbolic.formula import Formula
from ...symbolic.graph import Expr
from ...symbolic.variables import COORDINATE, PARAMETER


def axes_of_problem(pde: PDE) -> tuple[list[int], int | None]:
    """The axes of space, and that of time. With a condition after its start, time is solved like space."""
    time = pde.time if pde.is_initial_value else None
    space = [axis for axis in range(pde.domain.dims) if axis != time]
    if len(space) > 3:
        raise SolverError("the solver covers at most three coordinates beside time")
    return space, time


class Case:
    """A problem with values for its parameters. Points of space are unit coordinates [..., len(space)]."""

    def __init__(self, pde: PDE, params: np.ndarray) -> None:
        self.pde, self.params = pde, params
        self.space, self.time = axes_of_problem(pde)
        self.lengths = np.array([pde.domain.lengths[axis] for axis in self.space])

    @property
    def proportions(self) -> np.ndarray:
        """The box's sides over its longest. Those of very different lengths are likely of different kinds."""
        return np.maximum(self.lengths / self.lengths.max(), 1 / 16)

    def value_of(self, symbol: Expr, x: np.ndarray, t: Any = None) -> Any:
        """The value of a coordinate or a parameter; None for any other symbol."""
        kind, index = symbol.value[:2]
        if kind == PARAMETER:
            return self.params[index]
        if kind == COORDINATE:
            return t if index == self.time else x[..., self.space.index(index)]
        return None

    def evaluate(
        self,
        roots: Sequence[Expr],
        x: np.ndarray,
        t: Any = 0.5,
        given: Mapping[Expr, Any] | None = None,
    ) -> np.ndarray:
        """Expressions at points of space and a time, [len(roots), ...]. `given` has any other symbols."""
        values = Formula(roots, lambda symbol: self.value_of(symbol, x, t))(given or {})
        shape = np.broadcast_shapes(x.shape[:-1], np.shape(t))
        rows = [np.broadcast_to(value, shape) for value in values]
        return np.array(rows, float).reshape(len(roots), *shape)

    def inside(self, x: np.ndarray) -> np.ndarray:
        """Even points of the domain, from even points [N, D] of the whole box."""
        params = torch.from_numpy(self.params)[None]
        x = self.pde.domain.sample(lambda: torch.from_numpy(x)[None], params, 1).x[0].numpy()
        return x[self.contains(x[:, self.space])]

    def contains(self, x: np.ndarray) -> np.ndarray:
        """Which of some points of space [N, dims] are in the domain."""
        at = np.full((1, len(x), self.pde.domain.dims), 0.5)
        at[0][:, self.space] = x
        params = torch.tensor(self.params)[None]
        return self.pde.domain.contains(torch.from_numpy(at), params)[0].numpy()

    def describe(self) -> str:
        return self.pde.describe(dict(zip(self.pde.parameters, self.params, strict=True)))

    def named_in(self, error: SolverError) -> SolverError:
        """The same error, with this case's parameters in its message."""
        if not (values := self.describe()):
            return error
        named = type(error)(f"{error} (for {values})")
        vars(named).update(vars(error))
        return named
