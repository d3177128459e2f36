"""The solver's second opinion on an answer, in the cases that the answer rests on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..forward.model import ForwardModel
from ..solver.adaptive import Discretisation, Request, Solver

_WANTED, _ENOUGH, _FAIR_WORK = 1e-5, 1e-3, 1.0  # of the solver


class Checked(NamedTuple):
    """Fields or outputs at one point, in one case."""

    values: np.ndarray  # [names]
    errors: np.ndarray  # [names]: the solver's own, in the user's units


class SolverCheck:
    """Solves cases one by one. A later one starts from the mesh of the first.

    Attributes:
        work: what they have cost; see `solver.budget`.
    """

    def __init__(self, model: ForwardModel) -> None:
        self.model, self.work = model, 0.0
        self._solver: Solver | None = None
        self._mesh: tuple[np.ndarray, Discretisation] | None = None

    def __call__(self, names: Sequence[str], params: Tensor, x: np.ndarray) -> Checked:
        """At a point [D] in unit coordinates. Raises `SolverError`."""
        solver = self._solver = self._solver or Solver(self.model.pde, self.model.engine)
        request = Request(
            solver.columns(names), _WANTED, is_strict=False, enough=_ENOUGH, fair_work=_FAIR_WORK
        )
        shape = params.numpy()[solver.geometry.parameters]
        start = self._mesh[1] if self._mesh and (self._mesh[0] == shape).all() else None
        solved, at = solver.solve(params.numpy(), x[None], request, start)
        self._mesh, self.work = (shape, at), self.work + solved.work
        return Checked(solved.values[0], solved.errors * solved.units)
