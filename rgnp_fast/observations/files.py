"""Groups a table's rows into cases of a problem."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..problem.pde import PDE
from ..tables.reader import Table
from .arrays import varies, with_terms
from .data import Data, as_data
from .sources import as_readings, is_table, table_of

_DEVIATION = "_stddev"


class TableCase(NamedTuple):
    """The rows of a table that belong to one solution."""

    label: str | None
    rows: np.ndarray  # of the table
    x: np.ndarray  # [N, D]
    readings: np.ndarray  # [N, columns]
    params: dict[str, float]
    deviations: np.ndarray  # [N, columns]; NaN where the table gives none


def _groups(table: Table, varying: Sequence[str]) -> dict[Any, list[int]]:
    """The rows of each case: by the case column or, without one, by the values of the `varying` columns."""
    groups: dict[Any, list[int]] = defaultdict(list)
    if table.cases is None:
        columns = [table.columns[name] for name in varying if name in table.columns]
        columns = [c.tolist() for c in columns if not np.isnan(c).any()]
        for row, key in enumerate(
            zip(*columns, strict=True) if columns else [()] * len(table.lines)
        ):
            groups[key].append(row)
        return groups
    for row, label in enumerate(table.cases):
        if not label:
            raise InputError(f"{table.where(row, 'case')}: the case is empty")
        groups[label].append(row)
    return groups


def _constant(table: Table, name: str, rows: np.ndarray) -> float:
    values = table.columns[name][rows]
    given = np.flatnonzero(~np.isnan(values))
    if not len(given):
        raise InputError(f"{table.where(rows[0], name)}: this case has no value for {name}")
    if len(differing := given[values[given] != values[given[0]]]):
        raise InputError(
            f"{table.where(rows[differing[0]], name)}: {name} changes within one case; "
            "a column named case separates solutions"
        )
    return float(values[given[0]])


def _fill(table: Table, fixed: Mapping[str, float], defaults: Mapping[str, float]) -> None:
    for name, value in fixed.items():
        column = table.columns.get(name, np.empty(0))
        if not np.allclose(column[~np.isnan(column)], value, rtol=1e-9, atol=0):
            raise InputError(
                f"{name} is set to {value:g}, but {table.path.name} gives it another value"
            )
        table.columns[name] = np.full(len(table.lines), value)
    for name, value in defaults.items():
        table.columns.setdefault(name, np.full(len(table.lines), value))


def _stacked(table: Table, names: Sequence[str]) -> np.ndarray:
    nothing = np.full(len(table.lines), np.nan)
    return np.array([table.columns.get(n, nothing) for n in names]).reshape(-1, len(nothing)).T


def _places(table: Table, pde: PDE, needs: np.ndarray) -> np.ndarray:
    """The rows' points [N, D]. `needs` is True for each coordinate that a row must have."""
    names = pde.domain.names
    for name in itertools.compress(names, np.asarray(needs.any(0))):
        _require(table, name)
    x = _stacked(table, names)
    for row, axis in np.argwhere(np.isnan(x) & needs)[:1]:
        raise InputError(f"{table.where(row, names[axis])}: the coordinate is empty")
    return x


def _require(table: Table, name: str) -> None:
    if name not in table.columns and (function := name.partition("[")[0]) != name:
        raise InputError(f"the function {function} needs its values; give --set {function}=FILE")
    if name not in table.columns:
        raise InputError(
            f"{table.path.name} has no column '{name}'; add one, or give --set {name}=VALUE"
        )


def _deviations(table: Table, names: Sequence[str], readings: np.ndarray) -> np.ndarray:
    titles = [name + _DEVIATION for name in names]
    deviations = _stacked(table, titles)
    is_given = np.array([title in table.columns for title in titles], bool)
    for row, i in np.argwhere(~(deviations >= 0) & is_given & ~np.isnan(readings))[:1]:
        raise InputError(f"{table.where(row, titles[i])}: the deviation is empty or negative")
    return deviations


def read_cases(
    source: Any,
    pde: PDE,
    needed: Sequence[str],
    *,
    measurable: Sequence[str] | None = None,
    with_deviations: bool = False,
    defaults: Mapping[str, float] | None = None,
    by_parameters: bool | None = None,
) -> list[TableCase]:
    """Reads a table's cases from a path, a DataFrame or `Readings`.

    Args:
        needed: the parameters that must have a column, a fixed value or a default.
        measurable: what may be read; by default, the fields and outputs. If it is empty, the table
            is one of points.
        with_deviations: a column such as `u_stddev` is read.
        by_parameters: with no column of cases, rows with other parameters are another case. By
            default they are if the unknown ones are among the needed.
    """
    given = as_readings(source)
    names = [*pde.fields, *pde.outputs] if measurable is None else list(measurable)
    deviations = [name + _DEVIATION for name in names if with_deviations]
    table = table_of(
        given, pde, [*(names or pde.fields), *deviations], [*pde.domain.names, *needed]
    )
    _fill(table, {k: float(v) for k, v in with_terms(pde, given.fixed).items()}, defaults or {})
    if names and not any(name in table.columns for name in names):
        raise InputError(
            f"{table.path.name} has no column of readings ({', '.join(names)}); for a column per "
            "sensor, see --sensor"
        )
    readings = _stacked(table, names)
    everywhere = np.ones((len(readings), pde.domain.dims), bool)
    x = _places(table, pde, ~np.isnan(readings) @ varies(pde, names) if names else everywhere)
    for name in needed:
        _require(table, name)
    if ignored := [name for name in pde.unknown if name in table.columns and name not in needed]:
        warn(
            f"{table.path.name}: the column(s) {', '.join(ignored)} are what is inferred, and are not used"
        )
    if with_deviations and (
        twice := [n for n in pde.known if n in table.columns and n not in needed]
    ):
        raise InputError(
            f"{table.path.name} has a column '{twice[0]}', which is also given as known"
        )
    noise = _deviations(table, names, readings)
    if by_parameters is None:
        by_parameters = set(pde.unknown) <= set(needed)
    cases = []
    for label, listed in _groups(table, needed if by_parameters else ()).items():
        rows, label = np.array(listed), label if table.cases else None
        params = {name: _constant(table, name, rows) for name in needed}
        cases.append(TableCase(label, rows, x[rows], readings[rows], params, noise[rows]))
    return cases


def measured_columns(pde: PDE, cases: Sequence[TableCase]) -> tuple[list[str], list[int]]:
    """The fields, and any outputs that were read; and their positions in the cases' readings."""
    is_read = ~np.isnan(np.concatenate([case.readings for case in cases])).all(0)
    kept = [i for i, read in enumerate(is_read) if read or i < len(pde.fields)]
    return [[*pde.fields, *pde.outputs][i] for i in kept], kept


def read_data(source: Any, pde: PDE, measurable: Sequence[str] | None = None) -> Data:
    """Solved or measured cases, with all their parameters."""
    cases = read_cases(source, pde, [*pde.parameters], measurable=measurable)
    unknown, known = (
        {name: [c.params[name] for c in cases] for name in kind}
        for kind in (pde.unknown, pde.known)
    )
    names, kept = measured_columns(pde, cases)
    readings = [case.readings[:, kept] for case in cases]
    return Data([case.x for case in cases], readings, unknown, known, outputs=names)


def data_from(source: Any, pde: PDE, measurable: Sequence[str] | None = None) -> Data:
    """Training data from a table, or anything that `as_data` takes."""
    return read_data(source, pde, measurable) if is_table(source) else as_data(source)
