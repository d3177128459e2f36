"""Reads an Abaqus or CalculiX input deck: its parts as its instances place them, its sets and its surfaces."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import warn
from ..meshes.cell_kinds import dims_of, family_of
from ..meshes.drawing import MOST_CELLS, Drawing
from .abaqus_cards import (
    CURVED_LINE,
    Card,
    cards_of,
    element_rows,
    element_type,
    items,
    numbers,
    whole_numbers,
)
from .decks import Frame, Line, from_cylindrical, from_spherical, unit_vector
from .listing import Block, Listing, Numbers, joined

# These make or move nodes or elements, so a deck that has one cannot be read without it.
_UNREAD = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION"}
_UNREAD |= {"SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION", "ADJUST"}
# The corners of the faces S1, S2 and so on.
_FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "wedge": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 7, 6, 5],
        [0, 4, 5, 1],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 4, 0],
    ],
}
NSET, ELSET, SURFACE = "NSET", "ELSET", "SURFACE"


@dataclass
class _Part:
    """The cards of a part, of an instance, or of the deck outside both, with its nodes and elements."""

    node_numbers: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    element_numbers: list[np.ndarray] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)  # with the file's numbers of the nodes
    # Each card that adds to a set. That of some nodes or elements comes with their numbers.
    sets: list[tuple[str, Card, np.ndarray | None]] = field(default_factory=list)
    frame: Frame = Frame()  # of the nodes that come next

    def __add__(self, more: "_Part") -> "_Part":
        lists = "node_numbers", "points", "element_numbers", "blocks", "sets"
        return _Part(*(getattr(self, name) + getattr(more, name) for name in lists))

    def add_nodes(self, card: Card) -> None:
        table = np.array([(numbers(line) + [0.0] * 3)[:4] for line in card.data]).reshape(-1, 4)
        local, system = table[:, 1:], card.options.get("SYSTEM", "R").upper()
        if system not in ("R", "C", "S"):
            card.line.refuse(f"SYSTEM={system[:20]} is not understood")
        if system != "R":
            local = (from_cylindrical if system == "C" else from_spherical)(*local.T)
        self.points.append(self.frame.place(local))
        self.node_numbers.append(table[:, 0].astype(np.int64))
        if NSET in card.options:
            self.sets.append((NSET, card, self.node_numbers[-1]))

    def add_elements(self, card: Card) -> None:
        kind, nodes, is_material = element_type(card)
        if nodes:
            rows = element_rows(card, nodes)
        elif kind == "line":
            ends = [0, 1, 3 if CURVED_LINE.fullmatch(card.option("TYPE")) else 2]
            rows = np.array([(whole_numbers(line) + [0] * 4)[:4] for line in card.data], np.int64)
            rows = rows.reshape(-1, 4)[:, ends]
        else:  # a connector may name the nodes of instances
            labels = (line._replace(text=line.text.partition(",")[0]) for line in card.data)
            rows = np.array([(whole_numbers(line) + [0])[:1] for line in labels], np.int64)
        if len(rows):
            self.element_numbers.append(rows[:, 0])
            self.blocks.append(Block(kind, card.options["TYPE"], rows[:, 1:], is_material))
            if ELSET in card.options:
                self.sets.append((ELSET, card, rows[:, 0]))


class _Instance(NamedTuple):
    """A part in its place. The deck outside all instances is one too, with no name."""

    name: str
    part_name: str
    part: _Part
    frame: Frame


def _padded(card: Card, count: int) -> list[np.ndarray]:
    """The numbers of each line of a card."""
    return [np.array((numbers(line) + [0.0] * count)[:count]) for line in card.data]


def _local_axes(card: Card) -> Frame:
    """*SYSTEM gives an origin, a point on the x axis, and one in the plane of x and y."""
    if not card.data:
        return Frame()
    first, *more = _padded(card, 6)
    if len(numbers(card.data[0])) <= 3:
        return Frame(first[:3])
    along = first[3:] - first[:3]
    if more:
        z = unit_vector(np.cross(along, more[0][:3] - first[:3]), card.line)
    else:
        along[2], z = 0, np.array([0, 0, 1.0])
    x = unit_vector(along, card.line)
    return Frame(first[:3], np.array([x, np.cross(z, x), z]))


def _placement(card: Card) -> Frame:
    """An instance is moved, and then turned about an axis through two points."""
    frame = Frame()
    for line, row in zip(card.data, _padded(card, 7), strict=True):
        if len(numbers(line)) <= 3:
            frame = frame._replace(origin=frame.origin + row[:3])
        elif len(numbers(line)) != 7:
            line.refuse("a rotation is two points and an angle")
        elif row[6]:
            axis = unit_vector(row[3:6] - row[:3], line)
            turn = Rotation.from_rotvec(np.radians(row[6]) * axis).as_matrix().T
            frame = Frame(row[:3] + (frame.origin - row[:3]) @ turn, frame.axes @ turn)
    return frame


def _instances(path: Path) -> list[_Instance]:
    """All of a deck's, and last what stands outside them."""
    parts, instances, outside = dict[str, tuple[str, _Part]](), list[_Instance](), _Part()
    current, unclosed = outside, list[Card]()
    for card in cards_of(path):
        if card.keyword in _UNREAD:
            card.line.refuse(f"*{card.keyword} changes the shape, and cannot be read")
        if card.keyword in ("PART", "ASSEMBLY", "INSTANCE"):
            if current is not outside:
                card.line.refuse(f"*END {unclosed[-1].keyword} is missing before this")
            unclosed.append(card)
        if card.keyword == "PART":
            current = _Part()
            parts[card.option("NAME").upper()] = card.option("NAME"), current
        elif card.keyword == "INSTANCE":
            if card.option("PART").upper() not in parts:
                card.line.refuse(f"there is no part {card.option('PART')!r:.80}")
            current = _Part()
        elif unclosed and card.keyword == f"END{unclosed[-1].keyword}":
            if (opening := unclosed.pop()).keyword == "INSTANCE":
                name, part = parts[opening.option("PART").upper()]
                instances.append(
                    _Instance(opening.option("NAME"), name, part + current, _placement(opening))
                )
            current = outside
        elif card.keyword == "SYSTEM":
            current.frame = _local_axes(card)
        elif card.keyword == "NODE":
            current.add_nodes(card)
        elif card.keyword == "ELEMENT":
            current.add_elements(card)
        elif card.keyword in (NSET, ELSET, SURFACE):
            current.sets.append((card.keyword, card, None))
    if unclosed:
        unclosed[-1].line.refuse(
            f"this has no *END {unclosed[-1].keyword}; the file may be truncated"
        )
    if not instances and not outside.blocks:  # parts with no assembly stand where they were drawn
        instances = [_Instance(name, name, part, Frame()) for name, part in parts.values()]
    return [*instances, _Instance("", "", outside, Frame())]


class _Sets:
    """The sets of one instance, as rows of the listing. Abaqus's names ignore case.

    Args:
        others: those of the instances, by name, which the assembly's sets may refer to.
    """

    def __init__(self, instance: _Instance, listing: Listing, others: dict[str, "_Sets"]) -> None:
        part, self.instance, self._listing, self._others = instance.part, instance, listing, others
        self._numbers = {
            NSET: Numbers(joined(part.node_numbers), "node", listing.source),
            ELSET: Numbers(joined(part.element_numbers), "element", listing.source),
        }
        self._first = {NSET: len(listing.points), ELSET: int(listing.starts[-1])}
        listing.points = np.concatenate([listing.points, *map(instance.frame.place, part.points)])
        for block in part.blocks:
            listing.add(
                block._replace(nodes=self._first[NSET] + self._numbers[NSET].rows(block.nodes))
            )
        self.elements = np.arange(self._first[ELSET], listing.starts[-1])
        self.members: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
        self.spelling: dict[tuple[str, str], str] = {}
        self.hidden: set[tuple[str, str]] = set()

    def read(self) -> None:
        for keyword, card, labels in self.instance.part.sets:
            name = card.option("NAME" if keyword == SURFACE else keyword)
            if labels is not None:
                members = [self._rows(keyword, labels)]
            elif keyword != SURFACE:
                members = self._listed(keyword, card)
            elif card.options.get("TYPE", "").upper() == "NODE":
                keyword = NSET
                members = [
                    self._named(NSET, item, line) for line in card.data for item in items(line)[:1]
                ]
            else:
                members = list(self._surface(card))
            key = keyword, name.upper()
            self.members[key] += members
            self.spelling.setdefault(key, name)
            if keyword == ELSET and "INTERNAL" in card.options and key[1][-3:-1] in ("_S", "_E"):
                self.hidden.add(key)  # Abaqus/CAE makes one for each face number of a surface

    def _rows(self, keyword: str, labels: np.ndarray) -> np.ndarray:
        return self._first[keyword] + self._numbers[keyword].known_rows(labels)

    def _named(self, keyword: str, item: str, line: Line) -> np.ndarray:
        """The rows that a number or a set's name stands for. Either may come after an instance's name."""
        if item.isdecimal():
            return self._rows(keyword, np.array(whole_numbers(line._replace(text=item))))
        if (keyword, item.upper()) in self.members:
            return np.unique(joined(self.members[keyword, item.upper()]))
        instance, _, rest = item.rpartition(".")
        if instance.upper() not in self._others:
            line.refuse(f"there is no {'node' if keyword == NSET else 'element'} set {item!r:.80}")
        return self._others[instance.upper()]._named(keyword, rest, line)

    def _listed(self, keyword: str, card: Card) -> list[np.ndarray]:
        if (name := card.options.get("INSTANCE")) and name.upper() not in self._others:
            card.line.refuse(f"there is no instance {name!r:.80}")
        owner, rows_listed, labels = self._others[name.upper()] if name else self, [], list[int]()
        if keyword == NSET and ELSET in card.options:
            cells = owner._named(ELSET, card.option(ELSET), card.line)
            rows_listed += [nodes.ravel() for _, nodes in self._listing.by_block(cells)]
        for line in card.data:
            if "GENERATE" in card.options:
                first, last, step = (whole_numbers(line) + [0] * 3)[:3]
                if not first <= last:
                    line.refuse("GENERATE takes the first number, the last, and a step")
                rows = owner._numbers[keyword].between(first, last, step or 1)
                rows_listed.append(owner._first[keyword] + rows)
            elif all(item.isdecimal() for item in line.text.replace(",", " ").split()):
                labels += whole_numbers(line)
            else:
                rows_listed += [owner._named(keyword, item, line) for item in items(line)]
        return [*rows_listed, owner._rows(keyword, np.array(labels, np.int64))]

    def _surface(self, card: Card) -> Iterator[np.ndarray]:
        """Blocks of its facets' corners."""
        is_of_elements = card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT"
        if not is_of_elements or {"COMBINE", "CROP"} & set(card.options):
            warn(
                f"{self._listing.source}: the surface {card.option('NAME')!r:.80} is of a kind "
                "that cannot be read, and is left out"
            )
            return
        by_face, dims = defaultdict(list), self._listing.dims
        for line in card.data:
            item, face = (items(line) + ["", ""])[:2]
            by_face[face.upper()].append(
                (line, self._named(ELSET, item, line) if item else self.elements)
            )
        for face, listed in by_face.items():
            for block, nodes in self._listing.by_block(joined([rows for _, rows in listed])):
                faces = _FACES.get(family_of(block.kind), [])
                labelled = {
                    f"{letter}{k}": corners for k, corners in enumerate(faces, 1) for letter in "SE"
                }
                if dims_of(block.kind) == dims - 1 and face in ("", "SPOS", "SNEG"):
                    yield nodes[:, : len(faces) or 2]
                elif dims_of(block.kind) < dims or face in ("SPOS", "SNEG"):
                    continue
                elif not face:  # those on the outside
                    yield from (nodes[:, corners] for corners in faces)
                elif face in labelled:
                    yield nodes[:, labelled[face]]
                else:
                    listed[0][0].refuse(
                        f"an element of the type {block.written} has no face {face[:20]}"
                    )


def _name_sets(listing: Listing, instances: list[_Sets], assembly: _Sets) -> None:
    """A part's set has its own name if no other part uses that, and `INSTANCE_NAME` if several instances do."""
    targets = {NSET: listing.node_sets, ELSET: listing.element_sets, SURFACE: listing.facet_sets}
    owners, spelling = defaultdict[str, dict[str, str]](dict), dict[str, str]()
    for sets in [assembly, *instances]:
        for (_, key), name in sets.spelling.items():
            owners[key][sets.instance.name] = sets.instance.part_name
            spelling.setdefault(key, name)
    for sets in [assembly, *instances]:
        for (keyword, key), members in sets.members.items():
            if (keyword, key) in sets.hidden or not members:
                continue
            if sets is assembly or len(set(owners[key].values())) == 1:
                targets[keyword][spelling[key]] += members
            if sets is not assembly and len(owners[key]) > 1:
                targets[keyword][f"{sets.instance.name}_{spelling[key]}"] += members
    for sets in instances:
        if sets.instance.name.upper() not in spelling:
            listing.element_sets[sets.instance.name].append(sets.elements)


def read_abaqus(path: Path) -> Drawing:
    *placed, outside = _instances(path)
    listing, by_name = Listing(path.name, np.zeros((0, 3))), dict[str, _Sets]()
    count = sum(len(block.nodes) for instance in placed for block in instance.part.blocks)
    if count > MOST_CELLS:
        listing.refuse(f"it has {count:,} elements; the limit is {MOST_CELLS:,}")
    for instance in placed:
        if instance.name.upper() in by_name:
            listing.refuse(f"it has two instances named {instance.name!r:.80}")
        by_name[instance.name.upper()] = _Sets(instance, listing, {})
    assembly = _Sets(outside, listing, by_name)
    for sets in [*by_name.values(), assembly]:
        sets.read()
    _name_sets(listing, list(by_name.values()), assembly)
    return listing.drawing()
