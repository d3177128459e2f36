"""Reads the bulk data of a Nastran deck: its grids in their own axes, and a region for each property."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..meshes.cell_kinds import KINDS
from ..meshes.drawing import Drawing
from .decks import Deck, Frame, Line, from_cylindrical, from_spherical, unit_vector
from .listing import Block, Listing, Numbers

# Each element's kind with its corners alone, and with nodes on its edges too.
_ELEMENTS = {
    "CTETRA": ("tetra", "tetra10"),
    "CPYRAM": ("pyramid", "pyramid13"),
    "CPYRA": ("pyramid", "pyramid13"),
    "CPENTA": ("wedge", "wedge15"),
    "CHEXA": ("hexahedron", "hexahedron20"),
    "CTRIA6": ("triangle", "triangle6"),
    "CTRIAX": ("triangle", "triangle6"),
    "CQUAD8": ("quad", "quad8"),
    "CQUADX": ("quad", "quad8"),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), ("triangle", "triangle")),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), ("quad", "quad")),
}
_BEAMS = "CBAR", "CBEAM", "CROD", "CTUBE", "CBEND"
# Nastran lists the edges that rise before those of the top face.
_AS_VTK = {
    "wedge15": [*range(9), 12, 13, 14, 9, 10, 11],
    "hexahedron20": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15],
}
# Cards that begin with C, as elements do, but that have no extent.
_WITHOUT_EXTENT = re.compile(
    r"C(ELAS|BUSH|MASS|ONM|DAMP|GAP|VISC|HBDY|ONV|AERO|WELD|FAST|SET|LOAD|ONTACT)\w*"
)
_UNREAD = "EGRID", "GRIDG", "GRIDU", "CGEN", "MESHOPT"  # these make a mesh
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")  # as in 1.5-3
_INCLUDE = re.compile(r"\s*INCLUDE\s+['\"]?([^'\"]+)", re.IGNORECASE)


class _Card(NamedTuple):
    """An entry with its continuations. A field that is left blank is empty."""

    name: str
    fields: list[str]
    line: Line

    def whole(self, at: int, blank: int = 0) -> int:
        text = self.fields[at] if at < len(self.fields) else ""
        if text and not (text.removeprefix("+").isdecimal() and len(text) <= 16):
            self.line.refuse(f"{self.name} has {text!r:.20} where a whole number belongs")
        return int(text or blank)

    def reals(self, first: int, count: int) -> list[float]:
        texts = (self.fields[first : first + count] + [""] * count)[:count]
        try:
            return [float(_BARE_EXPONENT.sub("E", text.replace("D", "E")) or 0) for text in texts]
        except ValueError:
            self.line.refuse(f"{self.name} has {' '.join(texts)!r:.60} where real numbers belong")


def _fields(text: str) -> tuple[str, list[str]]:
    """A line's first field and its data, in the free, the small or the large format."""
    if "," in text:
        first, *rest = (part.strip() for part in text.split(","))
        count = 4 if "*" in first else 8
        is_marked = len(rest) == count + 1 and not rest[-1][:1].isdecimal()
        rest = rest[:count] if is_marked else rest
        return first, rest + [""] * (-len(rest) % count)
    text = text.expandtabs(8)
    width = 16 if "*" in text[:8] else 8
    return text[:8].strip(), [text[at : at + width].strip() for at in range(8, 72, width)]


def _cards(path: Path) -> Iterator[_Card]:
    def included(line: Line) -> str | None:
        return match[1].strip() if (match := _INCLUDE.match(line.text)) else None

    lines = [
        line._replace(text=line.text.partition("$")[0].upper())
        for line in Deck(path, "$", included)
    ]
    begins = [i for i, line in enumerate(lines) if line.text.lstrip().startswith("BEGIN")]
    for line in (lines[i] for i in begins):
        if line.text.split() != ["BEGIN", "BULK"]:
            line.refuse(f"{line.text.strip()[:40]} cannot be read")
    card = None
    for line in lines[begins[0] + 1 if begins else 0 :]:
        first, fields = _fields(line.text)
        if card is not None and first[:1] in "+*":
            card.fields.extend(fields)
            continue
        if card is not None:
            yield card
        if first.startswith("ENDDATA"):
            return
        card = _Card(first.rstrip("* "), fields, line)
    if begins:
        lines[-1].refuse("there is no ENDDATA after this; the file is truncated")
    if card is not None:
        yield card


class _Grids:
    """The nodes in the basic axes. Axes are defined by points in other axes, or by nodes."""

    def __init__(self, cards: dict[str, list[_Card]], source: str) -> None:
        self._cards = cards["GRID"]
        self.numbers = Numbers(
            np.array([c.whole(0) for c in self._cards], np.int64), "grid", source
        )
        default = cards["GRDSET"][0].whole(1) if cards["GRDSET"] else 0
        self._systems = np.array([card.whole(1, default) for card in self._cards], np.int64)
        self._local = np.array([card.reals(2, 3) for card in self._cards]).reshape(-1, 3)
        self._definitions: dict[int, _Card] = {}
        for shape in "RCS":
            self._definitions |= {card.whole(0): card for card in cards[f"CORD2{shape}"]}
            for card in cards[f"CORD1{shape}"]:  # one card may define two
                halves = (card._replace(fields=card.fields[at : at + 4]) for at in (0, 4))
                self._definitions |= {half.whole(0): half for half in halves}
        self._frames: dict[int, Frame | None] = {}

    def _frame(self, card: _Card) -> Frame:
        """From its origin, a point on its z axis, and one in its plane of x and z."""
        if card.name.startswith("CORD2"):
            a, b, c = self._placed(card.whole(1), np.reshape(card.reals(2, 9), (3, 3)), card.line)
        else:
            rows = self.numbers.rows(np.array([card.whole(k) for k in (1, 2, 3)]))
            a, b, c = (self._placed(int(self._systems[r]), self._local[r], card.line) for r in rows)
        z = unit_vector(b - a, card.line)
        y = unit_vector(np.cross(z, c - a), card.line)
        return Frame(a, np.array([np.cross(y, z), y, z]))

    def _placed(self, system: int, local: np.ndarray, line: Line) -> np.ndarray:
        if not system:
            return local
        if system not in self._definitions:
            line.refuse(f"the coordinate system {system} is not defined")
        card = self._definitions[system]
        if system not in self._frames:
            self._frames[system] = None
            self._frames[system] = self._frame(card)
        if (frame := self._frames[system]) is None:
            card.line.refuse(f"the coordinate system {system} is defined by way of itself")
        radius, first, second = local.T
        if card.name.endswith("C"):
            local = from_cylindrical(radius, first, second)
        elif card.name.endswith("S"):
            local = from_spherical(radius, second, 90 - first)
        return frame.place(local)

    def points(self) -> np.ndarray:
        points = np.empty_like(self._local)
        for system, first in zip(*np.unique(self._systems, return_index=True), strict=True):
            is_own = self._systems == system
            points[is_own] = self._placed(int(system), self._local[is_own], self._cards[first].line)
        return points


def _block(name: str, cards: list[_Card], grids: _Grids, listing: Listing) -> Block:
    """An element may lack any of the nodes on its edges. Such an edge is straight."""
    if name in _BEAMS:
        ends = np.array([[card.whole(2), card.whole(3)] for card in cards])
        return Block("line", name, grids.numbers.rows(ends), True)
    plain, curved = _ELEMENTS[name]
    corners, count = KINDS[plain].nodes, KINDS[curved].nodes
    labels = np.array([[card.whole(k) for k in range(2, 2 + count)] for card in cards])
    if not (is_whole := labels[:, :corners].all(1)).all():
        cards[is_whole.argmin()].line.refuse(f"this {name} lacks some of its corners")
    if not labels[:, corners:].any():
        return Block(plain, name, grids.numbers.rows(labels[:, :corners]), True)
    labels = labels[:, _AS_VTK.get(curved, slice(None))]
    nodes = np.zeros_like(labels)
    nodes[labels > 0] = grids.numbers.rows(labels[labels > 0])
    cells, places = np.nonzero(labels == 0)
    edges = np.array(KINDS[curved].further)[places - corners]
    middles = listing.points[nodes[cells[:, None], edges]].mean(1)
    nodes[cells, places] = len(listing.points) + np.arange(len(middles))
    listing.points = np.concatenate([listing.points, middles])
    return Block(curved, name, nodes, True)


def read_nastran(path: Path) -> Drawing:
    cards = defaultdict[str, list[_Card]](list)
    for card in _cards(path):
        name = card.name.split()[0] if card.name else ""
        is_read = name in _ELEMENTS or name in _BEAMS or re.fullmatch("GRID|CORD[12][RCS]", name)
        if is_read and name != card.name:
            card.line.refuse(f"the fields of this {name} are neither in columns nor between commas")
        is_element = name.startswith("C") and name != "CEND" and not _WITHOUT_EXTENT.fullmatch(name)
        if name in _UNREAD or name.startswith("=") or (is_element and not is_read):
            card.line.refuse(f"{name[:20]} changes the shape, and cannot be read")
        cards[name].append(card)
    grids = _Grids(cards, path.name)
    try:
        listing = Listing(path.name, grids.points())
    except RecursionError:
        cards["GRID"][0].line.refuse("its coordinate systems are nested too deeply")
    names = [name for name in (*_ELEMENTS, *_BEAMS) if cards[name]]
    rows = [listing.add(_block(name, cards[name], grids, listing)) for name in names]
    for name, block, members in zip(names, listing.blocks, rows, strict=True):
        properties = np.array([card.whole(1, card.whole(0)) for card in cards[name]])
        for number in np.unique(properties).tolist():
            listing.add_group(number, None, block.kind, members[properties == number])
    return listing.drawing()
