"""The syntax of an Abaqus or CalculiX input deck, and its types of element."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..meshes.cell_kinds import kind_with
from .decks import Deck, Line

_ITEM = re.compile(r'(?:"[^"]*"|[^,"])+')  # between commas that are not in quotes
_LARGEST = 10**15  # number of a node or an element
# The dimension of each family of elements, by the letters before its number of nodes.
_FAMILIES = {
    3: "C3D|DC3D|DCC3D|AC3D|EC3D|FC3D|EMC3D|QEC3D|Q3D|COH3D|GK3D|SC|CSS",
    2: "CPEG|CPE|CPS|CGAX|CAX|DC2D|DCAX|DCC2D|DCCAX|AC2D|ACAX|EMC2D|COH2D|COHAX|M3D|SFM3D|R3D|STRI|DS|S",
    1: "T2D|T3D|DC1D|DCC1D|AC1D|R2D|RAX|RB2D|RB3D|MAX|DSAX",
}
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])[A-Z]*")
# Lines of second order. Their middle node comes between the two ends.
CURVED_LINE = re.compile(
    r"(?:(?:T2|T3|DC1|AC1)D3|(?:B|PIPE)[23]2|(?:M|DS)AX2)[A-Z]*", re.IGNORECASE
)
# These join or load nodes, and have no extent.
_WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT)\w*")
_WITHOUT_MATERIAL = "SFM3D", "R3D", "R2D", "RAX", "RB"  # rigid bodies, and mere surfaces


class Card(NamedTuple):
    """A keyword's line, and the data under it. The keyword and the options' names are in capitals."""

    keyword: str  # without spaces
    options: dict[str, str]
    line: Line
    data: list[Line]

    def option(self, name: str) -> str:
        if not self.options.get(name):
            self.line.refuse(f"*{self.keyword} needs {name}=")
        return self.options[name]


class ElementType(NamedTuple):
    """What the name of a type says."""

    kind: str
    nodes: int  # 0 if each element is one line, of any length
    is_material: bool


def element_type(card: Card) -> ElementType:
    name = card.option("TYPE").upper()
    if _WITHOUT_EXTENT.fullmatch(name):
        return ElementType("vertex", 0, False)
    if _BEAM.fullmatch(name):
        return ElementType("line", 0, True)
    for dims, families in _FAMILIES.items():
        if match := re.fullmatch(rf"(?:{families})(\d\d?)([A-Z][A-Z0-9]*)?", name):
            nodes = 6 if name == "STRI65" else int(match[1])
            is_material = not name.startswith(_WITHOUT_MATERIAL)
            if dims == 1:
                return ElementType("line", 0, is_material)
            if (kind := kind_with(dims, nodes)) and not (match[2] or "").startswith("V"):
                return ElementType(kind, nodes, is_material)
    card.line.refuse(f"elements of the type {name[:40]} cannot be read")


def items(line: Line) -> list[str]:
    """What stands between a line's commas, without quotes."""
    texts = (item.strip().replace('"', "") for item in _ITEM.findall(line.text))
    return [item for item in texts if item]


def numbers(line: Line) -> list[float]:
    """A line of real numbers. One that is left out is zero."""
    parts = line.text.strip().rstrip(",").upper().replace("D", "E").split(",")
    try:
        values = [float(part.strip() or 0) for part in parts]
    except ValueError:
        line.refuse(f"expected numbers, not {line.text.strip()!r:.60}")
    if not all(abs(value) < _LARGEST for value in values):
        line.refuse("a number is not finite, or is too large")
    return values


def whole_numbers(line: Line) -> list[int]:
    try:
        values = [int(part) for part in line.text.replace(",", " ").split()]
    except ValueError:
        line.refuse(f"expected whole numbers, not {line.text.strip()!r:.60}")
    if values and not 0 <= min(values) <= max(values) < _LARGEST:
        line.refuse("the number of a node or an element is negative, or too large")
    return values


def element_rows(card: Card, nodes: int) -> np.ndarray:
    """[C, 1 + nodes]: each element's number and its nodes. An element may run over several lines."""
    rows, row = [], list[int]()
    for line in card.data:
        row += whole_numbers(line)
        if len(row) > 1 + nodes:
            line.refuse(f"an element of the type {card.options['TYPE']} has {nodes} nodes")
        if len(row) == 1 + nodes:
            rows.append(row)
            row = []
    if row:
        card.data[-1].refuse("this element lacks some of its nodes; the file may be truncated")
    return np.array(rows, np.int64).reshape(-1, 1 + nodes)


def _heading(line: Line) -> tuple[str, dict[str, str]]:
    keyword, *rest = items(line) or ["*"]
    pairs = (item.partition("=") for item in rest)
    options = {"".join(key.upper().split()): value.strip() for key, _, value in pairs}
    return "".join(keyword[1:].upper().split()), options


def _included(line: Line) -> str | None:
    if line.text.lstrip()[:8].upper() != "*INCLUDE":
        return None
    return Card(*_heading(line), line, []).option("INPUT")


def cards_of(path: Path) -> Iterator[Card]:
    deck, card = Deck(path, "**", _included), None
    for line in deck:
        if line.text.lstrip().startswith("*"):
            if card is not None:
                yield card
        elif card is None:
            continue
        elif not card.data and card.line.text.rstrip().endswith(",") and _has_options(line):
            line = card.line._replace(text=card.line.text + line.text)
        else:
            card.data.append(line)
            continue
        card = Card(*_heading(line), line, [])
        if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options:
            card.data.extend(deck.lines_of(card.option("INPUT"), line))
    if card is not None:
        yield card


def _has_options(line: Line) -> bool:
    """Whether a line goes on with a keyword's line that ends in a comma. Data may follow such a line too."""
    return "=" in line.text or {item.upper() for item in items(line)} <= {"GENERATE", "INTERNAL"}
