"""Time zones as loggers write them, rewritten as plain offsets from UTC."""

import re
from collections.abc import Sequence

from ..errors import InputError

_HOURS = {
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
}
_HOURS |= {"EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_HOURS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_HOURS |= {"AKST": -9, "AKDT": -8, "HST": -10}
_OFFSET = re.compile(r"\s*\(?(?:GMT|UTC)\s*([+-])\s*(\d\d?)(?::?(\d\d))?\)?$", re.I)
_NAMED = re.compile(r"(?<=[\dMm])\s+\(?([A-Z]{3,5})\)?$")


def with_plain_offsets(cells: Sequence[str]) -> list[str]:
    """The cells, with "GMT+2" or "CEST" as "+02:00".

    One zone that they all share need not be a known one.
    """
    cells = [_OFFSET.sub(lambda m: f"{m[1]}{int(m[2]):02}:{m[3] or '00'}", cell) for cell in cells]
    names = {match[1] for cell in cells if (match := _NAMED.search(cell))}
    hours = _HOURS | ({"CST": -6} if "CDT" in names else {})  # CST is China's too
    if unknown := names - hours.keys():
        if len(names) > 1 or any(re.search(r":\d\d\s*(?:[+-][\d:]+|Z)$", cell) for cell in cells):
            raise InputError(f"the time zone {min(unknown)} is not known; write it as in UTC+05:30")
        hours |= dict.fromkeys(unknown, 0)
    return [_NAMED.sub(lambda m: f"{hours[m[1]]:+03}:00", cell) for cell in cells]
