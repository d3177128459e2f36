"""Groups a table's rows into cases of a problem."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..problem.pde import PDE
from ..tables.reader import CASE, Table, read_table
from .data import Data, as_data


class Case(NamedTuple):
    label: str | None
    rows: np.ndarray  # of the table
    x: np.ndarray  # [N, D]
    readings: np.ndarray  # [N, F]
    params: dict[str, float]


def _groups(table: Table, varying: Sequence[str]) -> dict[Any, list[int]]:
    """By the case column or, without one, by the values of the `varying` columns."""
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


def read_cases(
    path: Path,
    pde: PDE,
    needed: Sequence[str],
    fixed: Mapping[str, float] | None = None,
    *,
    with_readings: bool = True,
    defaults: Mapping[str, float] | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
) -> list[Case]:
    """Every coordinate and each `needed` parameter must be a column, or be in `fixed` or `defaults`."""
    names = [*pde.domain.names, *pde.fields, *pde.parameters]
    table = read_table(path, names, columns, decimal)
    # A reading cannot be used without its place, its parameters and its case.
    vital = [*pde.domain.names, *needed, CASE]
    if lost := {row for name in vital for row in table.failed.get(name, ())}:
        table = table.without(lost)
        if not table.lines:
            raise InputError(f"{path.name} has no row without a spreadsheet's error")
    for name, value in (fixed or {}).items():
        column = table.columns.get(name, np.empty(0))
        if not np.allclose(column[~np.isnan(column)], value, rtol=1e-9, atol=0):
            raise InputError(f"{name} is set to {value:g}, but {path.name} gives it another value")
        table.columns[name] = np.full(len(table.lines), value)
    for name, value in (defaults or {}).items():
        table.columns.setdefault(name, np.full(len(table.lines), value))
    for name in [*pde.domain.names, *needed]:
        if name not in table.columns:
            raise InputError(
                f"{path.name} has no column '{name}'; add one, or give --set {name}=VALUE"
            )
    if with_readings and not any(name in table.columns for name in pde.fields):
        raise InputError(f"{path.name} has no column for a field ({', '.join(pde.fields)})")
    if ignored := [name for name in pde.unknown if name in table.columns and name not in needed]:
        warn(
            f"{path.name}: the column(s) {', '.join(ignored)} are what is inferred, and are not used"
        )

    nothing = np.full(len(table.lines), np.nan)
    x = np.stack([table.columns[name] for name in pde.domain.names], 1)
    readings = np.stack([table.columns.get(name, nothing) for name in pde.fields], 1)
    unplaced = np.isnan(x) & (~np.isnan(readings).all(1, keepdims=True) | (not with_readings))
    if unplaced.any():
        row, axis = np.argwhere(unplaced)[0]
        raise InputError(f"{table.where(row, pde.domain.names[axis])}: the coordinate is empty")
    separate = needed if set(pde.unknown) <= set(needed) else ()
    cases = []
    for label, listed in _groups(table, separate).items():
        rows = np.array(listed)
        params = {name: _constant(table, name, rows) for name in needed}
        cases.append(Case(label if table.cases else None, rows, x[rows], readings[rows], params))
    return cases


def read_data(
    path: Path, pde: PDE, fixed: Mapping[str, float] | None = None, **options: Any
) -> Data:
    """Solved or measured cases, with all their parameters."""
    cases = read_cases(path, pde, [*pde.parameters], fixed, **options)
    unknown, known = (
        {name: [c.params[name] for c in cases] for name in kind}
        for kind in (pde.unknown, pde.known)
    )
    return Data([c.x for c in cases], [c.readings for c in cases], unknown, known)


def data_from(source: Any, pde: PDE) -> Data:
    """From a table's path, or anything that `as_data` takes."""
    return (
        read_data(Path(source), pde) if isinstance(source, str | os.PathLike) else as_data(source)
    )
