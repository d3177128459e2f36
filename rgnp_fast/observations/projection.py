"""A function that a user gives, as the coefficients of a declared function's terms."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import chdtri

from ..errors import InputError, warn
from ..problem.functions import Function
from ..problem.pde import PDE
from ..tables.reader import is_frame, read_table

# Detail that is fainter than this share of `sd` may be left out. The first that needs no unlikely
# coefficient is taken, since the model has never seen one.
_RIDGES = 1e-7, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2
_POORLY = 0.03  # of its variation, or of a tenth of `sd`: what is left over, in root mean square
_UNLIKELY = 1e-6

Values = Callable[[Any], Any]


def _interpolated(source: Any, names: list[str], name: str) -> Values:
    """A table as a function: linear between a table's rows, and as the nearest row beyond them."""
    from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
    from scipy.spatial import QhullError

    table = read_table(source if is_frame(source) else Path(source), [*names, name])
    if missing := [column for column in (*names, name) if column not in table.columns]:
        raise InputError(f"{table.path.name} has no column '{missing[0]}'")
    rows = np.stack([table.columns[column] for column in (*names, name)], 1)
    rows = np.unique(rows[~np.isnan(rows).any(1)], axis=0)
    x, y = rows[:, :-1], rows[:, -1]
    if len(np.unique(x, axis=0)) < len(x):
        raise InputError(f"{table.path.name} gives {name} two values at one point")
    too_few = InputError(f"the rows of {table.path.name} are too few to span {', '.join(names)}")
    if len(x) <= len(names):
        raise too_few
    if len(names) == 1:
        return lambda at: np.interp(at[:, 0], x[:, 0], y)
    try:
        linear = LinearNDInterpolator(x, y, rescale=True)
    except QhullError:
        raise too_few from None
    nearest = NearestNDInterpolator(x, y, rescale=True)
    return lambda at: np.where(np.isnan(inside := linear(at)), nearest(at), inside)


def _called(given: Values, x: np.ndarray, name: str) -> np.ndarray:
    """Calls a user's function, which may be written for NumPy's arrays or for torch's."""
    try:
        result = given(x.copy())
    except (TypeError, AttributeError):
        result = given(torch.from_numpy(x.copy()))
    try:
        values = np.asarray(
            result.detach().cpu() if isinstance(result, torch.Tensor) else result, float
        )
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape not in ((), (len(x),), (len(x), 1)) or not np.isfinite(values).all():
        raise InputError(f"{name} must take points {list(x.shape)} to finite values [{len(x)}]")
    return np.broadcast_to(values.ravel(), len(x))


def projected(given: Any, function: Function, pde: PDE) -> np.ndarray:
    """The coefficients [terms], from a Python function of points [N, len(over)], a table, or a constant."""
    name, variances, (lines, weights) = function.name, function.variances, function.modes.quadrature
    names, (low, length) = [pde.domain.names[a] for a in function.axes], pde.domain.box()
    unit = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))
    x = low.numpy()[list(function.axes)] + length.numpy()[list(function.axes)] * unit
    values = _called(given if callable(given) else _interpolated(given, names, name), x, name)
    values, modes = (values - function.mean) / function.sd, function.modes.on_grid(lines)
    limit = chdtri(len(variances), _UNLIKELY)
    for ridge in _RIDGES:
        coefficients = modes @ (weights * values) / (variances + ridge**2)
        if is_likely := coefficients @ coefficients < limit and np.abs(coefficients).max() < 4.5:
            break
    if not is_likely:
        warn(
            f"this {name} is far outside its prior, with a term of {np.abs(coefficients).max():.2g} "
            "deviations; the model was not trained there"
        )
    left = np.sqrt(weights @ (coefficients @ modes - values) ** 2)
    variation = max(np.sqrt(weights @ (values - weights @ values) ** 2), 0.1)
    if left > _POORLY * variation:
        warn(
            f"this {name} is poorly represented by its {len(variances)} terms, which miss "
            f"{left / variation:.0%} of it; declare more terms or a shorter lengthscale"
        )
    return coefficients
