"""The one table reader: CSV, TSV, whitespace columns, COMSOL exports, spreadsheets and `.npz`."""

import math
import re
import zipfile
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, suggest, warn
from .dates import Calendar, elapsed, is_clock, is_dotted_clock, is_moment, with_colons
from .header import AT, COMMENT, HEAD_LINES, UNIT, Header, find_header, match, shielded, split
from .numbers import decimal_mark, is_failure, is_number, number
from .sheets import SUFFIXES, as_lines, read_sheet
from .text import read_text

MAX_BYTES = 256 << 20
CASE = "case"
_TRAILING_COMMENT = re.compile(r"\s+#\s.*")
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_FOOTER = re.compile(r"\W*(?:end|eof)\b", re.I)
_INDEX = re.compile(r"\(\d+(?:, ?\d+)*\)")  # a logger's T107_C(2) has no unit
_UNIT_ROWS = 3  # at most, under the header


class Form(NamedTuple):
    """What a user may say of how a table is written."""

    columns: Sequence[str] | None = None  # names for them, in order
    decimal: str | None = None
    sheet: str | int | None = None
    skip: int = 0  # lines
    calendar: Calendar = Calendar()
    dated: Sequence[str] = ()  # the columns that may hold dates or clock times


def _joined(halves: list[list[str]]) -> list[str]:
    """One column of moments, from itself or from one of dates and one of clock times in either order."""
    if len(halves) == 1:
        return halves[0]
    dates, clocks = sorted(halves, key=lambda cells: is_clock(max(cells, key=len)))
    if not is_clock(max(clocks, key=len)):  # 14.05.30 is a date or a clock time
        dates, clocks = sorted(
            halves, key=lambda cells: (all(map(is_dotted_clock, cells)), len(set(cells)))
        )
    # A spreadsheet gives a date the time 00:00, and may give a clock time a date.
    days = (re.sub(r"[ T]00:00(:00)?$", "", cell) for cell in dates)
    times = (with_colons(re.sub(r"^\d{4}-\d\d-\d\d ", "", cell)) for cell in clocks)
    return [" ".join(row).strip() for row in zip(days, times, strict=True)]


@dataclass
class Table:
    """The columns that were asked for, as numbers."""

    path: Path
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    cases: list[str] | None = None
    lines: Sequence[int] = ()  # of each row, in the file
    failed: dict[str, list[int]] = field(default_factory=dict)  # rows whose cell is, say, #DIV/0!
    moments: dict[str, list[str]] = field(default_factory=dict)  # columns of dates or clock times

    def where(self, row: int, column: str) -> str:
        kind = "row" if self.path.suffix.lower() in (".npz", "", *SUFFIXES) else "line"
        return f"{self.path.name}, {kind} {self.lines[row]}, column {column}"

    def read_moments(self, form: Form, name: str | None = None) -> None:
        """Turns them into numbers. With a `name`, dates and clock times are the halves of that."""
        if name is not None and self.moments:
            self.moments = {name: _joined(list(self.moments.values()))}
        for key, cells in self.moments.items():
            self.columns[key] = elapsed(cells, form.calendar, partial(self.where, column=key))
        self.moments = {}

    def without(self, rows: Collection[int]) -> "Table":
        kept = np.setdiff1d(np.arange(len(self.lines)), list(rows))
        columns = {name: column[kept] for name, column in self.columns.items()}
        cases = self.cases and [self.cases[row] for row in kept]
        return Table(self.path, columns, cases, [self.lines[row] for row in kept])


def _is_unit(cell: str) -> bool:
    is_value = is_moment(cell) or is_failure(cell)
    return not re.match(r"[-+−]?[.,]?[0-9](?!/)", cell) and not is_value


def _assign(
    path: Path, titles: Sequence[str], names: Sequence[str], quiet: bool = False
) -> dict[str, int]:
    positions: dict[str, int] = {}
    for i, title in enumerate(titles):
        name = match(title, names)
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
        cells = split(_TRAILING_COMMENT.sub("", line) if "#" in line else line, separator)
        if not any(cells) or cells == titles:
            continue
        if COMMENT.match(line) and (
            0 in used or len(cells) != width or not all(is_number(cells[i]) for i in used)
        ):
            continue
        if _FOOTER.match(line) and not any(
            is_number(c) for c in cells if c and len(cells) == width
        ):
            continue
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) != width and not (len(cells) < width and not any(titles[len(cells) :])):
            has_more = separator == "," and len(cells) > width
            cause = " (is the comma also the decimal mark?)" if has_more else ""
            raise InputError(
                f"{path.name}, line {line_number}: {len(cells)} cells where {width} columns are named{cause}"
            )
        worded = [cells[i] for i in used if cells[i]]
        is_on_top = not rows and line_number <= header + 1 + _UNIT_ROWS
        if is_on_top and worded and all(map(_is_unit, worded)):
            warn(f"{path.name}, line {line_number} has no numbers, and was taken as units")
            continue
        if cells[0].lower().rstrip(":") in _SUMMARIES:
            raise InputError(
                f"{path.name}, line {line_number}: '{cells[0]}' marks a summary, not a point; remove that row"
            )
        rows[line_number] = cells
    return rows


def _refuse_rows_above(path: Path, lines: list[str], header: Header) -> None:
    for i, line in enumerate(lines[: max(header.line, 0)], 1):
        cells = split(line, header.separator)
        if 1 < len(cells) == len(header.titles) and all(c and is_number(c) for c in cells):
            raise InputError(f"{path.name}, line {i}: a row of numbers comes before the header")


def _warn_of_units(path: Path, header: str) -> None:
    units = [unit.strip() for unit in UNIT.findall(header)]
    if listed := " ".join(unit for unit in units if unit != "[-]" and not _INDEX.fullmatch(unit)):
        warn(f"{path.name}: the units {listed:.80} are not converted; they must be the problem's")


def _column(table: Table, name: str, cells: list[str], mark: str | None, sure: bool) -> np.ndarray:
    """A column's cells as numbers.

    `mark` is the file's decimal mark, if any cell shows it. It is `sure` if the user gave it.
    """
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


def _note_failures(table: Table, name: str, cells: list[str]) -> None:
    rows = [row for row, cell in enumerate(cells) if cell[:1] in "#EIi+-" and is_failure(cell)]
    if rows:
        table.failed[name] = rows
        others = ", ".join(str(table.lines[row]) for row in rows[1:9]) + ", ..." * (len(rows) > 9)
        warn(
            f"{table.where(rows[0], name)}: '{cells[rows[0]]}' marks a failed formula or reading, so that "
            "reading is taken as missing" + f"; likewise on line {others}" * bool(others)
        )


def _add_header_constants(table: Table, header: str, names: Sequence[str]) -> None:
    """Adds the columns that COMSOL's exports give in their header, as `u @ t=0.5` gives t."""
    fixed = set(AT.findall(header))
    for name, cell in fixed:
        if name in names and name not in table.columns and (value := number(cell, ".")) is not None:
            if sum(other == name for other, _ in fixed) > 1:
                raise InputError(f"{table.path.name}: the header gives {name} more than one value")
            table.columns[name] = np.full(len(table.lines), value)


def _dotted_clocks(dated: dict[str, list[str]], calendar: Calendar) -> list[str]:
    """The column of times, if its cells are like 14.05 and an origin says that they are no numbers."""
    if calendar.origin is None or any(
        is_clock(cell) for cells in dated.values() for cell in cells[:1]
    ):
        return []
    has_seconds = is_clock(calendar.origin) or calendar.origin.count(".") == 1
    clocks = [
        name
        for name, cells in dated.items()
        if cells and all(is_dotted_clock(c) and (has_seconds or c.count(".") == 1) for c in cells)
    ]
    return clocks if len(clocks) == 1 else []


def _parse(
    path: Path,
    lines: list[str],
    header: Header,
    positions: dict[str, int],
    labels: str | None,
    form: Form,
) -> Table:
    """Every column in `positions` holds numbers or times, but for the one called `labels`."""
    _refuse_rows_above(path, lines, header)
    numeric = [i for name, i in positions.items() if name != labels]
    rows = _rows(path, lines, *header, numeric)
    table, decimal = Table(path, lines=list(rows)), form.decimal
    dated = {n: [row[i] for row in rows.values()] for n, i in positions.items() if n in form.dated}
    clocks = _dotted_clocks(dated, form.calendar)
    numeric = [i for name, i in positions.items() if name != labels and name not in clocks]
    mark = decimal or decimal_mark(cells[i] for cells in rows.values() for i in numeric)
    for name, i in positions.items():
        cells = [row[i] for row in rows.values()]
        _note_failures(table, name, cells)
        if name == labels:
            table.cases = cells
        elif name in clocks:
            table.moments[name] = list(map(with_colons, cells))
        elif name in form.dated and is_moment(next((c for c in cells if c[:1] not in "#"), "")):
            table.moments[name] = ["" if is_failure(cell) else cell for cell in cells]
        else:
            table.columns[name] = _column(table, name, cells, mark, decimal is not None)
    return table


def columns_of(path: Path, lines: list[str], names: Sequence[str], header: Header | None) -> Table:
    """Just these columns of numbers, with no word about the others."""
    header = header or find_header(path, lines, names, None)
    return _parse(path, lines, header, _assign(path, header.titles, names, True), None, Form())


def _lines(source: Any, path: Path, names: Sequence[str], form: Form) -> list[str]:
    if form.sheet is not None and path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path.name} is not a spreadsheet, so it has no sheets to choose from")
    if is_frame(source):
        if any(source.index.names):
            source = source.reset_index(allow_duplicates=True)
        lines = as_lines([list(source.columns), *source.itertuples(index=False)], path.name)
    elif path.suffix.lower() in SUFFIXES:
        lines = read_sheet(path, form.sheet)
    else:
        lines = read_text(path, MAX_BYTES, " ".join(names)).split("\n")
    if not isinstance(form.skip, int) or not 0 <= form.skip < max(len(lines), 1):
        raise InputError(f"cannot skip {form.skip} lines of {path.name}, which has {len(lines)}")
    return [""] * form.skip + lines[form.skip :]


def _read_lines(path: Path, lines: list[str], names: Sequence[str], form: Form) -> Table:
    columns = form.columns
    header = find_header(path, lines[form.skip :], names, columns)
    header = header._replace(line=header.line + form.skip)
    # `read_table` puts CASE last when it holds labels, and elsewhere when a problem uses that name.
    labels = CASE if names[-1] == CASE else None
    table = _parse(path, lines, header, _assign(path, header.titles, names), labels, form)
    if not columns:
        _warn_of_units(path, shielded(lines[header.line], names))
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


def is_frame(value: Any) -> bool:
    return hasattr(value, "itertuples") and hasattr(value, "columns")


def read_table(
    source: Any,
    names: Sequence[str],
    titled: Callable[[Sequence[str]], Sequence[str]] | None = None,
    **options: Any,
) -> Table:
    """Reads the columns called `names`, and the case labels, from a path or a DataFrame.

    Args:
        titled: from a table's first lines, any further names that are to be read.
        **options: see `Form`.
    """
    path, form = Path("the DataFrame" if is_frame(source) else source), Form(**options)
    if path.suffix.lower() == ".mat":
        raise InputError(f"{path} is a MATLAB file; export its columns as CSV or .npz")
    lines = None if path.suffix.lower() == ".npz" else _lines(source, path, names, form)
    head = form.columns or (lines or [])[form.skip : form.skip + HEAD_LINES]
    names = list(dict.fromkeys([*names, *(titled(head) if titled else ())]))
    names = [*names, CASE] if CASE not in names else [CASE, *(n for n in names if n != CASE), ""]
    for title in form.columns or ():
        if title not in ("_", "-") and match(title, names) is None:
            raise InputError(
                f"--columns: unknown name '{title}'.{suggest(title, names)} Use _ to skip a column"
            )
    table = _read_npz(path, names) if lines is None else _read_lines(path, lines, names, form)
    if not len(table.lines):
        raise InputError(f"{path.name} has no rows")
    return table
