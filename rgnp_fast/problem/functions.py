"""Functions as parameters: Gaussian processes, cut to their leading modes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import ProblemError, suggest
from ..ops.nw_project.config import KERNELS
from ..symbolic.graph import Expr, series
from ..symbolic.series import Modes, Series
from ..symbolic.variables import coordinate, parameter
from .priors import Prior, constant
from .spectrum import MOST_TERMS, leading_modes

_KEYS = ("over", "mean", "sd", "lengthscale", "terms", "kernel")
_LENGTHS = 1e-3, 1e3  # of a lengthscale, beside its coordinate's range
TERM = Prior("normal", 0.0, 1.0, is_term=True)


@dataclass(frozen=True, eq=False)
class Function:
    """mean + sd * (the sum of each mode times its own standard normal parameter)"""

    name: str
    axes: tuple[int, ...]
    mean: float
    sd: float
    modes: Modes
    first: int  # the column of its first term, among all the parameters

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}[{j}]" for j in range(len(self.modes))]

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + len(self.modes))

    @cached_property
    def variances(self) -> np.ndarray:
        """Each mode's share of the process's."""
        return self.modes.squares()

    def sum(self, gains: np.ndarray | None = None) -> Expr:
        """The sum of the modes alone, with each coefficient times a gain."""
        of = Series(
            self.modes, (0,) * len(self.axes), () if gains is None else tuple(gains.tolist())
        )
        coefficients = map(parameter, range(self.columns.start, self.columns.stop))
        return series(of, [*map(coordinate, self.axes), *coefficients])

    @property
    def expression(self) -> Expr:
        return self.mean + self.sd * self.sum()


def _axes(over: Any, names: list[str], where: str) -> tuple[int, ...]:
    over = [over] if isinstance(over, str) else over
    if not isinstance(over, list) or not 1 <= len(over) <= 3:
        raise ProblemError(f'{where}: over must list one to three coordinates, as in ["x"]')
    for i, name in enumerate(over):
        if name not in names or name in over[:i]:
            raise ProblemError(
                f"{where}: {name!r:.40} is no coordinate, or is given twice.{suggest(name, names)}"
            )
    return tuple(map(names.index, over))


def _lengths(value: Any, spans: dict[str, float], where: str) -> tuple[float, ...]:
    """A function's lengthscales, in unit coordinates."""
    if isinstance(value, Mapping) and set(value) == set(spans):
        value = [value[name] for name in spans]
    values = value if isinstance(value, list) else [value] * len(spans)
    if len(values) != len(spans) or isinstance(value, Mapping):
        raise ProblemError(
            f"{where}: lengthscale must be one number, or one for each of {', '.join(spans)}"
        )
    lengths = tuple(
        constant(v, where) / span for v, span in zip(values, spans.values(), strict=True)
    )
    for name, length in zip(spans, lengths, strict=True):
        if not _LENGTHS[0] <= length <= _LENGTHS[1]:
            raise ProblemError(
                f"{where}: the lengthscale must be from {_LENGTHS[0]:g} to {_LENGTHS[1]:g} times the range of {name}"
            )
    return lengths


def _check(entry: Mapping[str, Any], where: str) -> None:
    for key in entry:
        if key not in _KEYS:
            raise ProblemError(f"{where}: unknown key '{key}'.{suggest(key, _KEYS)}")
    if missing := [key for key in ("over", "sd", "lengthscale") if key not in entry]:
        raise ProblemError(
            f"{where}: a function needs '{missing[0]}', as in "
            '{ over = ["x"], mean = 0, sd = 0.5, lengthscale = 0.3 }'
        )
    if (kernel := entry.get("kernel", "rbf")) not in KERNELS:
        raise ProblemError(f"{where}: unknown kernel {kernel!r:.40}.{suggest(kernel, KERNELS)}")
    if type(terms := entry.get("terms", 1)) is not int or not 1 <= terms <= MOST_TERMS:
        raise ProblemError(f"{where}: terms must be a whole number from 1 to {MOST_TERMS}")
    if constant(entry["sd"], where) <= 0:
        raise ProblemError(f"{where}: sd must be positive")


def read_parameters(
    keys: Mapping[str, Any],
    bounds: Mapping[str, tuple[float, float]],
    name: str,
    stored: Mapping[str, Modes],
) -> tuple[dict[str, Prior], dict[str, Prior], dict[str, Function]]:
    """The unknown ones and the known ones, with a function as its terms; and the functions."""
    entries = [
        (kind, key, value) for kind in ("unknown", "known") for key, value in keys[kind].items()
    ]
    declared = {key: value for _, key, value in entries if isinstance(value, Mapping)}
    for kind, key, value in entries:
        if key in declared:
            _check(value, f"{name}, {kind} {key}")
    left = MOST_TERMS - sum(entry.get("terms", 0) for entry in declared.values())
    if (sharing := sum("terms" not in entry for entry in declared.values())) > left:
        raise ProblemError(
            f"{name}: the functions have more terms than the limit of {MOST_TERMS} in all"
        )
    priors, functions = {"unknown": dict[str, Prior](), "known": {}}, {}
    for kind, key, value in entries:
        where = f"{name}, {kind} {key}"
        if key not in declared:
            priors[kind][key] = Prior.parse(value, where)
            continue
        axes, terms = _axes(value["over"], list(bounds), where), value.get("terms")
        spans = {c: high - low for c, (low, high) in (list(bounds.items())[a] for a in axes)}
        lengths = _lengths(value["lengthscale"], spans, where)
        modes = stored.get(key) or leading_modes(
            value.get("kernel", "rbf"), lengths, terms, terms or left // sharing
        )
        if terms is None:
            left, sharing = left - len(modes), sharing - 1
        mean, sd = constant(value.get("mean", 0), where), constant(value["sd"], where)
        functions[key] = Function(key, axes, mean, sd, modes, sum(map(len, priors.values())))
        priors[kind] |= dict.fromkeys(functions[key].terms, TERM)
    return priors["unknown"], priors["known"], functions
