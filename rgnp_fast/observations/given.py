"""Readings for an inference, in whichever form they come: arrays, DataFrames or files."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..problem.pde import PDE
from ..tables.reader import is_frame
from .arrays import columns, with_terms
from .files import TableCase, measured_columns, read_cases
from .sources import Readings, as_readings, is_table


class Given(NamedTuple):
    """Readings in the form that `observe` takes."""

    x: Any
    readings: Any
    known: Any
    outputs: Sequence[str] | None
    deviations: dict[str, list[np.ndarray]] | None  # for a table: by column, where it gives them


def from_cases(pde: PDE, cases: Sequence[TableCase], outputs: Sequence[str] | None = None) -> Given:
    """A table's cases as arrays.

    `outputs` are the cases' columns, if those are not all the fields and outputs.
    """
    names, kept = (
        (list(outputs), list(range(len(outputs)))) if outputs else measured_columns(pde, cases)
    )
    deviations = {
        name: [np.nan_to_num(case.deviations[:, [i]]) for case in cases]
        for name, i in zip(names, kept, strict=True)
        if all(
            (np.isnan(case.deviations[:, i]) <= np.isnan(case.readings[:, i])).all()
            for case in cases
        )
    }
    known = {name: [case.params[name] for case in cases] for name in cases[0].params}
    readings = [case.readings[:, kept] for case in cases]
    return Given([case.x for case in cases], readings, known, names, deviations)


def _by_name(value: Any, names: Sequence[str], needs_all: bool) -> Any:
    """A DataFrame's columns go by their names if it has these, and otherwise by position."""
    if not is_frame(value):
        return value
    present = [name for name in names if name in list(value.columns)]
    if len(present) < (len(names) if needs_all else 1):
        return value
    return {name: value[name].to_numpy(float, na_value=np.nan) for name in present}


def _tables(x: Any, readings: Any) -> list[Readings] | None:
    for table, other in ((x, readings), (readings, x)):
        tables = table if isinstance(table, list | tuple) else [table]
        if len(tables) and all(map(is_table, tables)):
            if other is None or other is table:
                return [as_readings(each) for each in tables]
            if not all(map(is_frame, tables)):
                raise InputError(
                    "a file holds both the points and the readings, so it is given alone"
                )
    return None


def gathered(pde: PDE, x: Any, readings: Any, known: Any, outputs: Any, shared: bool) -> Given:
    """The arguments of `infer` in one form, with any tables read."""
    if (tables := _tables(x, readings)) is None:
        if readings is None:
            raise InputError("infer needs points and readings, or a table that holds both")
        measurable = [*pde.fields, *pde.outputs] if outputs is None else columns(pde, outputs)
        x, readings = _by_name(x, pde.domain.names, True), _by_name(readings, measurable, False)
        return Given(x, readings, known, outputs, None)
    names = None if outputs is None else columns(pde, outputs)
    is_partial = known is None or isinstance(known, Mapping)
    known = with_terms(pde, known or {}) if is_partial else known
    needed = [name for name in pde.known if is_partial and name not in known]
    cases = [
        case
        for table in tables
        for case in read_cases(
            table, pde, needed, measurable=names, with_deviations=True, by_parameters=shared
        )
    ]
    given = from_cases(pde, cases, names)
    return given._replace(known={**given.known, **known} if is_partial else known)
