"""A spreadsheet's or a DataFrame's cells, as the lines of a tab-separated table."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.parsers import expat

from ..errors import InputError, suggest, warn

SUFFIXES = (".xlsx", ".xlsm", ".ods", ".xls")
MOST_UNPACKED, MOST_CELLS = 256 << 20, 10_000_000
Rows = Iterable[Sequence[Any]]


def _text(value: Any) -> str:
    if value is None or str(value) in ("NaT", "<NA>"):
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return (
            "-" * (value.total_seconds() < 0)
            + f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        )
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return re.sub(r"\s+", " ", str(value)).replace('"', "'")


def _too_many(name: str) -> InputError:
    return InputError(f"{name} spans more than the limit of {MOST_CELLS:,} cells")


def as_lines(rows: Rows, name: str) -> list[str]:
    """All of one width. Empty columns on the left are dropped."""
    table, width = [], 0
    for row in rows:
        cells = ["" if value is None else _text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        table.append(cells)
        width = max(width, len(cells))
        if len(table) * max(width, len(row) // 4, 1) > MOST_CELLS:
            raise _too_many(name)
    margin = min((next(i for i, c in enumerate(r) if c) for r in table if r), default=0)
    return ["\t".join((cells + [""] * (width - len(cells)))[margin:]) for cells in table]


def _check_size(path: Path) -> None:
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(item.file_size for item in archive.infolist())
    if size > MOST_UNPACKED:
        raise InputError(f"{path} unpacks to more than the limit of {MOST_UNPACKED >> 20} MiB")


def _check_repeats(path: Path) -> None:
    """Refuses an .ods file in which one cell stands for millions, which its reader would all make."""
    cells = rows = repeats = column = height = width = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal cells, rows, repeats, column, height, width
        if tag == "table:table":
            cells, rows, height, width = cells + height * width, 0, 0, 0
        elif tag == "table:table-row":
            rows, column = rows + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag.endswith("table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if any(key.startswith("office:") or key == "table:formula" for key in attributes):
                height, width = rows, max(width, column)
            if cells + height * width > MOST_CELLS:
                raise _too_many(path.name)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        parser.ParseFile(content)


def _chosen(path: Path, names: list[str], sheet: str | int | None) -> str:
    if sheet is None:
        if len(names) > 1:
            warn(
                f"{path.name} has the sheets {', '.join(names):.200}; the first is read. "
                "Choose with --sheet"
            )
        return names[0]
    by_position = {str(i): name for i, name in enumerate(names, 1)}
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if str(sheet) not in by_position:
        raise InputError(f"{path.name} has no sheet '{sheet!s:.40}'.{suggest(sheet, names)}")
    return by_position[str(sheet)]


def _excel_rows(path: Path, sheet: str | int | None) -> Iterator[Sequence[Any]]:
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        page = book[_chosen(path, [page.title for page in book.worksheets], sheet)]
        page.reset_dimensions()  # some programs write wrong ones
        yield from page.iter_rows(values_only=True)


def _other_rows(path: Path, sheet: str | int | None) -> Rows:
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        _check_repeats(path)
    with CalamineWorkbook.from_path(path) as book:
        page = book.get_sheet_by_name(_chosen(path, book.sheet_names, sheet))
        return page.to_python(skip_empty_area=False)


def read_sheet(path: Path, sheet: str | int | None) -> list[str]:
    """One sheet as lines of text.

    `sheet` is a name, or a position from 1. A formula gives the value that was saved with it.
    """
    rows = _excel_rows if path.suffix.lower() in (".xlsx", ".xlsm") else _other_rows
    try:
        _check_size(path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
            return as_lines(rows(path, sheet), path.name)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception as error:  # these readers have no one kind of error for a damaged file
        raise InputError(
            f"{path} is not a readable {path.suffix} file; it may be damaged or have a password "
            f"({error!s:.100})"
        ) from None
