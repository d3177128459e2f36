"""Two columns of a file, whatever they are called."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .header import first_numbers, without_unit
from .reader import columns_of
from .sheets import SUFFIXES, read_sheet
from .text import read_text

_MOST_BYTES = 64 << 20
_OTHER_LINES = 1000  # allowed beside the rows: a preamble, comments


class Pairs(NamedTuple):
    """Two columns of numbers."""

    rows: np.ndarray  # [N, 2]; NaN where a cell is empty
    numbers: np.ndarray  # [N]: where each came from
    unit: str  # what those count: "line" or "row"


def read_pairs(path: Path, columns: Sequence[str] | Sequence[int] | None, most: int) -> Pairs:
    """Reads two columns of a file.

    `columns` are two names in the header, or two positions from 1. A file of two needs neither.
    """
    names = [without_unit(c) for c in columns or () if isinstance(c, str)]
    if path.suffix.lower() in SUFFIXES:
        text = "\n".join(read_sheet(path, None))
    else:
        text = read_text(path, _MOST_BYTES, " ".join(names))
    too_many = InputError(f"{path.name} has more rows than the limit of {most:,}")
    if text.count("\n") - text.count("\n\n") > most + _OTHER_LINES:
        raise too_many
    lines, start = text.split("\n"), None
    if not names:
        start, names = first_numbers(path, lines), ["1", "2"]
        positions = [int(c) for c in columns or (1, 2)]
        if max(positions) > len(start.titles) or (not columns and len(start.titles) > 2):
            raise InputError(
                f"{path.name} has {len(start.titles)} column(s), where two are needed. Pick them "
                'as in { file = "...", columns = ["time", "air"] }'
            )
        names = [str(position) for position in positions]
    table = columns_of(path, lines, names, start)
    if missing := [name for name in names if name not in table.columns]:
        raise InputError(f"{path.name} has no column '{missing[0]}'")
    if len(table.lines) > most:
        raise too_many
    return Pairs(np.stack([table.columns[n] for n in names], 1), np.array(table.lines), "line")
