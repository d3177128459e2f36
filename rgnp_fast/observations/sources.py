"""`Readings`: a table as a logger or a spreadsheet wrote it, with what it takes to read it."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, suggest, warn
from ..problem.pde import PDE
from ..problem.priors import constant
from ..tables.dates import FIRST, Calendar, seconds_in
from ..tables.header import match
from ..tables.reader import CASE, Form, Table, is_frame, read_table
from .volumes import volume_table

_USUAL_CODES = -999, -999.9, -999.25, -6999, -7999, -9999, -9999.9, -99999, 6999, 7999, 9999, 99999
_FAR = 3.0  # times the range of the other readings, beyond which such a code is no reading
_MILLISECONDS = "ms", "msec", "millisecond", "milliseconds"  # titles of a column of them
_PLACED = re.compile(r"(?<!\w)(\w+) ?\(([^()=]{1,40}=[^()]{1,200})\)")


@dataclass
class Readings:
    """A table's path or a DataFrame, and how it is laid out. See docs/files.md.

    Args:
        sheet: of a spreadsheet: its name, or its position from 1.
        skip: lines before the table.
        columns: names for the columns, in order; "_" skips one.
        decimal: the decimal mark, where the table leaves it in doubt.
        sensors: for a column per sensor, each title with what it reads, as in {"PZ1": "s(r=30)"}.
        time: the title of the column of times, or those of the dates, the clock times and any
            milliseconds.
        origin, time_unit: for dates and clock times: the moment at which the coordinate is 0, or
            "first"; and its unit, one of ms, s, min, h, d and y.
        day_first: whether 01/02/2026 is in February.
        year_first: whether 26/02/01 is in 2026.
        missing: codes that stand for no reading, such as -9999.
        fixed: values of coordinates or parameters that have no column.
    """

    source: Any
    _: KW_ONLY
    sheet: str | int | None = None
    skip: int = 0
    columns: Sequence[str] | None = None
    decimal: str | None = None
    sensors: Mapping[str, str] = field(default_factory=dict)
    time: str | Sequence[str] = ()
    origin: Any = None
    time_unit: str | None = None
    day_first: bool | None = None
    year_first: bool = False
    missing: float | Sequence[float] = ()
    fixed: Mapping[str, Any] = field(default_factory=dict)


def is_table(value: Any) -> bool:
    return isinstance(value, Readings | str | os.PathLike) or is_frame(value)


def as_readings(value: Any) -> Readings:
    return value if isinstance(value, Readings) else Readings(value)


class Sensor(NamedTuple):
    """What one column of a logger's table reads, and where."""

    reads: str  # a field, an output, or the deviation of one
    place: dict[str, float]


def _sensor(text: str, pde: PDE, measurable: Sequence[str]) -> Sensor:
    placed, where = _PLACED.fullmatch(text.strip()), f"the sensor '{text:.60}'"
    name, place = placed[1] if placed else text.strip(), {}
    if name not in measurable:
        raise InputError(
            f"{where} must name what is read and where, as in {measurable[0]}({pde.domain.names[0]}=1)."
        )
    for part in placed[2].split(",") if placed else ():
        key, _, value = (word.strip() for word in part.partition("="))
        if key not in pde.domain.names:
            raise InputError(f"{where}: '{key}' is no coordinate.{suggest(key, pde.domain.names)}")
        place[key] = constant(value, where)
    return Sensor(name, place)


def _row_per_reading(table: Table, sensors: Mapping[str, Sensor]) -> Table:
    """A table with a column per sensor, as one with a row per place and time."""
    places: list[tuple[dict[str, float], dict[str, np.ndarray]]] = []
    for title, (name, place) in sensors.items():
        if taken := [key for key in place if key in table.columns]:
            raise InputError(f"{table.path.name}: both a column and '{title}' give {taken[0]}")
        if name in table.columns and name not in sensors:
            raise InputError(f"{table.path.name}: both a column and '{title}' give {name}")
        read = next((r for at, r in places if at == place and name not in r), None)
        if read is None:
            places.append((place, read := {}))
        read[name] = table.columns[title]
    shared = {name: column for name, column in table.columns.items() if name not in sensors}
    nothing, count = np.full(len(table.lines), np.nan), len(places)
    blocks = [shared | {k: np.full_like(nothing, v) for k, v in at.items()} | r for at, r in places]
    names = dict.fromkeys(name for block in blocks for name in block)
    columns = {name: np.concatenate([b.get(name, nothing) for b in blocks]) for name in names}
    return Table(table.path, columns, table.cases and table.cases * count, [*table.lines] * count)


def _name_time(table: Table, titles: Sequence[str], form: Form, pde: PDE) -> None:
    if pde.time is None and pde.domain.dims > 1:
        raise InputError(f"{pde.name} has no coordinate of time for --time to give")
    name, fraction = pde.domain.names[pde.time or 0], None
    if table.moments and len(numeric := [t for t in titles if t in table.columns]) == 1:
        fraction, titles = table.columns.pop(numeric[0]), [t for t in titles if t not in numeric]
        if ((fraction < 0) | (fraction >= 1000)).any():
            raise InputError(
                f"{table.path.name}: '{numeric[0]}' holds no clock times or milliseconds"
            )
    if len(titles) == 1 and titles[0] in table.columns:
        if form.calendar.origin is not None or form.calendar.unit is not None:
            raise InputError(
                f"{table.path.name}: '{titles[0]}' holds numbers, which are taken as they are; "
                "--origin and --time-unit are for dates and clock times"
            )
        table.columns[name] = table.columns.pop(titles[0])
    elif len(titles) > 2 or set(titles) != set(table.moments):
        raise InputError("--time takes one column, or one of dates and one of clock times")
    table.read_moments(form, name)
    if fraction is not None and form.calendar.unit is not None:
        times, seconds = table.columns[name], np.nan_to_num(fraction) / 1000
        if str(form.calendar.origin).strip().lower() == FIRST:
            seconds = seconds - seconds[times == np.nanmin(times)].min()
        table.columns[name] = times + seconds / seconds_in(form.calendar.unit)


def _without_codes(table: Table, names: Sequence[str], codes: Any) -> None:
    """Makes these codes NaN in the columns of readings, and warns of what looks like another."""
    try:
        codes = np.array(codes, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"missing must be one or more numbers, not {codes!r:.60}") from None
    for name in (name for name in names if name in table.columns):
        column = table.columns[name] = np.where(
            np.isin(table.columns[name], codes), np.nan, table.columns[name]
        )
        is_code = np.isin(column, _USUAL_CODES)
        if len(others := column[~is_code & ~np.isnan(column)]) and is_code.any():
            reach = _FAR * max(np.ptp(others), 0.1 * np.abs(others).max())
            for row in np.flatnonzero(is_code & (np.abs(column - np.median(others)) > reach))[:1]:
                warn(
                    f"{table.where(row, name)}: {column[row]:g} is far from the other readings, and "
                    f"is a usual code for none. If it is one, give --missing {column[row]:g} (in "
                    f"Python, Readings(missing={column[row]:g}))"
                )


def table_of(
    readings: Readings, pde: PDE, measurable: Sequence[str], vital: Sequence[str]
) -> Table:
    """Reads a table, with a column for each coordinate, parameter and `measurable` name that it gives.

    A row is dropped if a spreadsheet's error stands in one of the `vital` columns.
    """
    if not isinstance(readings.source, str | os.PathLike) and not is_frame(readings.source):
        raise InputError(f"a table is a path or a DataFrame, not {readings.source!r:.60}")
    times = [readings.time] if isinstance(readings.time, str) else list(readings.time)
    sensors = {t: _sensor(text, pde, measurable) for t, text in readings.sensors.items()}
    asked = [*times, *sensors]

    def titled_by_place(lines: Sequence[str]) -> list[str]:
        for title in (hit for line in lines for hit in _PLACED.finditer(line[:10_000])):
            keys = {part.partition("=")[0].strip() for part in title[2].split(",")}
            if title[1] in measurable and keys <= set(pde.domain.names):
                sensors.setdefault(title[0], _sensor(title[0], pde, measurable))
        return list(sensors)

    origin = None if readings.origin is None else str(readings.origin)
    calendar = Calendar(origin, readings.time_unit, readings.day_first, readings.year_first)
    dated = times or pde.domain.names
    form = Form(readings.columns, readings.decimal, readings.sheet, readings.skip, calendar, dated)
    # With a column of times named, a logger's own `t` or `T` is not that coordinate.
    coordinates = [n for a, n in enumerate(pde.domain.names) if not times or a != (pde.time or 0)]
    names = [*coordinates, *measurable, *pde.parameters, *asked]
    has_fraction = any(match(title, _MILLISECONDS) for title in times)
    spare = [
        n for n in _MILLISECONDS if times and origin and not has_fraction and not match(n, names)
    ]
    names += spare
    table = volume_table(readings.source, pde, names) or read_table(
        readings.source, names, titled_by_place, **form._asdict()
    )
    if missing := [t for t in asked if t not in table.columns and t not in table.moments]:
        raise InputError(f"{table.path.name} has no column '{missing[0]}'")
    _without_codes(table, [*measurable, *sensors], readings.missing)
    if times:
        has_own = any(
            re.search(r":\d\d[.,]0*[1-9]", c) for cells in table.moments.values() for c in cells
        )
        times += [n for n in spare if n in table.columns and table.moments and not has_own][:1]
        _name_time(table, times, form, pde)
    elif not table.moments and (origin is not None or readings.time_unit is not None):
        raise InputError(
            f"{table.path.name} has no dates or clock times for --origin and --time-unit; name "
            "their column with --time"
        )
    table.read_moments(form)
    if lost := {row for name in (*vital, *times, CASE) for row in table.failed.get(name, ())}:
        table = table.without(lost)
        if not table.lines:
            raise InputError(f"{table.path.name} has no row without a spreadsheet's error")
    present = {title: sensor for title, sensor in sensors.items() if title in table.columns}
    return _row_per_reading(table, present) if present else table
