"""`solve`: the classical second opinion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, SolverError, warn
from ..limits import require_memory
from ..observations import arrays
from ..problem.problem import Problem, pde_of
from ..progress import progress_bar
from ..solver.adaptive import Request, Solver
from ..solver.batch import Batch
from ..surrogate.prediction import warn_of_cuts
from .model import PathLike
from .modes import entry_point

_TOLERANCES = 1e-7, 0.5


@dataclass(frozen=True)
class Solution:
    value: Tensor  # [B, N, F]; NaN inside a cut
    error: Tensor  # [B, F]: the relative error, estimated from two resolutions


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
) -> Solution:
    """Solves a problem by finite elements, with no network. The arguments are those of `predict`.

    Raises `SolverError` if the problem is out of reach, or the tolerance is not met.

    Args:
        tolerance: the relative error to reach, over the domain and at x.
    """
    pde, (low, high) = pde_of(problem), _TOLERANCES
    if not isinstance(tolerance, Real) or not low <= tolerance <= high:
        raise InputError(f"tolerance must be a number from {low:g} to {high:g}, not {tolerance!r}")
    names = arrays.columns(pde, outputs)
    x = arrays.points(pde, arrays.any_point(pde, names) if x is None else x).detach().cpu()
    params = arrays.joined(pde, unknown, known).detach().cpu()
    shape = [arrays.batch_size(x=x, parameters=params), x.shape[1], len(names)]
    require_memory(
        8 * math.prod(shape), f"a result of shape {shape}", "ask for fewer points or cases"
    )
    arrays.check_points(pde, x)
    if not params.isfinite().all():
        raise InputError("a parameter is not finite")
    unit, params = pde.domain.to_unit(x).expand(shape[0], -1, -1), params.expand(shape[0], -1)
    if (((unit - 0.5).abs() > 0.5 + 1e-6) | unit.isnan()).any():
        raise InputError("the solver has values only inside the domain, and a point is outside it")
    warn_of_cuts(pde.domain, unit, params)
    solver = Solver(pde)
    outcomes = Batch(solver, Request(solver.columns(names), float(tolerance))).outcomes(
        params.contiguous().numpy(), unit.clamp(0, 1).numpy()
    )
    value, error = params.new_empty(shape), params.new_empty(shape[0], len(names))
    with progress_bar("solving", shape[0], progress and shape[0] > 1) as bar:
        for i, outcome in enumerate(outcomes):
            if isinstance(outcome, SolverError):
                raise SolverError(f"{pde.name}: {outcome}")
            if outputs is None and outcome.is_zero.all():
                warn(f"{pde.name}: the solution is zero everywhere, since nothing drives it")
            value[i], error[i] = torch.from_numpy(outcome.values), torch.from_numpy(outcome.errors)
            bar(i + 1, "")
    return Solution(value, error)
