"""`solve`: the classical second opinion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, SolverError, warn
from ..forward.cases.source import Request, Solved
from ..forward.effort import Effort
from ..forward.prediction import warn_if_outside
from ..limits import require_memory
from ..observations import arrays
from ..problem.pde import PDE
from ..problem.problem import Problem, pde_of
from ..progress import progress_bar, solve_progress
from ..solver import Solver
from .model import PathLike
from .modes import entry_point

_TOLERANCES = 1e-7, 0.5
_ROUNDING = 1e-6  # of a point, in unit coordinates


@dataclass(frozen=True)
class Solution:
    """What `solve` returns."""

    value: Tensor  # [B, N, F]; NaN inside a cut
    error: Tensor  # [B, F]: the relative error, estimated from two resolutions


class Solving:
    """Checks a user's arguments, and solves. Later calls start from the mesh that the first found."""

    def __init__(
        self, pde: PDE, outputs: Sequence[str] | None, tolerance: Any, engine: str = "auto"
    ) -> None:
        low, high = _TOLERANCES
        if not isinstance(tolerance, int | float | np.floating) or not low <= tolerance <= high:
            raise InputError(
                f"tolerance must be a number from {low:g} to {high:g}, not {tolerance!r}"
            )
        self.pde, self.names, solver = pde, arrays.columns(pde, outputs), Solver(pde, engine)
        if pde.time_choice.doubt:
            warn(f"{pde.name}: {pde.time_choice.doubt}")
        effort = Effort(float(tolerance), is_strict=True)
        self.batch = solver.batch(Request(self.names, every_point=True), effort)

    def arguments(self, x: Any, unknown: Any, known: Any) -> tuple[Tensor, Tensor]:
        """Points [B, N, D] in unit coordinates, and parameters [B, P]."""
        pde, has_points = self.pde, x is not None
        x = arrays.points(pde, arrays.any_point(pde, self.names) if x is None else x).detach().cpu()
        params = arrays.joined(pde, unknown, known).detach().cpu()
        shape = [arrays.batch_size(x=x, parameters=params), x.shape[1], len(self.names)]
        require_memory(
            16 * math.prod(shape), f"a result of shape {shape}", "ask for fewer points or cases"
        )
        if not params.isfinite().all():
            raise InputError("a parameter is not finite")
        unit = pde.domain.to_unit(x)
        if not ((unit - 0.5).abs() <= 0.5 + _ROUNDING).all():
            raise InputError("the solver has values only inside the domain, and a point is not")
        unit, params = unit.clamp(0, 1).expand(shape[0], -1, -1), params.expand(shape[0], -1)
        if has_points:
            warn_if_outside(pde.domain, unit, params)
        return unit, params.contiguous()

    def cases(self, unit: Tensor, params: Tensor, progress: bool = False) -> list[Solved]:
        watch = solve_progress("solving") if progress else None
        self.batch.request = self.batch.request._replace(watch=watch)
        solved, name = list[Solved](), self.pde.name
        with progress_bar("solving", len(params), progress and len(params) > 1) as bar:
            for outcome in self.batch.outcomes(params.numpy(), unit.numpy()):
                if isinstance(outcome, SolverError):
                    raise SolverError(f"{name}: {outcome}")
                if set(self.pde.fields) <= set(self.names) and outcome.is_zero.all():
                    warn(f"{name}: the solution is zero everywhere, since nothing drives it")
                solved.append(outcome)
                bar(len(solved), "")
        return solved


@entry_point
def solve(
    problem: Problem | PathLike,
    x: Any,
    unknown: Any = None,
    known: Any = None,
    *,
    tolerance: float = 1e-4,
    outputs: Sequence[str] | None = None,
    progress: bool = True,
    engine: str = "auto",
) -> Solution:
    """Solves a problem by finite elements, with no network. The arguments are those of `predict`.

    Raises `SolverError` if the problem is out of reach, or the tolerance is not met.

    Args:
        tolerance: the relative error to reach, over the domain and at x.
        engine: "builtin" or "ngsolve"; see docs/solver.md.
    """
    solving = Solving(pde_of(problem), outputs, tolerance, engine)
    unit, params = solving.arguments(x, unknown, known)
    cases, shape = solving.cases(unit, params, progress), (*unit.shape[:2], len(solving.names))
    value = np.array([case.values for case in cases]).reshape(shape)
    error = np.array([case.errors for case in cases]).reshape(shape[::2])
    return Solution(torch.from_numpy(value), torch.from_numpy(error))
