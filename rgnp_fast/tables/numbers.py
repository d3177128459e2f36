"""The cells of a table as numbers, in whichever way the file writes them."""

import math
import re
from collections.abc import Iterable

_UNMEASURED = {"", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "—"}
# What a spreadsheet leaves where a formula failed, in any of its languages: #DIV/0!, #NAME?, #WERT!
FAILED_FORMULA = r"(?:#(?i:N/[ADB]\b|NV\b)|#[¡¿]?[^\W\d_a-z][^\Wa-z]*(?:/0)?[!?]|Err:\d{3}\b)"
_FAILED = re.compile(rf"{FAILED_FORMULA}|[-+]?(?i:inf)")  # a logger writes INF when out of range
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TIDY = str.maketrans("−–dD\u00a0\u202f\u2009’", "--ee   '")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}


def is_failure(cell: str) -> bool:
    """Whether it marks a failed formula or reading."""
    return _FAILED.fullmatch(cell) is not None


def number(cell: str, mark: str) -> float | None:
    """The value with this decimal mark: NaN if unmeasured, None if it is not a number."""
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if cell.lower() in _UNMEASURED or is_failure(cell):
        return math.nan
    cell, other = cell.translate(_TIDY), "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{other} ']", "", cell)
    if other in cell:
        return None
    cell = cell.replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the first telling cell uses, or None if no cell tells."""
    for cell in cells:
        if "," in cell or "." in cell:
            readable = [mark for mark in ".," if number(cell, mark) is not None]
            if len(readable) == 1:
                return readable[0]
    return None
