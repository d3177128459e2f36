"""Writes the VTK files that ParaView opens. meshio cannot write one in pieces, which a large grid needs."""

import base64
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from ..atomic import replacing
from .fields import Result, Rows

# By the number of vertices: VTK's kind, and the two vertices that each of its nodes lies between.
_CURVED_CELLS = {
    3: (22, [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]),
    4: (24, [0, 1, 2, 3, 0, 1, 2, 0, 1, 2], [0, 1, 2, 3, 1, 2, 0, 3, 3, 3]),
}
# By the number of axes: VTK's kind, and its order of the corners.
_GRID_CELLS = {1: (3, [0, 1]), 2: (9, [0, 2, 3, 1]), 3: (12, [0, 4, 6, 2, 1, 5, 7, 3])}
_VERTEX = 1
_TYPES = {"<f8": "Float64", "<i4": "Int32", "<i8": "Int64", "u1": "UInt8"}
_AT_ONCE = 1 << 18  # cells


class _Array:
    """Room in a file for one array in base 64, which is then filled from its start."""

    def __init__(self, file: BinaryIO, name: str, dtype: str, count: int, width: int = 1) -> None:
        components = f' NumberOfComponents="{width}"' * (width > 1)
        tag = (
            f'<DataArray type="{_TYPES[dtype]}" Name={quoteattr(name)}{components} format="binary">'
        )
        file.write(tag.encode())
        size = count * width * np.dtype(dtype).itemsize
        self._file, self._dtype, self._at = file, dtype, file.tell()
        self._waiting, self._left = size.to_bytes(8, "little"), size
        self._encode(b"")
        file.seek(self._at + 4 * -(-(len(self._waiting) + size) // 3))
        file.write(b"</DataArray>\n")

    def _encode(self, data: bytes) -> None:
        self._left -= len(data)
        data = self._waiting + data
        whole = len(data) - (len(data) % 3 if self._left else 0)
        self._file.seek(self._at)
        self._at += self._file.write(base64.b64encode(memoryview(data)[:whole]))
        self._waiting = data[whole:]

    def extend(self, values: np.ndarray) -> None:
        self._encode(np.asarray(values, self._dtype).tobytes())


class _Cells(NamedTuple):
    kind: int
    total: int
    nodes: int  # of each
    pieces: Iterator[np.ndarray]  # [cells, nodes]


def _grid_cells(inside: np.ndarray) -> _Cells:
    """Those with every corner inside, for a mask with an axis for each coordinate that varies."""
    kind, order = _GRID_CELLS[inside.ndim]
    corners = list(itertools.product((slice(-1), slice(1, None)), repeat=inside.ndim))
    is_kept = inside[corners[0]].copy()
    for corner in corners:
        is_kept &= inside[corner]

    def pieces() -> Iterator[np.ndarray]:
        step, before = max(1, _AT_ONCE // inside[0].size), 0
        for first in range(0, len(is_kept), step):
            slab = inside[first : first + step + 1]
            numbers = (slab.cumsum() + before - 1).reshape(slab.shape)
            cells = np.stack([numbers[corners[i]].ravel() for i in order], 1)
            kept = is_kept[first : first + step].ravel()
            yield cells if kept.all() else cells[kept]
            before += slab[:step].sum()

    return _Cells(kind, int(is_kept.sum()), len(order), pieces())


def _cells(rows: Rows) -> _Cells:
    if rows.nets is not None:
        kind, first, second = _CURVED_CELLS[rows.nets.shape[1]]
        return _Cells(kind, len(rows.nets), len(first), iter([rows.nets[:, first, second]]))
    if rows.shape is not None and len(rows.inside) > 1:
        return _grid_cells(rows.inside.reshape([n for n in rows.shape if n > 1]))
    count = int(rows.inside.sum())
    return _Cells(_VERTEX, count, 1, iter([np.arange(count)[:, None]]))


def _point_data(result: Result, axes: Sequence[int]) -> dict[str, np.ndarray]:
    others = {name: result.x[:, a] for a, name in enumerate(result.coordinates) if a not in axes}
    return result.values() | result.whole_vectors() | others


def write_vtu(path: Path, rows: Rows, axes: Sequence[int]) -> None:
    """`axes` are the coordinates, at most three, that become VTK's x, y and z."""
    first, count, cells = next(pieces := iter(rows.pieces)), int(rows.inside.sum()), _cells(rows)
    index = "<i4" if max(count, cells.total * cells.nodes) < 2**31 else "<i8"
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(
            b'<?xml version="1.0" encoding="UTF-8"?>\n'
            b'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            b'<UnstructuredGrid>\n<Piece NumberOfPoints="%d" NumberOfCells="%d">\n<Points>\n'
            % (count, cells.total)
        )
        points = _Array(file, "Points", "<f8", count, 3)
        file.write(b"</Points>\n<Cells>\n")
        nodes = _Array(file, "connectivity", index, cells.total * cells.nodes)
        ends = _Array(file, "offsets", index, cells.total)
        kinds = _Array(file, "types", "u1", cells.total)
        file.write(b"</Cells>\n<PointData>\n")
        data = {
            name: _Array(file, name, "<f8", count, *column.shape[1:])
            for name, column in _point_data(first, axes).items()
        }
        file.write(b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
        done = 0
        for some in cells.pieces:
            nodes.extend(some)
            ends.extend(cells.nodes * np.arange(done + 1, (done := done + len(some)) + 1))
            kinds.extend(np.full(len(some), cells.kind))
        for piece in itertools.chain([first], pieces):
            points.extend(np.pad(piece.kept(piece.x)[:, axes], [(0, 0), (0, 3 - len(axes))]))
            for name, column in _point_data(piece, axes).items():
                data[name].extend(piece.kept(column))


def write_series(path: Path, frames: Iterator[tuple[float, Rows]], axes: Sequence[int]) -> Path:
    """A `.vtu` per time, and the `.pvd` that lists them. Returns the latter."""
    entries = []
    for i, (time, rows) in enumerate(frames):
        frame = path.with_name(f"{path.stem}_{i:04d}.vtu")
        write_vtu(frame, rows, axes)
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
