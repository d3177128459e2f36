"""The flags that say how a table is laid out, and what noise its readings have."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, suggest
from ..observations.noise import UNKNOWN
from ..observations.sources import Readings
from ..problem.priors import constant
from ..tables.dates import FIRST, SECONDS

_LAYOUT = [
    "set",
    "columns",
    "decimal",
    "sheet",
    "skip",
    "sensor",
    "time",
    "origin",
    "time_unit",
    "missing",
]


def declare(command: ArgumentParser) -> None:
    command.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix a parameter or a coordinate",
    )
    add = command.add_argument_group("how the table is laid out").add_argument
    add("--columns", metavar="A,B,...", help="name its columns in order; _ skips one")
    add("--decimal", choices=[".", ","], metavar="MARK", help="its decimal mark")
    add("--sheet", metavar="NAME", help="of a spreadsheet, by name or by position from 1")
    add("--skip", type=int, default=0, metavar="N", help="lines before the table")
    add(
        "--sensor",
        action="append",
        default=[],
        metavar="TITLE=PLACE",
        help="what a column reads, and where, as in 'PZ1=s(r=30)'",
    )
    add(
        "--time",
        action="append",
        default=[],
        metavar="TITLE",
        help="the column of times; twice, for one of dates and one of clock times",
    )
    add("--origin", metavar="MOMENT", help=f"the date or clock time at which time is 0, or {FIRST}")
    add("--time-unit", metavar="UNIT", help=f"of that coordinate: {', '.join(SECONDS)}")
    add("--day-first", action="store_const", const=True, help="01/02/2026 is in February")
    add("--month-first", dest="day_first", action="store_const", const=False, help="or in January")
    add("--year-first", action="store_true", help="26/02/01 is in 2026")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="CODE,...",
        help="codes that stand for no reading, such as -9999",
    )


def refuse_layout(arguments: Namespace, flag: str) -> None:
    """Refuses the flags that describe a table, when no table was given."""
    if given := [name for name in _LAYOUT if getattr(arguments, name)]:
        raise InputError(f"--{given[0].replace('_', '-')} describes the table given with {flag}")


def listed(text: str) -> list[str]:
    """The parts of a text between commas that are outside brackets."""
    return [part.strip() for part in re.split(r",(?![^(]*\))", text)]


def _sensors(texts: Sequence[str]) -> dict[str, str]:
    sensors = {}
    for text in texts:
        if (match := re.fullmatch(r"(.+?)=\s*(\w+\s*(?:\([^()]*\))?)\s*", text)) is None:
            raise InputError(f"--sensor takes TITLE=PLACE, as in 'PZ1=s(r=30)', not '{text}'")
        if match[1].strip() in sensors:
            raise InputError(f"--sensor: {match[1]} is given twice")
        sensors[match[1].strip()] = match[2]
    return sensors


def readings(path: Path, arguments: Namespace, fixed: Mapping[str, float]) -> Readings:
    """A table, with the layout that the flags give."""
    columns = arguments.columns and re.findall(r"[^\s,(]+(?:\([^)]*\))?", arguments.columns)
    return Readings(
        path,
        sheet=arguments.sheet,
        skip=arguments.skip,
        columns=columns,
        decimal=arguments.decimal,
        sensors=_sensors(arguments.sensor),
        time=arguments.time,
        origin=arguments.origin,
        time_unit=arguments.time_unit,
        day_first=arguments.day_first,
        year_first=arguments.year_first,
        missing=[
            constant(code, "--missing") for text in arguments.missing for code in listed(text)
        ],
        fixed=fixed,
    )


def _deviation(text: str) -> float | str:
    return UNKNOWN if text.strip().lower() == UNKNOWN else constant(text, "--noise")


def noise(text: str, names: Sequence[str], values: Sequence[np.ndarray]) -> dict[str, Any]:
    """One deviation, one for each column in order, or NAME=SD pairs. `values` are the cases' readings."""
    parts, given = listed(text), {}
    if "=" not in text:
        if len(parts) not in (1, len(names)) or (
            len(parts) == 2 and "." not in text and parts[0] == "0"
        ):
            raise InputError(
                f"--noise takes one number such as 0.05, or FIELD=SD for each field, not '{text}'"
            )
        return dict(zip(names, map(_deviation, parts * (len(names) // len(parts))), strict=True))
    for name, _, value in (map(str.strip, part.partition("=")) for part in parts):
        if name not in names or name in given:
            raise InputError(
                f"--noise: '{name}' is given twice, or is not read.{suggest(name, names)}"
            )
        given[name] = _deviation(value)
    for name, is_read in zip(names, ~np.isnan(np.concatenate(values)).all(0), strict=True):
        if is_read and name not in given:
            raise InputError(f"--noise has no value for {name}, which the table measures")
    return given
