"""Finds the line that names a table's columns, and the separator between them."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .dates import is_moment
from .numbers import FAILED_FORMULA, is_number

_SEPARATORS = ("\t", ";", ",", "|", " ")
COMMENT = re.compile(rf"\s*(?:(?!{FAILED_FORMULA})#|%|//)+")
UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])")
AT = re.compile(r"\s*@\s*(\w+)=([-+.\w]+)")  # COMSOL: "u @ Re=100"
HEAD_LINES = 500  # the header is looked for in this many
# Inside a title that was asked for, these neither part columns nor enclose a unit.
_MARKS = "()[],;|@ "
_STAND_INS = "".join(chr(0xE000 + i) for i in range(len(_MARKS)))
_HIDE, _SHOW = str.maketrans(_MARKS, _STAND_INS), str.maketrans(_STAND_INS, _MARKS)


def split(line: str, separator: str) -> list[str]:
    """A line's cells."""
    if separator == " " and '"' not in line:
        return line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        text = line.strip() if separator == " " else line
        reader = csv.reader([text], delimiter=separator, skipinitialspace=separator != "\t")
        return [cell.strip() for cell in next(reader)]
    except csv.Error:
        return [line]


def _plain(title: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", title).split())


def match(title: str, names: Sequence[str]) -> str | None:
    """The name that a title stands for. Letter case is ignored, unless that would leave a choice."""
    title, forms = _plain(title.strip("' \ufeff\u200b")), {name: _plain(name) for name in names}
    alike = [name for name, form in forms.items() if form == title]
    alike = alike or [name for name, form in forms.items() if form.casefold() == title.casefold()]
    return alike[0] if len(alike) == 1 else None


def without_unit(title: str) -> str:
    return UNIT.sub("", title).strip()


def shielded(line: str, names: Sequence[str]) -> str:
    """The line, with the marks inside any of these titles hidden from the splitter."""
    for name in sorted(
        (n for n in names if n.strip() and set(n) & set(_MARKS)), key=len, reverse=True
    ):
        spaced = " +".join(map(re.escape, name.split()))
        line = re.sub(spaced, lambda m: m[0].translate(_HIDE), line, flags=re.I)
    return line


def _titles(line: str, separator: str, names: Sequence[str]) -> list[str]:
    comment = COMMENT.match(line)
    line = shielded(line[comment.end() if comment else 0 :], names)
    return [title.translate(_SHOW) for title in split(UNIT.sub("", AT.sub("", line)), separator)]


def _is_data(line: str, separator: str) -> bool:
    cells = [cell for cell in split(line, separator) if cell]
    values = sum(is_number(cell) or is_moment(cell) for cell in cells)
    return not COMMENT.match(line) and 2 * values >= len(cells) > 0


def _best_line(path: Path, lines: list[str], names: Sequence[str]) -> tuple[int, str]:
    """The line that names most of the columns, and the separator with which it does."""
    best, chosen = (0, False, 0), None
    for i, line in enumerate(lines[:HEAD_LINES]):
        for separator in _SEPARATORS if len(line) < 100_000 else ():
            if _is_data(line, separator) and best[0]:
                continue
            titles = [title for title in _titles(line, separator, names) if title]
            named = sum(match(title, names) is not None for title in titles)
            score = named, not COMMENT.match(line), named - len(titles)
            if named and score > best:
                best, chosen = score, (i, separator)
        if chosen and best[0] > 1 and i > chosen[0] and _is_data(line, chosen[1]):
            break
    if chosen is None and all(COMMENT.match(line) or not line.strip() for line in lines):
        raise InputError(f"there is no table in {path.name}: it has only comments and blank lines")
    if chosen is None:
        raise InputError(
            f"{path.name}: no line names the columns. Expected a header with {', '.join(names)}; "
            "or name them in order with --columns, or by title with --time and --sensor"
        )
    return chosen


def _find_data(path: Path, lines: list[str], count: int) -> tuple[int, str]:
    """The line before the first row, and the separator, when the user has named the columns."""
    for i, line in enumerate(lines[:HEAD_LINES]):
        for separator in ("\t", ";", " ", ",", "|"):
            cells = split(line.strip().removesuffix(separator), separator)
            if count in (len(cells), len(split(line, separator))) and _is_data(line, separator):
                return i - 1, separator
    raise InputError(f"{path.name}: no row of numbers has the {count} columns that were named")


class Header(NamedTuple):
    """Where a table starts, and what its columns are called."""

    line: int  # its index; with the columns named by the user, that of the line before the data
    separator: str
    titles: list[str]


def find_header(
    path: Path, lines: list[str], names: Sequence[str], columns: Sequence[str] | None
) -> Header:
    """The header that names most of these columns."""
    if columns:
        return Header(*_find_data(path, lines, len(columns)), list(columns))
    line, separator = _best_line(path, lines, names)
    titles = _titles(lines[line], separator, names)
    if COMMENT.match(lines[line]):  # a commented header may be spaced differently from the rows
        separator = _find_data(path, lines[line:], len(titles))[1]
    return Header(line, separator, titles)


def first_numbers(path: Path, lines: list[str]) -> Header:
    """A header made from the first row with two numbers or more. Its columns are called 1, 2, ..."""
    for i, line in enumerate(lines[:HEAD_LINES]):
        for separator in () if COMMENT.match(line) else ("\t", ";", " ", ",", "|"):
            cells = split(line.strip().removesuffix(separator), separator)
            numbers = [bool(re.search(r"\d", cell)) and is_number(cell) for cell in cells]
            if sum(numbers) > 1 and not (separator == " " and cells[0].endswith(",")):
                return Header(i - 1, separator, [str(n + 1) for n in range(len(cells))])
    raise InputError(f"{path.name} has no row of two or more numbers")
