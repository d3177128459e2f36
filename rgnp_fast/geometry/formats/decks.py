"""What the readers of Abaqus's and Nastran's input decks share: lines, included files and local axes."""

import codecs
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from ...errors import ProblemError
from ..meshes.drawing import MOST_BYTES

_MOST_FILES = 1000  # that a deck may include, which also ends one that includes itself


class Line(NamedTuple):
    """A line of a deck, with where it stands."""

    text: str
    file: Path
    number: int

    def refuse(self, reason: str) -> NoReturn:
        raise ProblemError(f"{self.file.name}, line {self.number}: {reason}")


def _text_of(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


class Deck:
    """The lines of a file, with those of the files that it includes in their places.

    Args:
        comment: what a line to be skipped begins with.
        included: gives the file that a line includes, if it is such a line.
    """

    def __init__(self, path: Path, comment: str, included: Callable[[Line], str | None]) -> None:
        self.path, self._comment, self._included = path, comment, included
        self._files, self._bytes = 0, 0

    def _own_lines(self, path: Path) -> Iterator[Line]:
        text = _text_of(path).replace("\r\n", "\n").replace("\r", "\n")
        for number, line in enumerate(text.split("\n"), 1):
            if (bare := line.lstrip()) and not bare.startswith(self._comment):
                yield Line(line, path, number)

    def _find(self, name: str, line: Line) -> Path:
        name = name.replace("\\", "/")
        places = [] if "\0" in name or len(name) > 250 else [line.file.parent, self.path.parent]
        if not (paths := [folder / name for folder in places if (folder / name).is_file()]):
            line.refuse(f"it includes {name!r:.200}, and there is no such file")
        self._files, self._bytes = self._files + 1, self._bytes + paths[0].stat().st_size
        if self._files > _MOST_FILES or self._bytes > MOST_BYTES:
            line.refuse(
                f"it includes more than the limit of {_MOST_FILES:,} files or {MOST_BYTES >> 30} GiB; "
                "a file may include itself"
            )
        return paths[0]

    def lines_of(self, name: str, line: Line) -> Iterator[Line]:
        """Those of a file that `line` names."""
        return self._own_lines(self._find(name, line))

    def __iter__(self) -> Iterator[Line]:
        open_files = [self._own_lines(self.path)]
        while open_files:
            if (line := next(open_files[-1], None)) is None:
                open_files.pop()
            elif (name := self._included(line)) is None:
                yield line
            else:
                open_files.append(self.lines_of(name, line))


class Frame(NamedTuple):
    """Local rectangular axes."""

    origin: np.ndarray = np.zeros(3)
    axes: np.ndarray = np.eye(3)  # a row for each

    def place(self, local: np.ndarray) -> np.ndarray:
        """Points [N, 3] in the axes that these are given in."""
        return self.origin + local @ self.axes


def unit_vector(vector: np.ndarray, line: Line) -> np.ndarray:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        line.refuse("these points do not define an axis")
    return vector / length


def from_cylindrical(radius: np.ndarray, degrees: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Rectangular coordinates [N, 3]."""
    angle = np.radians(degrees)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), z], -1)


def from_spherical(radius: np.ndarray, azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Rectangular coordinates [N, 3], from angles in degrees."""
    angle = np.radians(elevation)
    return from_cylindrical(radius * np.cos(angle), azimuth, radius * np.sin(angle))
