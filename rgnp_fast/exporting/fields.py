"""Writes predicted fields as `.csv` and `.npz`."""

import csv
import io
import itertools
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple, TextIO

import numpy as np

from ..atomic import replacing

_ROWS = 1 << 14  # written at a time


@dataclass
class Result:
    """Fields at points, a row each. On a grid, `shape` has an entry per coordinate."""

    coordinates: Sequence[str]
    fields: Sequence[str]
    x: np.ndarray
    mean: np.ndarray
    stddev: np.ndarray
    inside: np.ndarray  # False in a cut
    shape: tuple[int, ...] | None = None
    params: dict[str, np.ndarray] = field(default_factory=dict)
    cases: np.ndarray | None = None
    varies: Sequence[Sequence[int]] | None = None  # for each field, along which coordinates
    doubt: str = "stddev"  # or "error", when that array holds a solver's estimate
    drawn_at: np.ndarray | None = None  # x, with grid points just inside a cut moved onto its edge
    time: int | None = None  # which coordinate is time, if any is
    vectors: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the fields in each
    nets: np.ndarray | None = None  # if the rows are the nodes of a `CurvedMesh`

    def kept(self, column: np.ndarray) -> np.ndarray:
        """Its rows that are inside the domain."""
        return column if self.inside.all() else column[self.inside]

    def values(self) -> dict[str, np.ndarray]:
        names = [n + suffix for n in self.fields for suffix in ("", f"_{self.doubt}")]
        columns = [part[:, f] for f in range(len(self.fields)) for part in (self.mean, self.stddev)]
        return dict(zip(names, columns, strict=True))

    def whole_vectors(self) -> dict[str, np.ndarray]:
        """Each vector whose entries are all here as [N, 3], and each matrix as [N, 9], as VTK has them."""
        vectors = {}
        for name, entries in self.vectors.items():
            if set(entries) <= set(self.fields):
                values = self.mean[:, [self.fields.index(entry) for entry in entries]]
                rows = len({entry.partition(",")[0] for entry in entries})
                values = values.reshape(len(values), rows, -1) if "," in entries[0] else values
                padding = [(0, 0), *((0, max(0, 3 - size)) for size in values.shape[1:])]
                vectors[name] = np.pad(values, padding).reshape(len(values), -1)
        return vectors

    def columns(self) -> dict[str, np.ndarray]:
        labels = {} if self.cases is None else {"case": self.cases}
        coordinates = dict(zip(self.coordinates, self.x.T, strict=True))
        return labels | coordinates | self.params | self.values()


class Shown(NamedTuple):
    """One column, or the magnitude of several."""

    label: str
    columns: list[str]


class Surface(NamedTuple):
    """Columns at the corners of the triangles that cover a solid part."""

    corners: np.ndarray  # [T, 3, 3]
    displacements: np.ndarray | None  # of those
    names: Sequence[str]
    mean: np.ndarray  # [T, 3, columns]
    stddev: np.ndarray
    shown: list[Shown]

    def values(self, shown: Shown) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and its deviation, each [T, 3]."""
        columns = [self.names.index(name) for name in shown.columns]
        mean, stddev = (np.linalg.norm(v[..., columns], axis=2) for v in (self.mean, self.stddev))
        return self.mean[..., columns[0]] if len(columns) == 1 else mean, stddev


class Rows(NamedTuple):
    """A result that comes in pieces, so that it need not fit in memory. The rest is that of the whole."""

    pieces: Iterable[Result]
    inside: np.ndarray
    shape: tuple[int, ...] | None
    nets: np.ndarray | None = None

    @classmethod
    def of(cls, result: Result) -> "Rows":
        return cls([result], result.inside, result.shape, result.nets)


def _as_text(label: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{label}" if label.lstrip()[:1] in ("=", "+", "-", "@") else label


def print_csv(rows: Rows, file: TextIO) -> None:
    """Writes the rows that are inside the domain."""
    writer = csv.writer(file, lineterminator="\n")
    for number, piece in enumerate(rows.pieces):
        columns = piece.columns()
        if not number:
            writer.writerow(columns)
        for start in range(0, len(piece.x), _ROWS):
            some = slice(start, start + _ROWS)
            lists = [column[some][piece.inside[some]].tolist() for column in columns.values()]
            if piece.cases is not None:
                lists[0] = list(map(_as_text, lists[0]))
            writer.writerows(zip(*lists, strict=True))


def write_csv(path: Path, rows: Rows) -> None:
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        print_csv(rows, file)


def write_draws(path: Path, cases: Mapping[str, Mapping[str, Sequence[float]]]) -> None:
    """For each case's label, the draws of each parameter. One case gets no column of labels."""
    names = list(dict.fromkeys(name for draws in cases.values() for name in draws))
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["case"] * (len(cases) > 1) + names, lineterminator="\n")
        writer.writeheader()
        for label, draws in cases.items():
            case = {"case": _as_text(label)} if len(cases) > 1 else {}
            rows = zip(*draws.values(), strict=True)
            writer.writerows(case | dict(zip(draws, row, strict=True)) for row in rows)


class _Member:
    """Room in an `.npz` file for one column, which is then filled from its start."""

    def __init__(self, file: BinaryIO, name: str, dtype: np.dtype, count: int) -> None:
        layout = {"descr": dtype.str, "fortran_order": False, "shape": (count,)}
        np.lib.format.write_array_header_1_0(header := io.BytesIO(), layout)
        self._file, self.entry = file, zipfile.ZipInfo(f"{name}.npy")
        self.entry.file_size = self.entry.compress_size = header.tell() + count * dtype.itemsize
        self.entry.header_offset, self.entry.CRC = file.tell(), 0
        self._at = file.tell() + len(self.entry.FileHeader(zip64=True))
        end = self._at + self.entry.file_size
        self.extend(np.frombuffer(header.getvalue(), np.uint8))
        file.seek(end)

    def extend(self, values: np.ndarray) -> None:
        data = np.ascontiguousarray(values).view(np.uint8).data
        self.entry.CRC = zlib.crc32(data, self.entry.CRC)
        self._file.seek(self._at)
        self._at += self._file.write(data)


def write_npz(path: Path, rows: Rows) -> None:
    """Writes an array for each column. All grow at once, which `zipfile` alone cannot do."""
    first, count = next(pieces := iter(rows.pieces)), int(rows.inside.sum())
    with replacing(path) as partial, partial.open("wb") as file:
        members = [
            _Member(file, name, column.dtype, count) for name, column in first.columns().items()
        ]
        end = file.tell()
        for piece in itertools.chain([first], pieces):
            for member, column in zip(members, piece.columns().values(), strict=True):
                member.extend(piece.kept(column))
        for member in members:
            file.seek(member.entry.header_offset)
            file.write(member.entry.FileHeader(zip64=True))
        file.seek(end)
        with zipfile.ZipFile(file, "w") as archive:
            archive.filelist += [member.entry for member in members]
