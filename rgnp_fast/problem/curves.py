"""Reads the entries of a problem's `tables`."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, ProblemError, suggest, warn
from ..symbolic.curve import Curve
from ..tables.pairs import Pairs, read_pairs

MOST_ROWS = 200_000
_KEYS = ("file", "rows", "columns", "smooth")


def _inline(rows: Any, where: str) -> Pairs:
    if isinstance(rows, list) and len(rows) > MOST_ROWS:
        raise ProblemError(f"{where}: {len(rows):,} rows; the limit is {MOST_ROWS:,}")
    for i, row in enumerate(rows if isinstance(rows, list) else [rows], 1):
        is_pair = isinstance(row, list) and len(row) == 2
        if not is_pair or not all(type(v) in (int, float) and abs(v) < 1e300 for v in row):
            raise ProblemError(
                f"{where}, row {i}: expected two finite numbers, such as [300, 15], not {row!r:.60}"
            )
    return Pairs(np.array(rows, float).reshape(-1, 2), np.arange(1, len(rows) + 1), "row")


def _from_file(entry: dict[str, Any], where: str, folder: Path | None) -> Pairs:
    columns = entry.get("columns")
    if folder is None or not isinstance(entry["file"], str) or "\0" in entry["file"]:
        raise ProblemError(f"{where}: expected a file's name, not {entry['file']!r:.60}")
    if columns is not None and not (
        isinstance(columns, list)
        and len(columns) == 2
        and columns[0] != columns[1]
        and (all(type(c) is str for c in columns) or all(type(c) is int and c > 0 for c in columns))
    ):
        raise ProblemError(f"{where}: columns must be two names, or two positions counted from 1")
    try:
        pairs = read_pairs(folder / entry["file"], columns, MOST_ROWS)
    except InputError as error:
        raise ProblemError(f"{where}: {error}") from None
    empty = np.isnan(pairs.rows).any(1)
    if empty.any():
        first = f"{pairs.unit} {pairs.numbers[empty][0]}"
        warn(f"{where}: {empty.sum()} row(s) with a missing value are left out, from {first}")
    return Pairs(pairs.rows[~empty], pairs.numbers[~empty], pairs.unit)


def _in_order(pairs: Pairs, where: str) -> np.ndarray:
    order = pairs.rows[:, 0].argsort(kind="stable")
    rows, numbers = pairs.rows[order], pairs.numbers[order]
    repeated = np.diff(rows[:, 0]) == 0
    if len(clashes := np.flatnonzero(repeated & (np.diff(rows[:, 1]) != 0))):
        i = clashes[0]
        raise ProblemError(
            f"{where}: {pairs.unit}s {numbers[i]} and {numbers[i + 1]} give two values at "
            f"{rows[i, 0]:g}. A table has one value at each; write a jump with step or where"
        )
    if len(rows) - repeated.sum() < 2:
        raise ProblemError(f"{where}: a table needs two different rows at least")
    return rows[np.r_[True, ~repeated]]


def read_curve(entry: Any, where: str, folder: Path | None) -> Curve:
    """A path is relative to `folder`. With no folder, no file may be named."""
    if not isinstance(entry, dict):
        entry = {"file" if isinstance(entry, str) else "rows": entry}
    for key in entry:
        if key not in _KEYS:
            raise ProblemError(f"{where}: unknown key '{key}'.{suggest(key, _KEYS)}")
    if ("file" in entry) == ("rows" in entry) or ("columns" in entry and "rows" in entry):
        raise ProblemError(f"{where}: give either file, perhaps with columns, or rows")
    if not isinstance(smooth := entry.get("smooth", False), bool):
        raise ProblemError(f"{where}: smooth must be true or false")
    pairs = _from_file(entry, where, folder) if "file" in entry else _inline(entry["rows"], where)
    x, y = _in_order(pairs, where).T
    return Curve(x, y, smooth)


def as_entry(curve: Curve) -> dict[str, Any]:
    """A table's entry, with its numbers, so that a model folder needs no other file."""
    return {"rows": np.c_[curve.x, curve.y].tolist(), "smooth": curve.smooth}
