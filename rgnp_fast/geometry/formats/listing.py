"""Nodes and elements under a file's own numbers, with its named sets. A reader fills one, and gets a `Drawing`."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.spatial import KDTree

from ...errors import ProblemError, warn
from ..meshes.cell_kinds import KINDS, dims_of, family_of
from ..meshes.drawing import SAME, Drawing

# The corners of each element of a lower dimension, which can only name a part of the boundary.
_CORNERS = {"line": 2, "triangle": 3, "quad": 4}


class Block(NamedTuple):
    """Elements of one kind."""

    kind: str  # as meshio names it
    written: str  # as the file does
    nodes: np.ndarray  # [C, nodes]: rows of the points
    is_material: bool = False  # it has stiffness or conductivity, even as a shell or a beam


class Numbers:
    """Finds the rows of a table by the numbers that a file gives them."""

    def __init__(self, numbers: np.ndarray, what: str, source: str) -> None:
        self._order = np.argsort(numbers, kind="stable")
        self._sorted, self._what, self._source = numbers[self._order], what, source
        if (is_repeat := np.diff(self._sorted) == 0).any():
            raise ProblemError(
                f"{source}: {what} {self._sorted[is_repeat.argmax()]} is defined twice"
            )

    def known_rows(self, numbers: np.ndarray) -> np.ndarray:
        """The rows of those among the numbers that are defined."""
        return self.rows(numbers[np.isin(numbers, self._sorted)])

    def between(self, first: int, last: int, step: int) -> np.ndarray:
        """The rows of the defined numbers in a range."""
        numbers = self._sorted
        return self._order[(numbers >= first) & (numbers <= last) & ((numbers - first) % step == 0)]

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        count = len(self._sorted)
        if count and self._sorted[-1] - self._sorted[0] == count - 1:
            at = numbers - self._sorted[0]
        else:
            at = np.searchsorted(self._sorted, numbers)
        at = at.clip(0, max(count - 1, 0))
        is_missing = self._sorted[at] != numbers if count else np.ones(numbers.shape, bool)
        if is_missing.any():
            raise ProblemError(
                f"{self._source}: it uses {self._what} {numbers[is_missing][0]}, which it does not "
                "define; it may be truncated"
            )
        return self._order[at]


@dataclass
class Listing:
    """A mesh with elements of every dimension. An element's row counts through all the blocks in turn."""

    source: str
    points: np.ndarray  # [N, 3]
    blocks: list[Block] = field(default_factory=list)
    # Rows of elements. A set is a region if it has cells, and a boundary if it has only their facets.
    element_sets: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    node_sets: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    # Blocks of the facets' corners.
    facet_sets: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))

    def refuse(self, reason: str) -> NoReturn:
        raise ProblemError(f"{self.source}: {reason}")

    @property
    def dims(self) -> int:
        return max([2, *(dims_of(block.kind) for block in self.blocks if len(block.nodes))])

    @property
    def starts(self) -> np.ndarray:
        """The row at which each block begins, and then the number of elements."""
        return np.cumsum([0, *(len(block.nodes) for block in self.blocks)])

    def add(self, block: Block) -> np.ndarray:
        """Returns the rows of its elements."""
        self.blocks.append(block)
        return np.arange(*self.starts[-2:])

    def add_group(self, number: int, name: str | None, kind: str, rows: np.ndarray) -> None:
        """Adds elements of one kind to a numbered group. Call it once all the blocks are there."""
        unnamed = f"{'region' if dims_of(kind) == self.dims else 'boundary'}_{number}"
        self.element_sets[name or unnamed].append(rows)

    def add_scikit_fem_names(self, key: str, values: np.ndarray) -> None:
        """It stores a name as an array over the cells, with a bit for each facet. Any other array is ignored."""
        if not key.startswith(("skfem:s:", "skfem:b:")) or len(self.blocks) != 1:
            return
        (kind, _, cells, _), name, bits = self.blocks[0], key[8:], values.astype(np.int64).ravel()
        if len(bits) != len(cells):
            self.refuse(f"its array {key!r:.80} does not fit its cells; it may be damaged")
        if key.startswith("skfem:s:"):
            self.element_sets[name].append(np.flatnonzero(bits > 0))
            return
        from skfem.refdom import RefQuad, RefTet, RefTri

        facets = {"triangle": RefTri.facets, "quad": RefQuad.facets, "tetra": RefTet.facets}
        for k, facet in enumerate(facets.get(family_of(kind), ())):
            self.facet_sets[name].append(cells[bits >> k & 1 > 0][:, facet])

    def by_block(self, rows: np.ndarray) -> list[tuple[Block, np.ndarray]]:
        """The blocks that these elements are in, each with the nodes of those that it has."""
        starts, rows = self.starts, np.unique(rows)
        pieces = np.split(rows, np.searchsorted(rows, starts[1:-1]))
        each = zip(self.blocks, pieces, starts, strict=False)
        return [(block, block.nodes[some - start]) for block, some, start in each if len(some)]

    def _check_loose_elements(self, is_used: np.ndarray, dims: int) -> None:
        """A shell or a beam that stands out from the cells is a part of the shape that would be lost."""
        for kind, written, nodes, is_material in self.blocks:
            level, corners = dims_of(kind), nodes[:, : _CORNERS.get(family_of(kind))]
            if not 0 < level < dims or is_used[corners].all():
                continue
            used = np.nan_to_num(self.points[is_used], posinf=0, neginf=0)
            gaps = KDTree(used).query(np.nan_to_num(self.points[corners]))[0]
            if gaps.max() <= SAME * np.ptp(used, axis=0).max():  # those nodes will be merged
                continue
            loose = f"some of its elements of the type {written} are not on the {'solid' if dims == 3 else 'flat part'}"
            if is_material:
                self.refuse(f"{loose}. Shells and beams cannot be used; remove them")
            if level == 2:
                warn(f"{self.source}: {loose}, and are left out")

    def drawing(self) -> Drawing:
        """The cells of the highest dimension, with the names of their regions and boundaries."""
        dims, drawing = self.dims, Drawing(self.source, self.points, [])
        is_cell, is_used = np.zeros(self.starts[-1], bool), np.zeros(len(self.points), bool)
        for block, start in zip(self.blocks, self.starts, strict=False):
            if ((block.nodes < 0) | (block.nodes >= len(self.points))).any():
                self.refuse("a cell names a node that is not there; the file may be truncated")
            if dims_of(block.kind) == dims and len(block.nodes):
                if block.kind not in KINDS:
                    self.refuse(
                        f"it has cells of the kind '{block.written}'. These can be read: {', '.join(KINDS)}"
                    )
                if block.nodes.shape[1:] != (KINDS[block.kind].nodes,):
                    self.refuse("a cell lacks some of its nodes; the file may be truncated")
                drawing.blocks.append((block.kind, block.nodes))
                is_cell[start : start + len(block.nodes)] = is_used[block.nodes] = True
        if is_cell.any():
            self._check_loose_elements(is_used, dims)
        drawing.facets = {name: list(sets) for name, sets in self.facet_sets.items()}
        for name, pieces in self.element_sets.items():
            self._name_elements(drawing, name, joined(pieces), is_cell)
        for name, pieces in self.node_sets.items():
            self._name_nodes(drawing, name, joined(pieces))
        return drawing

    def _name_elements(
        self, drawing: Drawing, name: str, rows: np.ndarray, is_cell: np.ndarray
    ) -> None:
        is_member = np.zeros(len(is_cell), bool)
        is_member[rows] = True
        if is_member[is_cell].any():
            drawing.regions[name] = is_member[is_cell]
        for block, nodes in self.by_block(rows[~is_cell[rows]]):
            if dims_of(block.kind) == self.dims - 1 and family_of(block.kind) in _CORNERS:
                corners = nodes[:, : _CORNERS[family_of(block.kind)]]
                drawing.facets.setdefault(name, []).append(corners)

    def _name_nodes(self, drawing: Drawing, name: str, nodes: np.ndarray) -> None:
        """A preprocessor writes both the nodes and the cells of a set, be it a body or only a face of one."""
        if name in drawing.regions:
            cells = self.by_block(joined(self.element_sets[name]))
            if all(np.isin(corners, nodes).all() for _, corners in cells):
                return
            del drawing.regions[name]
        if name not in drawing.facets:
            drawing.node_sets[name] = nodes


def joined(pieces: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int64), *pieces])


@contextlib.contextmanager
def refusing_damage(source: str) -> Iterator[None]:
    """For arrays that another library has read, which need not fit each other."""
    try:
        yield
    except (ProblemError, PermissionError):
        raise
    except (AttributeError, LookupError, OSError, OverflowError, TypeError, ValueError) as error:
        reason = f"{type(error).__name__}: {str(error)[:120]}"
        raise ProblemError(f"{source}: it is truncated or damaged ({reason})") from None
