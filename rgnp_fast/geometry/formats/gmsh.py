"""Reads Gmsh's formats 2, 4.0 and 4.1, as text or binary, with every group that an element is in."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from ...errors import ProblemError
from ..meshes.cell_kinds import KINDS, dims_of
from ..meshes.drawing import MOST_CELLS, Drawing
from .listing import Block, Listing, Numbers, joined

_TYPES = {
    15: "vertex",
    1: "line",
    8: "line3",
    2: "triangle",
    9: "triangle6",
    3: "quad",
    16: "quad8",
}
_TYPES |= {10: "quad9", 4: "tetra", 11: "tetra10", 5: "hexahedron", 17: "hexahedron20"}
_TYPES |= {12: "hexahedron27", 6: "wedge", 18: "wedge15", 13: "wedge18", 7: "pyramid"}
_TYPES |= {19: "pyramid13", 14: "pyramid14"}
_NODES = {"vertex": 1, "line": 2, "line3": 3} | {name: kind.nodes for name, kind in KINDS.items()}
# Where Gmsh has each of VTK's nodes.
_AS_VTK = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15],
    "wedge15": [*range(7), 9, 7, 12, 14, 13, 8, 10, 11],
    "pyramid13": [*range(6), 8, 10, 6, 7, 9, 11, 12],
}
_AS_VTK["hexahedron27"] = [*_AS_VTK["hexahedron20"], 22, 23, 21, 24, 20, 25, 26]
_AS_VTK["wedge18"] = [*_AS_VTK["wedge15"], 15, 17, 16]
_AS_VTK["pyramid14"] = [*_AS_VTK["pyramid13"], 13]
_SCIKIT_FEM = re.compile(
    rb'\$ElementData\s+1\s+"(skfem:[^"]+)"\s+1\s+\S+\s+3\s+\d+\s+1\s+(\d{1,9})\r?\n(.*?)\$EndElementData',
    re.DOTALL,
)
INT, SIZE, REAL = "i4", "i8", "f8"  # how a binary file holds each number
Groups = dict[tuple[int, int], list[int]]  # of each entity, by its dimension and its number


class _Elements(NamedTuple):
    """Elements of one kind, under the file's numbers of their nodes."""

    kind: str
    nodes: np.ndarray  # [C, nodes]
    groups: np.ndarray  # [C or 1, groups]; 0 is none


class _Section:
    """The numbers of one section, to be taken in order.

    Args:
        byte_order: "<" or ">" if they are binary.
    """

    def __init__(self, source: str, name: str, body: bytes, byte_order: str | None) -> None:
        self._source, self._name, self._order, self._at = source, name, byte_order, 0
        self._body, self._numbers = body, np.zeros(0)
        if byte_order is None and body.strip():
            with warnings.catch_warnings(action="error"):
                try:
                    self._numbers = np.fromstring(body, sep=" ")
                except (ValueError, DeprecationWarning):
                    self.refuse("holds something that is not a number")

    def refuse(self, reason: str = "is truncated or damaged") -> NoReturn:
        raise ProblemError(f"{self._source}: its ${self._name} {reason}")

    def _left(self, layout: np.dtype, width: int) -> int:
        """How many rows there is room for."""
        if self._order is None:
            return (len(self._numbers) - self._at) // width
        return (len(self._body) - self._at) // layout.itemsize

    def table(self, rows: int, *columns: tuple[str, int], peek: bool = False) -> list[np.ndarray]:
        """An array [rows, count] for each (type, count) in a row. `peek` takes fewer rows if need be, and stays."""
        if not all(0 <= count <= len(self._body) for _, count in columns):
            self.refuse()
        layout = np.dtype([("", (self._order or "=") + kind, (count,)) for kind, count in columns])
        if not (width := sum(count for _, count in columns)):
            return [np.zeros((rows, 0), np.int64) for _ in columns]
        rows = min(rows, self._left(layout, width)) if peek else rows
        if not 0 <= rows <= self._left(layout, width):
            self.refuse()
        if self._order is None:
            flat = self._numbers[self._at : self._at + rows * width].reshape(rows, width)
            parts = np.split(flat, np.cumsum([count for _, count in columns[:-1]]), 1)
        else:
            records = np.frombuffer(self._body, layout, rows, self._at)
            parts = [records[name] for name in layout.names or ()]
        self._at += 0 if peek else rows * (width if self._order is None else layout.itemsize)
        with np.errstate(invalid="ignore"):
            pairs = zip(parts, columns, strict=True)
            return [part.astype(float if kind == REAL else np.int64) for part, (kind, _) in pairs]

    def take(self, kind: str, count: int) -> list[int]:
        return list(self.table(1, (kind, count))[0][0].tolist())

    def count(self, kind: str = SIZE) -> int:
        (number,) = self.take(kind, 1)
        return self.checked(number)

    def leading_count(self) -> int:
        """Format 2 gives it as a line of text, even in a binary file."""
        if self._order is None:
            return self.count()
        if not (match := re.match(rb"\s*(\d{1,18})\r?\n", self._body)):
            self.refuse()
        self._at = match.end()
        return self.checked(int(match[1]))

    def checked(self, count: int) -> int:
        if count > 4 * MOST_CELLS:
            self.refuse(f"has {count:,} entries in a list; the limit is {MOST_CELLS:,} cells")
        return count if count >= 0 else self.refuse()

    def kind_of(self, number: int) -> str:
        if number not in _TYPES:
            self.refuse(
                f"has cells of Gmsh's type {number}. Only those of the first and second order can be read"
            )
        return _TYPES[number]

    def finish(self) -> None:
        """A count that is too low would otherwise lose the rest in silence."""
        if self._body[self._at :].strip() if self._order else self._at < len(self._numbers):
            self.refuse("holds more than it says; the file is damaged")


def _groups(section: _Section, version: float, is_partitioned: bool) -> Groups:
    by_entity: Groups = {}
    if is_partitioned:
        section.count()
        section.table(section.count(), (INT, 2))  # the ghosts
    for dims, count in enumerate(section.take(SIZE, 4)):
        for _ in range(section.checked(count)):
            number, *parent = section.take(INT, 3 if is_partitioned else 1)
            if is_partitioned:
                section.take(INT, section.count())
            section.take(REAL, 3 if dims == 0 and version > 4 else 6)
            groups = [abs(group) for group in section.take(INT, section.count())]
            # The border between two partitions has the groups of the body that it lies in.
            by_entity[dims, number] = groups if not parent or parent[0] == dims else []
            if dims:
                section.take(INT, section.count())
    return by_entity


def _nodes(section: _Section, version: float) -> Iterator[list[np.ndarray]]:
    """Blocks of numbers [N, 1], each with its coordinates [N, 3 or more]."""
    if version < 4:
        yield section.table(section.leading_count(), (INT, 1), (REAL, 3))
        return
    blocks, total, *_ = section.take(SIZE, 4 if version > 4 else 2)
    section.checked(total)
    for _ in range(section.checked(blocks)):
        first, second, is_parametric = section.take(INT, 3)
        count, width = section.count(), 3 + bool(is_parametric) * (first if version > 4 else second)
        if width < 3:
            section.refuse()
        if version > 4:
            yield [*section.table(count, (SIZE, 1)), *section.table(count, (REAL, width))]
        else:
            yield section.table(count, (INT, 1), (REAL, width))


def _elements(section: _Section, version: float, groups: Groups) -> Iterator[_Elements]:
    blocks, total, *_ = section.take(SIZE, 4 if version > 4 else 2)
    section.checked(total)
    for _ in range(section.checked(blocks)):
        first, second, number = section.take(INT, 3)
        kind, entity = section.kind_of(number), (first, second) if version > 4 else (second, first)
        (rows,) = section.table(section.count(), (SIZE if version > 4 else INT, 1 + _NODES[kind]))
        yield _Elements(kind, rows[:, 1:], np.array([groups.get(entity, [])], np.int64))


def _elements_of_format_2(section: _Section, is_binary: bool) -> Iterator[_Elements]:
    """Runs of elements with one type and one number of tags. The first tag is the group."""
    left, ahead = section.leading_count(), 64
    while left > 0:
        (head,) = section.table(1, (INT, 3), peek=True)
        if not len(head) or (tags := int(head[0, 2])) < 0:
            section.refuse()
        kind = section.kind_of(int(head[0, 0 if is_binary else 1]))
        columns = [(INT, 3 + is_binary), (INT, tags), (INT, _NODES[kind])]
        if is_binary and head[0, 1] != 1:  # one heading for many
            count, columns[0] = max(section.take(INT, 3)[1], 1), (INT, 1)
        else:
            heads = section.table(min(left, ahead), *columns, peek=True)[0][:, 1 - is_binary : 3]
            count = max(int((heads == heads[:1]).all(1).cumprod().sum()), 1)
        _, tagged, nodes = section.table(count, *columns)
        yield _Elements(kind, nodes, tagged[:, :1])
        left, ahead = left - count, max(64, 4 * count)


def _joined_by_kind(runs: Iterator[_Elements]) -> list[list[_Elements]]:
    by_kind: dict[str, list[_Elements]] = {}
    for elements in runs:
        by_kind.setdefault(elements.kind, []).append(elements)
    return list(by_kind.values())


class _File:
    """A file's sections, by name."""

    def __init__(self, path: Path) -> None:
        self.source, self._contents = path.name, path.read_bytes()
        heading = rb"\s*([24])(?:\.(\d))?\s+([01])\s+(\d+)\s*?\n?(.{4})?"
        head = re.match(heading, self.body("MeshFormat") or b"", re.DOTALL)
        if not head or (head[3] == b"1" and head[4] != b"8"):
            raise ProblemError(f"{path.name}: it is no Gmsh file of the format 2 or 4")
        self.version = float(head[1] + b"." + (head[2] or b"0"))
        is_big_endian = b"\0\0\0\1" in (self.body("MeshFormat") or b"")
        self.byte_order = "<>"[is_big_endian] if head[3] == b"1" else None

    def body(self, name: str) -> bytes | None:
        if not (start := re.search(rb"\$%b[ \t]*\r?\n" % name.encode(), self._contents)):
            return None
        if (end := self._contents.find(b"$End" + name.encode(), start.end())) < 0:
            raise ProblemError(f"{self.source}: it is truncated: it has no $End{name}")
        return self._contents[start.end() : end]

    def section(self, name: str) -> _Section:
        if (body := self.body(name)) is None:
            raise ProblemError(f"{self.source}: it is truncated: it has no ${name}")
        return _Section(self.source, name, body, self.byte_order)

    def names(self) -> dict[tuple[int, int], str]:
        """Of the groups, by their dimension and their number."""
        rows = re.findall(
            rb'^\s*(\d) +(\d{1,18}) +"(.*)"', self.body("PhysicalNames") or b"", re.MULTILINE
        )
        return {(int(d), int(number)): name.decode(errors="replace") for d, number, name in rows}

    def arrays_of_scikit_fem(self) -> Iterator[tuple[str, np.ndarray]]:
        """Those over the elements, in which it keeps its names."""
        for key, count, body in _SCIKIT_FEM.findall(self._contents):
            section = _Section(self.source, "ElementData", body, self.byte_order)
            yield key.decode(errors="replace"), section.table(int(count), (INT, 1), (REAL, 1))[1]

    def groups(self) -> Groups:
        by_entity: Groups = {}
        for name in ("Entities", "PartitionedEntities"):
            if self.body(name) is not None:
                by_entity |= _groups(self.section(name), self.version, name != "Entities")
        return by_entity


def read_gmsh(path: Path) -> Drawing:
    file = _File(path)
    nodes = list(_nodes(section := file.section("Nodes"), file.version))
    section.finish()
    numbers = Numbers(joined([tags[:, 0] for tags, _ in nodes]), "node", path.name)
    listing = Listing(path.name, np.concatenate([np.zeros((0, 3)), *(x[:, :3] for _, x in nodes)]))
    section = file.section("Elements")
    if file.version < 4:
        by_kind = _joined_by_kind(_elements_of_format_2(section, file.byte_order is not None))
    else:
        by_kind = _joined_by_kind(_elements(section, file.version, file.groups()))
    section.finish()
    for runs in by_kind:
        kind, labels = runs[0].kind, np.concatenate([run.nodes for run in runs])
        listing.add(Block(kind, kind, numbers.rows(labels[:, _AS_VTK.get(kind, slice(None))])))
    names, first = file.names(), 0
    for kind, labelled, groups in (run for runs in by_kind for run in runs):
        rows, first = first + np.arange(len(labelled)), first + len(labelled)
        for number in np.unique(groups[groups != 0]).tolist():
            is_member = np.broadcast_to((groups == number).any(1), len(rows))
            listing.add_group(number, names.get((dims_of(kind), number)), kind, rows[is_member])
    for key, values in file.arrays_of_scikit_fem():
        listing.add_scikit_fem_names(key, values)
    return listing.drawing()
