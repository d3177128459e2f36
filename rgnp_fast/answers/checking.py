"""The solver's second opinion on an answer, in the cases that the answer rests on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..forward.cases.source import Batch, Request
from ..forward.effort import Effort
from ..forward.model import ForwardModel
from ..solver import source_for

_EFFORT = Effort(1e-5, enough=1e-3, fair_work=1.0)


class Checked(NamedTuple):
    """Fields or outputs at one point, in one case."""

    values: np.ndarray  # [names]
    errors: np.ndarray  # [names]: the solver's own, in the user's units


class SolverCheck:
    """Solves cases one by one. A later one starts from the mesh of the one before.

    Attributes:
        work: what they have cost; see `forward.effort`.
    """

    def __init__(self, model: ForwardModel) -> None:
        self.model, self.work = model, 0.0
        self._batch: Batch | None = None

    def __call__(self, names: Sequence[str], params: Tensor, x: np.ndarray) -> Checked:
        """At a point [D] in unit coordinates. Raises `SolverError`."""
        batch = self._batch = self._batch or source_for(self.model).batch(Request(names), _EFFORT)
        batch.request = Request(names)
        batch.ask(_EFFORT)
        solved = batch.solve(params.numpy(), x[None])
        self.work += solved.work
        return Checked(solved.values[0], solved.errors * solved.units)
