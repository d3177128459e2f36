"""The one table reader: CSV, TSV, whitespace columns, COMSOL exports and `.npz`."""

import csv
import math
import re
import unicodedata
import zipfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, suggest, warn
from .numbers import FAILED_FORMULA, decimal_mark, is_failed_formula, is_number, number
from .text import read_text

MAX_BYTES = 256 << 20
CASE = "case"
_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(rf"\s*(?:(?!{FAILED_FORMULA})#|%|//)+")
_TRAILING_COMMENT = re.compile(r"\s+#\s.*")
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])")
_AT = re.compile(r"\s*@\s*(\w+)=([-+.\w]+)")  # COMSOL: "u @ Re=100"
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_HEAD_LINES = 500  # the header is looked for in this many


@dataclass
class Table:
    path: Path
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    cases: list[str] | None = None
    lines: Sequence[int] = ()  # of each row, in the file
    failed: dict[str, list[int]] = field(default_factory=dict)  # rows whose cell is, say, #DIV/0!

    def where(self, row: int, column: str) -> str:
        kind = "row" if self.path.suffix.lower() == ".npz" else "line"
        return f"{self.path.name}, {kind} {self.lines[row]}, column {column}"

    def without(self, rows: Collection[int]) -> "Table":
        kept = np.setdiff1d(np.arange(len(self.lines)), list(rows))
        return Table(
            self.path,
            {name: column[kept] for name, column in self.columns.items()},
            self.cases and [self.cases[row] for row in kept],
            [self.lines[row] for row in kept],
        )


def _split(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line:
        return line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        text = line.strip() if separator == " " else line
        return [
            cell.strip()
            for cell in next(
                csv.reader([text], delimiter=separator, skipinitialspace=separator != "\t")
            )
        ]
    except csv.Error:
        return [line]


def _match(title: str, names: Sequence[str]) -> str | None:
    """Letter case is ignored, unless that would leave a choice."""
    title = unicodedata.normalize("NFKC", title.strip("' \ufeff\u200b"))
    forms = {name: unicodedata.normalize("NFKC", name) for name in names}
    alike = [name for name, form in forms.items() if form == title]
    alike = alike or [name for name, form in forms.items() if form.casefold() == title.casefold()]
    return alike[0] if len(alike) == 1 else None


def without_unit(title: str) -> str:
    return _UNIT.sub("", title).strip()


def _titles(line: str, separator: str) -> list[str]:
    comment = _COMMENT.match(line)
    return _split(_UNIT.sub("", _AT.sub("", line[comment.end() if comment else 0 :])), separator)


def _is_data(line: str, separator: str) -> bool:
    cells = [cell for cell in _split(line, separator) if cell]
    return not _COMMENT.match(line) and 2 * sum(map(is_number, cells)) >= len(cells) > 0


def _is_unit(cell: str) -> bool:
    return not re.match(r"[-+−]?[.,]?[0-9](?!/)", cell) and not is_failed_formula(cell)


def _find_header(path: Path, lines: list[str], names: Sequence[str]) -> tuple[int, str]:
    """The line that names most of the columns, and the separator with which it does."""
    best, found = (0, False, 0), None
    for i, line in enumerate(lines[:_HEAD_LINES]):
        for separator in _SEPARATORS if len(line) < 100_000 else ():
            if _is_data(line, separator) and best[0]:
                continue
            titles = [title for title in _titles(line, separator) if title]
            named = sum(_match(title, names) is not None for title in titles)
            score = named, not _COMMENT.match(line), named - len(titles)
            if named and score > best:
                best, found = score, (i, separator)
        if found and best[0] > 1 and i > found[0] and _is_data(line, found[1]):
            break
    if found is None:
        raise InputError(
            f"{path.name}: no line names the columns. Expected a header with {', '.join(names)}; "
            "or name them in order with --columns"
        )
    return found


def _find_data(path: Path, lines: list[str], count: int) -> tuple[int, str]:
    """With the columns named by the user: the line before the first row, and the separator."""
    for i, line in enumerate(lines[:_HEAD_LINES]):
        for separator in ("\t", ";", " ", ",", "|"):
            cells = _split(line.strip().removesuffix(separator), separator)
            if count in (len(cells), len(_split(line, separator))) and _is_data(line, separator):
                return i - 1, separator
    raise InputError(f"{path.name}: no row of numbers has the {count} columns that were named")


def _assign(
    path: Path, titles: Sequence[str], names: Sequence[str], quiet: bool = False
) -> dict[str, int]:
    positions: dict[str, int] = {}
    for i, title in enumerate(titles):
        name = _match(title, names)
        if name in positions:
            raise InputError(
                f"{path.name}: columns {positions[name] + 1} and {i + 1} are both '{name}'; "
                "name the columns in order with --columns"
            )
        if name is not None:
            positions[name] = i
        elif not quiet and title not in ("", "_", "-"):
            hint = suggest(title, names)
            warn(
                f"{path.name}: the column '{title:.40}' is not used.{hint if 'mean' in hint else ''}"
            )
    return positions


def _rows(
    path: Path,
    lines: list[str],
    header: int,
    separator: str,
    titles: list[str],
    used: Sequence[int],
) -> dict[int, list[str]]:
    rows: dict[int, list[str]] = {}
    width = len(titles)
    for line_number, line in enumerate(lines[header + 1 :], header + 2):
        cells = _split(_TRAILING_COMMENT.sub("", line) if "#" in line else line, separator)
        if not any(cells) or cells == titles:
            continue
        if _COMMENT.match(line) and (
            0 in used or len(cells) != width or not all(is_number(cells[i]) for i in used)
        ):
            continue
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) != width and not (len(cells) < width and not any(titles[len(cells) :])):
            cause = (
                " (is the comma also the decimal mark?)"
                if separator == "," and len(cells) > width
                else ""
            )
            raise InputError(
                f"{path.name}, line {line_number}: {len(cells)} cells where {width} columns are named{cause}"
            )
        worded = [cells[i] for i in used if cells[i]]
        if line_number == header + 2 and worded and all(map(_is_unit, worded)):
            warn(f"{path.name}, line {line_number} has no numbers, and was taken as units")
            continue
        if cells[0].lower().rstrip(":") in _SUMMARIES:
            raise InputError(
                f"{path.name}, line {line_number}: '{cells[0]}' marks a summary, not a point; remove that row"
            )
        rows[line_number] = cells
    return rows


class Header(NamedTuple):
    line: int  # its index; with the columns named by the user, that of the line before the data
    separator: str
    titles: list[str]


def _header(
    path: Path, lines: list[str], names: Sequence[str], columns: Sequence[str] | None
) -> Header:
    if columns:
        return Header(*_find_data(path, lines, len(columns)), list(columns))
    line, separator = _find_header(path, lines, names)
    titles = _titles(lines[line], separator)
    if _COMMENT.match(lines[line]):  # a commented header may be spaced differently from the rows
        separator = _find_data(path, lines[line:], len(titles))[1]
    return Header(line, separator, titles)


def first_numbers(path: Path, lines: list[str]) -> Header:
    """From the first row with two numbers or more. Its columns are called 1, 2, ..."""
    for i, line in enumerate(lines[:_HEAD_LINES]):
        for separator in () if _COMMENT.match(line) else ("\t", ";", " ", ",", "|"):
            cells = _split(line.strip().removesuffix(separator), separator)
            numbers = [bool(re.search(r"\d", cell)) and is_number(cell) for cell in cells]
            if sum(numbers) > 1 and not (separator == " " and cells[0].endswith(",")):
                return Header(i - 1, separator, [str(n + 1) for n in range(len(cells))])
    raise InputError(f"{path.name} has no row of two or more numbers")


def _refuse_rows_above(path: Path, lines: list[str], header: Header) -> None:
    for i, line in enumerate(lines[: max(header.line, 0)], 1):
        cells = _split(line, header.separator)
        if 1 < len(cells) == len(header.titles) and all(c and is_number(c) for c in cells):
            raise InputError(f"{path.name}, line {i}: a row of numbers comes before the header")


def _warn_of_units(path: Path, header: str) -> None:
    units = [unit.strip() for unit in _UNIT.findall(header)]
    if listed := " ".join(unit for unit in units if unit not in ("(1)", "[-]")):
        warn(f"{path.name}: the units {listed:.80} are not converted; they must be the problem's")


def _column(table: Table, name: str, cells: list[str], mark: str | None, sure: bool) -> np.ndarray:
    """`mark` is the file's decimal mark, if any cell shows it. It is `sure` if the user gave it."""
    column = np.empty(len(cells))
    for row, cell in enumerate(cells):
        # 1,234 tells nothing by itself, and 1.234 among decimal commas may be a slip.
        doubtful = mark is None if "," in cell else mark == "," and "." in cell
        if doubtful and not sure and is_number(cell):
            raise InputError(
                f"{table.where(row, name)}: '{cell:.40}' is ambiguous; give the decimal mark with --decimal"
            )
        value = number(cell, mark or ".")
        if value is None or math.isinf(value):
            clash = f" with '{mark}' as the decimal mark" * (value is None and is_number(cell))
            raise InputError(
                f"{table.where(row, name)}: '{cell:.40}' is not a finite number{clash}"
            )
        column[row] = value
    return column


def _note_failed_formulas(table: Table, name: str, cells: list[str]) -> None:
    rows = [row for row, cell in enumerate(cells) if cell[:1] in "#E" and is_failed_formula(cell)]
    if rows:
        table.failed[name] = rows
        others = ", ".join(str(table.lines[row]) for row in rows[1:9]) + ", ..." * (len(rows) > 9)
        warn(
            f"{table.where(rows[0], name)}: '{cells[rows[0]]}' is a spreadsheet's error, so that "
            "reading is taken as missing" + f"; likewise on line {others}" * bool(others)
        )


def _add_header_constants(table: Table, header: str, names: Sequence[str]) -> None:
    """In COMSOL's exports, `u @ t=0.5` gives t."""
    fixed = set(_AT.findall(header))
    for name, cell in fixed:
        if name in names and name not in table.columns and (value := number(cell, ".")) is not None:
            if sum(other == name for other, _ in fixed) > 1:
                raise InputError(f"{table.path.name}: the header gives {name} more than one value")
            table.columns[name] = np.full(len(table.lines), value)


def _parse(
    path: Path,
    lines: list[str],
    header: Header,
    positions: dict[str, int],
    labels: str | None,
    decimal: str | None,
) -> Table:
    """Every column in `positions` holds numbers, but for the one called `labels`."""
    _refuse_rows_above(path, lines, header)
    numeric = [i for name, i in positions.items() if name != labels]
    rows = _rows(path, lines, *header, numeric)
    table = Table(path, lines=list(rows))
    mark = decimal or decimal_mark(cells[i] for cells in rows.values() for i in numeric)
    for name, i in positions.items():
        cells = [row[i] for row in rows.values()]
        _note_failed_formulas(table, name, cells)
        if name == labels:
            table.cases = cells
        else:
            table.columns[name] = _column(table, name, cells, mark, decimal is not None)
    return table


def columns_of(path: Path, lines: list[str], names: Sequence[str], header: Header | None) -> Table:
    """Just these columns of numbers, with no word about the others."""
    header = header or _header(path, lines, names, None)
    return _parse(path, lines, header, _assign(path, header.titles, names, True), None, None)


def _read_text(
    path: Path, names: Sequence[str], columns: Sequence[str] | None, decimal: str | None
) -> Table:
    lines = read_text(path, MAX_BYTES, " ".join(names)).split("\n")
    header = _header(path, lines, names, columns)
    # `read_table` puts CASE last when it holds labels, and elsewhere when a problem uses that name.
    labels = CASE if names[-1] == CASE else None
    table = _parse(path, lines, header, _assign(path, header.titles, names), labels, decimal)
    if not columns:
        _warn_of_units(path, lines[header.line])
        _add_header_constants(table, lines[header.line], names)
    return table


def _read_npz(path: Path, names: Sequence[str]) -> Table:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > 8 * MAX_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES >> 27} GiB")
        with np.load(path, allow_pickle=False) as file:
            keys = list(file)
            arrays = {name: file[keys[i]] for name, i in _assign(path, keys, names).items()}
    except (OSError, ValueError, zipfile.BadZipFile, EOFError) as error:
        raise InputError(f"cannot read {path} as .npz: {error}") from None
    shapes = {array.squeeze().shape for array in arrays.values()} - {()}
    if len(shapes) > 1:
        listed = ", ".join(f"{name} {list(array.shape)}" for name, array in arrays.items())
        raise InputError(
            f"{path.name}: each array must be one number or have one per row, not {listed}"
        )
    shape = shapes.pop() if shapes else ()
    table = Table(path, lines=range(1, 1 + math.prod(shape)))
    for name, array in arrays.items():
        column = np.broadcast_to(array.squeeze(), shape).ravel()
        if name == CASE == names[-1]:
            table.cases = [str(label) for label in column.tolist()]
        elif column.dtype.kind not in "fiu" or np.isinf(column).any():
            raise InputError(f"{path.name}: the array '{name}' does not hold finite real numbers")
        else:
            table.columns[name] = column.astype(float)
    return table


def read_table(
    path: Path,
    names: Sequence[str],
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
) -> Table:
    """The columns called `names`, and the case labels. `columns` names a file's columns in order."""
    names = [*names, CASE] if CASE not in names else [CASE, *(n for n in names if n != CASE), ""]
    for title in columns or ():
        if title not in ("_", "-") and _match(title, names) is None:
            raise InputError(
                f"--columns: unknown name '{title}'.{suggest(title, names)} Use _ to skip a column"
            )
    if path.suffix.lower() == ".mat":
        raise InputError(f"{path} is a MATLAB file; export its columns as CSV or .npz")
    table = (
        _read_npz(path, names)
        if path.suffix.lower() == ".npz"
        else _read_text(path, names, columns, decimal)
    )
    if not len(table.lines):
        raise InputError(f"{path.name} has no rows")
    return table
