"""Writes predicted fields as `.csv`, `.npz`, and VTK files that ParaView opens."""

import csv
import itertools
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO
from xml.sax.saxutils import quoteattr

import numpy as np

from .atomic import replacing

_ROWS = 1 << 14  # written at a time
# By the number of vertices: VTK's kind, and the two vertices that each of its nodes lies between.
_CURVED_CELLS: dict[int, tuple[str, list[int], list[int]]] = {
    3: ("triangle6", [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]),
    4: ("tetra10", [0, 1, 2, 3, 0, 1, 2, 0, 1, 2], [0, 1, 2, 3, 1, 2, 0, 3, 3, 3]),
}
_CELLS = {
    1: ("line", [0, 1]),
    2: ("quad", [0, 2, 3, 1]),
    3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}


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
    triangles: np.ndarray | None = None  # [N, 3, 3], if they are the centres of those

    def values(self) -> dict[str, np.ndarray]:
        names = [n + suffix for n in self.fields for suffix in ("", f"_{self.doubt}")]
        columns = [part[:, f] for f in range(len(self.fields)) for part in (self.mean, self.stddev)]
        return dict(zip(names, columns, strict=True))

    def whole_vectors(self) -> dict[str, np.ndarray]:
        """Each vector whose entries are all here as [N, 3], and each matrix as [N, 9], as VTK has them."""
        found = {}
        for name, entries in self.vectors.items():
            if set(entries) <= set(self.fields):
                values = self.mean[:, [self.fields.index(entry) for entry in entries]]
                rows = len({entry.partition(",")[0] for entry in entries})
                values = values.reshape(len(values), rows, -1) if "," in entries[0] else values
                padding = [(0, 0), *((0, max(0, 3 - size)) for size in values.shape[1:])]
                found[name] = np.pad(values, padding).reshape(len(values), -1)
        return found

    def columns(self) -> dict[str, np.ndarray]:
        labels = {} if self.cases is None else {"case": self.cases}
        return (
            labels
            | dict(zip(self.coordinates, self.x.T, strict=True))
            | self.params
            | self.values()
        )


def _as_text(label: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{label}" if label.lstrip()[:1] in ("=", "+", "-", "@") else label


def print_csv(result: Result, file: TextIO) -> None:
    """Writes the rows that are inside the domain."""
    columns, writer = result.columns(), csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    for start in range(0, len(result.x), _ROWS):
        rows = slice(start, start + _ROWS)
        lists = [column[rows][result.inside[rows]].tolist() for column in columns.values()]
        if result.cases is not None:
            lists[0] = list(map(_as_text, lists[0]))
        writer.writerows(zip(*lists, strict=True))


def write_csv(path: Path, result: Result) -> None:
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        print_csv(result, file)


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


def write_npz(path: Path, result: Result) -> None:
    """Writes an array for each column."""
    # A column at a time, and under any name: `np.savez` would take a field called "file" as its own.
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, column in result.columns().items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, column[result.inside], allow_pickle=False)


def _cells(shape: Sequence[int]) -> tuple[str, np.ndarray]:
    index = np.arange(np.prod(shape)).reshape([n for n in shape if n > 1])
    kind, order = _CELLS[index.ndim]
    corners = [
        index[s].ravel() for s in itertools.product((slice(-1), slice(1, None)), repeat=index.ndim)
    ]
    return kind, np.stack([corners[i] for i in order], 1)


def write_vtu(path: Path, result: Result, axes: Sequence[int]) -> None:
    """Writes a file for ParaView.

    `axes` are the coordinates, at most three, that become VTK's x, y and z.
    """
    import meshio

    inside = result.inside
    points = np.zeros((inside.sum(), 3))
    points[:, : len(axes)] = result.x[inside][:, axes]
    kind, cells = "vertex", np.arange(len(points))[:, None]
    if result.nets is not None:
        kind, first, second = _CURVED_CELLS[result.nets.shape[1]]
        cells = result.nets[:, first, second]
    elif result.shape is not None and len(result.x) > 1:
        kind, cells = _cells(result.shape)
        cells = (inside.cumsum() - 1)[cells[inside[cells].all(1)]]
    others = {name: result.x[:, a] for a, name in enumerate(result.coordinates) if a not in axes}
    data = {
        name: column[inside]
        for name, column in (result.values() | result.whole_vectors() | others).items()
    }
    # meshio writes in the locale's encoding, so it is given names in ASCII.
    escaped = {name: name.encode("ascii", "xmlcharrefreplace") for name in data}
    with replacing(path) as partial:
        data = {escaped[name].decode(): column for name, column in data.items()}
        meshio.Mesh(points, [(kind, cells)], point_data=data).write(partial, "vtu")
        for name in (name for name in escaped if not name.isascii()):
            quoted = (b'"%s"' % text for text in (escaped[name], name.encode()))
            partial.write_bytes(partial.read_bytes().replace(*quoted))  # type: ignore[arg-type]


def write_series(path: Path, frames: Iterator[tuple[float, Result]], axes: Sequence[int]) -> Path:
    """A `.vtu` per time, one in memory at once, and the `.pvd` that lists them. Returns the latter."""
    entries = []
    for i, (time, result) in enumerate(frames):
        frame = path.with_name(f"{path.stem}_{i:04d}.vtu")
        write_vtu(frame, result, axes)
        entries.append(
            f'    <DataSet timestep="{time!r}" part="0" file={quoteattr(frame.name)}/>\n'
        )
    with replacing(path.with_suffix(".pvd")) as partial:
        partial.write_text(
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n  <Collection>\n'
            + "".join(entries)
            + "  </Collection>\n</VTKFile>\n",
            encoding="utf-8",
        )
    return path.with_suffix(".pvd")
