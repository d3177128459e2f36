"""Makes a basis whose coefficients come from the projected equations, and makes those quick to solve."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ...problem.priors import Priors
from ...solver import Projection
from ...symbolic.graph import Expr, substitute, symbol
from ..predicting.modes import Modes
from ..predicting.projected import Projected
from ..predicting.terms import GIVEN, READ, QuadratureTerms
from .few_points import at_few_points
from .snapshots import SLOPE_WEIGHT, Snapshots

# With no more modes than this, dropping some gains little. Otherwise these shares of them are tried.
_FEW_MODES, _FEWER_MODES = 80, (0.75, 0.55, 0.4)


class Projector:
    """Projects the equations on the modes of the cases so far, of which there must be one already."""

    def __init__(self, snapshots: Snapshots, priors: Priors) -> None:
        self.snapshots, self.priors = snapshots, priors
        core = snapshots.cores()[0, 0, 0, 0] * snapshots.in_time[0, 0]
        state = core @ snapshots.in_space / snapshots.scales + snapshots.offsets
        self._projection = Projection(
            snapshots.grid, snapshots.cases[0].params, state, snapshots.scales
        )

    def projected(self, most: int | None = None) -> tuple[Modes, Projected]:
        """The largest modes, and the equations for their coefficients."""
        snapshots, cores, groups = self.snapshots, self.snapshots.cores()[:, :, 0, 0], []
        weighted = cores / np.linalg.norm(cores[:, :1], axis=2, keepdims=True).clip(1e-100)
        weighted[:, 1:] *= SLOPE_WEIGHT
        rows = weighted.reshape(-1, cores.shape[2])
        directions = np.linalg.svd(rows, full_matrices=False)[2][:most]
        modes = (directions @ snapshots.in_space / snapshots.scales).T
        equations = self._projection.onto(modes, snapshots.offsets)
        for terms, read, given, tables in equations.groups:
            names: dict[Expr, Any] = {s: symbol(READ, i) for i, s in enumerate(read)}
            names |= {s: symbol(GIVEN, i) for i, s in enumerate(given)}
            groups.append(QuadratureTerms(substitute(terms, names), len(self.priors), **tables))
        return snapshots.modes(modes, np.ones((1, 1))), Projected(
            groups,
            matrix=equations.matrix,
            load=equations.load,
            cases=self.priors.standard(snapshots.column("params")),
            solved=cores[:, 0] @ directions.T * snapshots.in_time[0, 0],
        )

    def trimmed(
        self, will_do: Callable[[Modes, Projected], bool], samples: Tensor, tolerance: float
    ) -> tuple[Modes, Projected]:
        """As few modes and quadrature points as will do. See `at_few_points` for the other arguments."""
        (modes, equations), count = self.projected(), len(self.snapshots.in_space)
        for share in _FEWER_MODES if count > _FEW_MODES else ():
            if not will_do(*(fewer := self.projected(math.ceil(share * count)))):
                break
            modes, equations = fewer
        quicker = at_few_points(equations, samples, tolerance)
        return modes, quicker if will_do(modes, quicker) else equations
