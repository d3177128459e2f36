"""Turns what users pass into tensors of known shape, or says what is wrong with it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, suggest, warn
from ..problem.pde import PDE
from ..problem.priors import NORMAL_REACH, NORMAL_SPAN, Priors
from ..problem.terms import varying_axes
from ..tables.reader import is_frame
from .projection import projected

_TERM_REACH = 5.5  # deviations, for any one of a function's many terms


def tensor(value: Any, name: str) -> Tensor:
    """A user's array as a tensor.

    It shares memory where it can. Anything that is not float32 becomes float64.
    """
    try:
        if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
            value = torch.stack(list(value))
        if not isinstance(value, Tensor):
            is_masked = np.ma.isMaskedArray(value)
            array = np.ma.filled(value.astype(float), np.nan) if is_masked else np.asarray(value)
            if array.dtype.kind not in "fiuO" or value is None:
                raise TypeError
            array = array.astype(
                np.float32 if array.dtype == np.float32 else np.float64, copy=False
            )
            shareable = array.flags.writeable and min(array.strides, default=0) >= 0
            value = torch.from_numpy(array if shareable else array.copy())
        if value.is_complex():
            raise TypeError
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{name} must be a rectangular array of real numbers, not {value!r:.60}"
        ) from None
    return value if value.dtype == torch.float32 else value.double()


def _by_name(
    given: Mapping[str, Any], names: Sequence[str], what: str, fill: float | None = None
) -> Tensor:
    for key in given:
        if key not in names:
            raise InputError(f"{what} has no '{key}'.{suggest(key, names)}")
    missing = [name for name in names if name not in given]
    if missing and (fill is None or not given):
        raise InputError(f"{what} needs a value for {', '.join(missing)}")
    columns = [tensor(given.get(name, fill), name).double() for name in names]
    device = next((c.device for c in columns if not c.is_cpu), columns[0].device)
    try:
        return torch.stack(torch.broadcast_tensors(*(c.to(device) for c in columns)), -1)
    except RuntimeError:
        shapes = ", ".join(f"{n} {list(c.shape)}" for n, c in zip(names, columns, strict=True))
        raise InputError(f"the shapes in {what} do not agree: {shapes}") from None


def _padded(value: Any, name: str) -> Any:
    """Cases of different lengths as one array, with NaN after the shorter ones."""
    if not isinstance(value, list | tuple) or not all(
        hasattr(v, "shape") and len(v.shape) for v in value
    ):
        return value
    if len({len(v) for v in value}) < 2:
        return value
    try:
        out = torch.nn.utils.rnn.pad_sequence(
            [tensor(v, name).double() for v in value], True, torch.nan
        )
    except RuntimeError:
        raise InputError(f"the cases in {name} differ in more than their lengths") from None
    return out if out.ndim > 2 else out[..., None]


def points(pde: PDE, x: Any) -> Tensor:
    """A user's points as [B or 1, N, D]."""
    names = pde.domain.names
    x = _by_name(x, names, "x") if isinstance(x, Mapping) else tensor(_padded(x, "x"), "x")
    shape = list(x.shape)
    if x.ndim < 2 and (len(names) == 1 or x.numel() in (0, len(names))):
        x = x.reshape(x.numel() // len(names), len(names))
    if x.ndim not in (2, 3) or x.shape[-1] != len(names):
        d = len(names)
        raise InputError(
            f"x must be [N, {d}] or [B, N, {d}], with columns {', '.join(names)}; not {shape}"
        )
    return x if x.ndim == 3 else x[None]


def columns(pde: PDE, outputs: Any) -> list[str]:
    """The names of fields or outputs; by default, the fields. A vector's gives its entries."""
    if outputs is None:
        return list(pde.fields)
    choices = [*pde.fields, *pde.outputs]
    names = (
        list(outputs)
        if isinstance(outputs, Iterable) and not isinstance(outputs, str)
        else [outputs]
    )
    columns = list[str]()
    for name in names or [""]:
        plain = name.replace(" ", "") if isinstance(name, str) and "[" in name else name
        if isinstance(plain, str) and plain in pde.infinite:
            raise InputError(pde.infinite[plain])
        if plain not in [*choices, *pde.vectors]:
            hint = suggest(name, [*choices, *pde.vectors])
            raise InputError(f"there is no output or field {name!r:.60}.{hint}")
        columns += pde.vectors.get(plain, [plain])
    return columns


def varies(pde: PDE, names: Sequence[str]) -> np.ndarray:
    """[len(names), D]: along which coordinates each field or output can change."""
    varies = np.zeros((len(names), pde.domain.dims), bool)
    for row, name in zip(varies, names, strict=True):
        row[slice(None) if name in pde.fields else varying_axes(pde.outputs[name], len(row))] = True
    return varies


def any_point(pde: PDE, names: Sequence[str]) -> list[list[float]]:
    """One point, for outputs that are the same everywhere."""
    for name, along in zip(names, varies(pde, names), strict=True):
        if along.any():
            raise InputError(f"{name} varies over the domain, so it needs points")
    return [[low for low, _ in pde.domain.bounds.values()]]


def _is_function(value: Any) -> bool:
    return callable(value) or isinstance(value, str | os.PathLike) or is_frame(value)


def _terms(pde: PDE, name: str, value: Any) -> dict[str, Tensor]:
    """A function's terms, from coefficients, a function, a table or a constant; or from a list of
    functions or tables.
    """
    function = pde.functions[name]
    if isinstance(value, list | tuple) and value and all(map(_is_function, value)):
        value = np.array([projected(each, function, pde) for each in value])
    elif _is_function(value):
        value = projected(value, function, pde)
    elif isinstance(value, int | float):
        value = projected(lambda _, constant=value: constant, function, pde)
    values, count = tensor(value, name), len(function.terms)
    if values.ndim not in (1, 2) or values.shape[-1] != count:
        raise InputError(
            f"{name} must be a Python function, a table, or its {count} coefficients; not an array {list(values.shape)}"
        )
    return dict(zip(function.terms, values.unbind(-1), strict=True))


def with_terms(pde: PDE, values: Mapping[str, Any]) -> dict[str, Any]:
    """Each function replaced by the coefficients of its terms."""
    expanded: dict[str, Any] = {}
    for name, value in values.items():
        expanded |= _terms(pde, name, value) if name in pde.functions else {name: value}
    return expanded


def parameters(pde: PDE, value: Any, what: str) -> Tensor:
    """A user's parameters as [B or 1, count] of those that are `what`: "unknown" or "known"."""
    names = list(pde.unknown if what == "unknown" else pde.known)
    if (
        _is_function(value)
        and len(declared := pde.declared(names)) == 1
        and declared[0] in pde.functions
    ):
        value = {declared[0]: value}
    if isinstance(value, Mapping):
        for key in value:
            if key not in names and key not in pde.declared(names):
                raise InputError(f"{what} has no '{key}'.{suggest(key, pde.declared(names))}")
        value = with_terms(pde, value)
    given = () if value is None else value if isinstance(value, Mapping) else names
    if missing := pde.declared(name for name in names if name not in given):
        raise InputError(f"{what} needs a value for {', '.join(missing)}")
    if value is None or (not names and isinstance(value, Mapping) and not value):
        return torch.zeros(1, 0, dtype=torch.float64)
    if isinstance(value, Mapping):
        out = _by_name(value, names, what)
        out = out[:, 0] if out.ndim == 3 and out.shape[1] == 1 else out
    else:
        out = tensor(value, what).double()
    shape = list(out.shape)
    if out.ndim < 2:
        out = out.reshape(-1, 1) if len(names) == 1 else out.reshape(1, out.numel())
    if out.ndim != 2 or out.shape[1] != len(names):
        listed = (
            f"{len(pde.functions[n].terms)} of {n}" if n in pde.functions else n
            for n in pde.declared(names)
        )
        raise InputError(
            f"{what} must be [B, {len(names)}], with columns ({', '.join(listed)}); not {shape}"
        )
    return out


def readings(names: Sequence[str], value: Any, count: int | None, what: str = "readings") -> Tensor:
    """A user's readings as [B or 1, N, len(names)], with N = `count` if that is given."""
    fields = len(names)
    if isinstance(value, Mapping):
        out = _by_name(value, names, what, torch.nan)
    else:
        out = tensor(_padded(value, what), what).double()
    out = out[None] if count is None and out.ndim == 1 and len(out) == fields else out
    shape = list(out.shape)
    if fields == 1 and (out.ndim < 2 or (out.ndim == 2 and (out.shape[1] != 1 or count == 1))):
        out = torch.atleast_1d(out)[..., None]
    if out.ndim not in (2, 3) or out.shape[-1] != fields:
        raise InputError(
            f"{what} must be [N, {fields}] or [B, N, {fields}], with columns "
            f"{', '.join(names)} and NaN where not measured; not {shape}"
        )
    if count not in (None, out.shape[-2]):
        raise InputError(f"there are {count} points but {out.shape[-2]} {what} (of shape {shape})")
    return out if out.ndim == 3 else out[None]


def deviations(value: Any, names: Sequence[str], what: str) -> Tensor:
    """One standard deviation for each name."""
    out = (
        _by_name(value, names, what) if isinstance(value, Mapping) else tensor(value, what).double()
    )
    if out.ndim > 1 or out.numel() not in (1, len(names)):
        raise InputError(f"{what} must be one number, or one for each of {', '.join(names)}")
    if not (out.isfinite() & (out >= 0)).all():
        raise InputError(f"{what} is a standard deviation: it must be finite and not negative")
    return out.expand(len(names))


def batch_size(**tensors: Tensor) -> int:
    """The number of cases, which each tensor has or broadcasts to."""
    sizes = {len(t) for t in tensors.values()} - {1}
    if len(sizes) > 1:
        counts = ", ".join(f"{name} {len(t)}" for name, t in tensors.items() if t.shape[-1])
        raise InputError(f"the numbers of cases differ: {counts}")
    return sizes.pop() if sizes else 1


def joined(pde: PDE, unknown: Any, known: Any) -> Tensor:
    """All parameters, [B or 1, P]. One dict may name both kinds."""
    if isinstance(unknown, Mapping) and known is None:
        known = {k: v for k, v in unknown.items() if k in pde.known or k in pde.declared(pde.known)}
        unknown = {k: v for k, v in unknown.items() if k not in known}
    z, w = parameters(pde, unknown, "unknown"), parameters(pde, known, "known")
    batch = batch_size(unknown=z, known=w)
    return torch.cat([z.expand(batch, -1), w.to(z.device).expand(batch, -1)], 1)


def outside_priors(pde: PDE, params: Tensor) -> Tensor:
    """Which of the parameters [B, P] are where a model was not trained. Impossible ones are refused."""
    priors = Priors(pde.priors)
    for case, column in (~(z := priors.standard(params)).isfinite()).nonzero()[:1].tolist():
        name, prior = list(pde.parameters.items())[column]
        raise InputError(
            f"{name} = {params[case, column]:g} is not possible under its prior, {prior}"
        )
    reach = torch.where(priors.is_term, _TERM_REACH / NORMAL_SPAN, NORMAL_REACH)
    return (z < priors.low - 1e-5) | (z > priors.high + 1e-5) | (z.abs() > reach)


def check_parameters(pde: PDE, params: Tensor) -> None:
    """Refuses impossible parameters, and warns of those outside their priors."""
    for name, function in pde.functions.items() if len(params) else ():
        if not (largest := params[:, function.columns].detach().abs().max().item()) < np.inf:
            raise InputError(f"a term of {name} is not finite")
        if largest > _TERM_REACH:
            warn(
                f"{name} is far outside its prior, with a term of {largest:.2g} deviations; "
                "the model was not trained there"
            )
    for (name, prior), column in zip(pde.parameters.items(), params.detach().T, strict=True):
        if prior.is_term:
            continue
        for value in map(float, column.aminmax() if len(column) else ()):
            if not np.isfinite(value) or (prior.logarithmic and value <= 0):
                raise InputError(f"{name} = {value:g} is not possible under its prior, {prior}")
            centre, radius = prior.centre_and_radius
            gap = abs((np.log(value) if prior.logarithmic else value) - centre)
            reach = radius * (1 + 1e-5 if prior.bounded else NORMAL_REACH) + 1e-7 * abs(centre)
            if gap > reach or not prior.low <= value <= prior.high:
                warn(
                    f"{name} = {value:g} is outside its prior, {prior}; the model was not trained there"
                )
                break


def check_points(pde: PDE, x: Tensor) -> None:
    """Refuses points that are not finite, and warns of those outside the box."""
    for (name, (low, high)), column in zip(
        pde.domain.bounds.items(), x.detach().unbind(-1), strict=True
    ):
        rounding = torch.finfo(x.dtype).eps * max(abs(low), abs(high))
        if rounding > 1e-3 * (high - low):
            warn(
                f"float32 is too coarse for {name}, which runs from {low!r} to {high!r}; pass float64"
            )
        slack = 1e-6 * (high - low) + rounding
        for value in (float(column.amin()), float(column.amax())) if column.numel() else ():
            if not np.isfinite(value):
                raise InputError(f"the coordinate {name} holds {value}")
            if not low - slack <= value <= high + slack:
                warn(
                    f"{name} = {value:g} is outside the domain, [{low:g}, {high:g}]; the model was not trained there"
                )
                break
