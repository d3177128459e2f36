"""A column of dates or clock times, as the time since an origin."""

import re
import warnings
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from ..errors import InputError, suggest, warn
from .zones import with_plain_offsets

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "y": 365.25 * 86400}
_SPELLED = {"sec": "s", "second": "s", "minute": "min", "hr": "h", "hour": "h", "day": "d"}
_SPELLED |= {"year": "y", "yr": "y", "millisecond": "ms"}
FIRST = "first"  # as an origin: the earliest row

_CLOCK = re.compile(r"(-?\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.I)
_DOTTED_CLOCK = re.compile(r"(?:^|(?<=\d )|(?<=\d, ))([01]?\d|2[0-4])\.([0-5]\d)(?:\.([0-5]\d))?$")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(?::00(?:\.0+)?)?(?![\d:.]))")
_YEAR_LAST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_YEAR_FIRST = re.compile(r"\d{4}([./-])\d\d?\1\d\d?(?!\d)")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WORDED = re.compile(
    rf"(?:[a-z]+,? )?(?:\d\d?[a-z.]{{0,2}}[ -]{_MONTH}|{_MONTH} \d\d?[a-z]{{0,2}}),?[ -]\d\d", re.I
)
_LONGEST = 60  # characters
_SOME_DAY = datetime(2000, 1, 1)  # for clock times with no date


class Calendar(NamedTuple):
    """How dates and clock times become a coordinate."""

    origin: str | None = None  # the moment at which the coordinate is 0, or FIRST
    unit: str | None = None
    day_first: bool | None = None
    year_first: bool = False  # 26/02/01 is in 2026


def is_moment(cell: str) -> bool:
    return len(cell) <= _LONGEST and bool(
        _CLOCK.fullmatch(cell) or any(p.match(cell) for p in (_YEAR_LAST, _YEAR_FIRST, _WORDED))
    )


def is_clock(cell: str) -> bool:
    return _CLOCK.fullmatch(cell) is not None


def is_dotted_clock(cell: str) -> bool:
    """Whether a cell is like 14.05, which could as well be a number."""
    return _DOTTED_CLOCK.fullmatch(cell) is not None


def with_colons(cell: str) -> str:
    """A cell with a dotted clock time at its end written in the usual way."""
    return _DOTTED_CLOCK.sub(lambda m: ":".join(filter(None, m.groups())), cell)


def _with_year_first(cell: str) -> str:
    if (date := _YEAR_LAST.match(cell)) is None or len(date[4]) > 2:
        return cell
    year = datetime.strptime(date[1].zfill(2), "%y").year
    return f"{year}-{int(date[3]):02}-{date[4]}{cell[date.end() :].lstrip(',')}"


def _refuse_likely_year_first(
    cells: Sequence[str], day_first: bool, where: Callable[[int], str]
) -> None:
    """Asks, if dates such as 23/11/14 would lie closer together with the year first."""
    dates = {m[0]: row for row, cell in enumerate(cells) if (m := _YEAR_LAST.match(cell))}
    usual, other = (
        [_moment(read(date), day_first, _SOME_DAY) for date in dates]
        for read in (str, _with_year_first)
    )
    usual_days, other_days = ([day for day in days if day] for days in (usual, other))
    if not len(other_days) == len(usual_days) == len(dates) > 1:
        return
    if max(other_days) - min(other_days) < max(usual_days) - min(usual_days):
        date, row = next(iter(dates.items()))
        raise InputError(
            f"{where(row)}: '{date}' may have the year first; say which with --year-first, --day-first or "
            "--month-first (in Python, year_first=True, or day_first=True or False)"
        )


def seconds_in(unit: str) -> float:
    """The length of a unit of time, however it is spelled."""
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
                "--day-first or --month-first (in Python, day_first=True or False), or --year-first"
            )
    return True


def _moment(cell: str, day_first: bool, day: datetime) -> datetime | None:
    """A clock time alone is on `day`."""
    from dateutil import parser

    try:
        if clock := _CLOCK.fullmatch(cell):
            hours = int(clock[1]) % 12 + 12 * (clock[4] in "pP") if clock[4] else int(clock[1])
            seconds = float((clock[3] or "0").replace(",", "."))
            length = timedelta(hours=abs(hours), minutes=int(clock[2]), seconds=seconds)
            return day - length if cell.startswith("-") else day + length
        if _END_OF_DAY.search(cell):
            midnight = _moment(_END_OF_DAY.sub("00", cell), day_first, day)
            return midnight and midnight + timedelta(days=1)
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
        if last is not None and last - moment > timedelta(hours=12) and moment >= _SOME_DAY:
            days += timedelta(days=1)
            warn(f"{where(row)}: the clock falls back, so this is taken as the next day")
        moments[row], last = moment + days, moment


def _origin(text: str, moments: Sequence[datetime], day_first: bool, has_dates: bool) -> datetime:
    first = min(moments)
    if text.lower() == FIRST:
        return first
    day = first.replace(hour=0, minute=0, second=0, microsecond=0) if has_dates else _SOME_DAY
    origin = _moment(text, day_first, day)
    if origin is None:
        raise InputError(f"the origin '{text:.40}' is not a date or a clock time")
    if not has_dates and not _CLOCK.fullmatch(text):
        raise InputError("the table has clock times with no date, so the origin must be one too")
    if origin.tzinfo and not first.tzinfo:
        raise InputError("the origin has a time zone, and the table's times have none")
    if origin.tzinfo and not _CLOCK.fullmatch(text):
        return origin
    # The zone may change with summer time, so the origin takes that of the row whose clock is nearest.
    local = origin.replace(tzinfo=None)
    return local.replace(
        tzinfo=min(moments, key=lambda m: abs(m.replace(tzinfo=None) - local)).tzinfo
    )


def elapsed(cells: Sequence[str], calendar: Calendar, where: Callable[[int], str]) -> np.ndarray:
    """The time since the origin; NaN for an empty cell. `where` names a row's cell, for messages."""
    rows = [row for row, cell in enumerate(cells) if cell]
    if calendar.origin is None or calendar.unit is None:
        raise InputError(
            f"{where(rows[0])}: '{cells[rows[0]]:.40}' is a date or a clock time. Give the moment at "
            f"which the coordinate is 0 with --origin (or --origin {FIRST}), and its unit with "
            f"--time-unit ({', '.join(SECONDS)}); in Python, Readings(origin=..., time_unit=...)"
        )
    every = [
        with_colons(cell) if " " in cell else cell for cell in [*cells, calendar.origin.strip()]
    ]
    if is_dotted_clock(every[-1]) and (is_clock(every[rows[0]]) or every[-1].count(".") == 1):
        every[-1] = with_colons(every[-1])
    every = with_plain_offsets(list(map(_with_year_first, every)) if calendar.year_first else every)

    def name_of(row: int) -> str:
        return where(row) if row < len(cells) else "the origin"

    (*cells, text), day_first = every, calendar.day_first
    if day_first is None:
        day_first = _is_day_first(every, name_of)
        _refuse_likely_year_first(every, day_first, name_of)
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
    return seconds / seconds_in(calendar.unit)
