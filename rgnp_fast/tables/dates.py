"""A column of dates or clock times, as the time since an origin."""

import re
import warnings
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from ..errors import InputError, suggest, warn

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "y": 365.25 * 86400}
_SPELLED = {"sec": "s", "second": "s", "minute": "min", "hr": "h", "hour": "h", "day": "d"}
_SPELLED |= {"year": "y", "yr": "y", "millisecond": "ms"}
FIRST = "first"  # as an origin: the earliest row

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.I)
_YEAR_LAST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_YEAR_FIRST = re.compile(r"\d{4}([./-])\d\d?\1\d\d?(?!\d)")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WORDED = re.compile(
    rf"(?:[a-z]+,? )?(?:\d\d?[a-z.]{{0,2}}[ -]{_MONTH}|{_MONTH} \d\d?[a-z]{{0,2}}),?[ -]\d\d", re.I
)
_LONGEST = 60  # characters
_SOME_DAY = datetime(2000, 1, 1)  # for clock times with no date


class Calendar(NamedTuple):
    origin: str | None = None  # the moment at which the coordinate is 0, or FIRST
    unit: str | None = None
    day_first: bool | None = None


def is_moment(cell: str) -> bool:
    return len(cell) <= _LONGEST and bool(
        _CLOCK.fullmatch(cell) or any(p.match(cell) for p in (_YEAR_LAST, _YEAR_FIRST, _WORDED))
    )


def _seconds_in(unit: str) -> float:
    word = unit.lower() if unit.lower() in SECONDS else unit.lower().removesuffix("s")
    if (word := _SPELLED.get(word, word)) not in SECONDS:
        raise InputError(f"unknown unit of time '{unit:.20}'.{suggest(unit, SECONDS)}")
    return SECONDS[word]


def _is_day_first(cells: Sequence[str], where: Callable[[int], str]) -> bool:
    dates = {i: m for i, cell in enumerate(cells) if (m := _YEAR_LAST.match(cell))}
    days_first, months_first = (any(int(m[part]) > 12 for m in dates.values()) for part in (1, 3))
    if days_first or months_first:
        return days_first
    for row, match in dates.items():
        if int(match[1]) != int(match[3]):
            raise InputError(
                f"{where(row)}: '{cells[row]}' could be day-first or month-first; say which with "
                "--day-first or --month-first (in Python, day_first=True or False)"
            )
    return True


def _moment(cell: str, day_first: bool, day: datetime) -> datetime | None:
    """A clock time alone is on `day`."""
    from dateutil import parser

    try:
        if clock := _CLOCK.fullmatch(cell):
            hours = int(clock[1]) % 12 + 12 * (clock[4] in "pP") if clock[4] else int(clock[1])
            seconds = float((clock[3] or "0").replace(",", "."))
            return day + timedelta(hours=hours, minutes=int(clock[2]), seconds=seconds)
        if date := _YEAR_LAST.match(cell):  # spelled out, so that the parser cannot swap them
            d, month = (date[1], date[3]) if day_first else (date[3], date[1])
            year = date[4] if len(date[4]) == 4 else datetime.strptime(date[4], "%y").year
            cell = f"{year}-{int(month):02}-{int(d):02}{cell[date.end() :].lstrip(',')}"
        elif not is_moment(cell):
            return None
        if _YEAR_FIRST.match(cell) and int(re.split(r"[./-]", cell)[1]) > 12:
            return None
        try:
            return datetime.fromisoformat(cell)
        except ValueError:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # a time zone that it does not know
                return parser.parse(cell, default=_SOME_DAY)
    except (ValueError, OverflowError, Warning):
        return None


def _past_midnight(moments: dict[int, datetime], where: Callable[[int], str]) -> None:
    """A clock that falls back by over half a day has passed midnight."""
    days, last = timedelta(0), None
    for row, moment in moments.items():
        if last is not None and last - moment > timedelta(hours=12):
            days += timedelta(days=1)
            warn(f"{where(row)}: the clock falls back, so this is taken as the next day")
        moments[row], last = moment + days, moment


def _origin(text: str, moments: Sequence[datetime], day_first: bool, has_dates: bool) -> datetime:
    first = min(moments)
    if text.lower() == FIRST:
        return first
    origin = _moment(text, day_first, first.replace(hour=0, minute=0, second=0, microsecond=0))
    if origin is None:
        raise InputError(f"the origin '{text:.40}' is not a date or a clock time")
    if not has_dates and not _CLOCK.fullmatch(text):
        raise InputError("the table has clock times with no date, so the origin must be one too")
    if origin.tzinfo and not first.tzinfo:
        raise InputError("the origin has a time zone, and the table's times have none")
    return origin.replace(tzinfo=origin.tzinfo or first.tzinfo)


def elapsed(cells: Sequence[str], calendar: Calendar, where: Callable[[int], str]) -> np.ndarray:
    """NaN for an empty cell. `where` names a row's cell, for messages."""
    rows = [row for row, cell in enumerate(cells) if cell]
    if calendar.origin is None or calendar.unit is None:
        raise InputError(
            f"{where(rows[0])}: '{cells[rows[0]]:.40}' is a date or a clock time. Give the moment at "
            f"which the coordinate is 0 with --origin (or --origin {FIRST}), and its unit with "
            f"--time-unit ({', '.join(SECONDS)}); in Python, Readings(origin=..., time_unit=...)"
        )
    text, day_first = calendar.origin.strip(), calendar.day_first
    if day_first is None:
        day_first = _is_day_first(
            [*cells, text], lambda row: where(row) if row < len(cells) else "the origin"
        )
    moments: dict[int, datetime] = {}
    has_dates = not _CLOCK.fullmatch(cells[rows[0]])
    for row in rows:
        if (moment := _moment(cells[row], day_first, _SOME_DAY)) is None:
            raise InputError(f"{where(row)}: '{cells[row]:.40}' is not a date or a clock time")
        moments[row] = moment
        if bool(_CLOCK.fullmatch(cells[row])) == has_dates:
            raise InputError(f"{where(row)}: some times have a date, and others none")
        if bool(moment.tzinfo) != bool(moments[rows[0]].tzinfo):
            raise InputError(f"{where(row)}: some times have a time zone, and others none")
    if not has_dates:
        _past_midnight(moments, where)
    origin = _origin(text, list(moments.values()), day_first, has_dates)
    seconds = np.full(len(cells), np.nan)
    seconds[rows] = [(moment - origin).total_seconds() for moment in moments.values()]
    return seconds / _seconds_in(calendar.unit)
