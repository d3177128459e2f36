"""Reads the formats that have no reader here with meshio, and checks what it returns against the file."""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from ...errors import ProblemError
from ..meshes.cell_kinds import KINDS, dims_of
from ..meshes.drawing import Drawing
from .listing import Block, Listing, joined, refusing_damage

_MOST_GROUPS = 256  # in an array of whole numbers; with more, it numbers the cells themselves
# The arrays in which meshio puts each format's groups. In all of them, 0 stands for none.
_GROUP_ARRAYS = ["gmsh:physical", "cell_tags", "medit:ref", "netgen:index", "su2:tag", "ugrid:ref"]
_GROUP_ARRAYS += ["avsucd:material", "tetgen:ref"]
_PIECE = re.compile(rb"<Piece\b(?:[^>]*/>|.*?</Piece>)", re.DOTALL)
_SKIPPED_CELLS = re.compile(r"cannot handle \(type \d+\)|doesn't know Gmf(?:Tet|Hex|Pri|Pyr)\w+")
_MORE_OF_MED = {"QU9": "quad9", "H27": "hexahedron27", "P18": "wedge18"}
_MOST_EMPTY_READS = 1000


class _EndingFile(io.FileIO):
    """Raises if it is read again and again at its end, where some of meshio's readers would loop for ever."""

    _empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._empty_reads = 0 if count else self._empty_reads + 1
        if self._empty_reads > _MOST_EMPTY_READS:
            raise EOFError("it ends too soon")
        return count


def _open_to_the_end(path: Any, mode: str = "r", **options: Any) -> Any:
    buffered = io.BufferedReader(_EndingFile(path))
    return buffered if "b" in mode else io.TextIOWrapper(buffered, **options)


def _format_of(path: Path) -> Any:
    """meshio's module for a file's suffix, in any case."""
    import meshio

    suffixes = ("".join(path.suffixes[-count:]).lower() for count in (2, 1))
    names = [name for suffix in suffixes for name in meshio.extension_to_filetypes.get(suffix, ())]
    if not names:
        raise ProblemError(
            f"{path.name}: its suffix is that of no known format of mesh or CAD file"
        )
    return getattr(meshio, names[0].partition("-")[0])


def _by_meshio(path: Path, name: str) -> Any:
    """`name` is for messages."""
    import meshio

    reader, printed = _format_of(path).read, io.StringIO()
    with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for redirect in (contextlib.redirect_stdout, contextlib.redirect_stderr):
            stack.enter_context(redirect(printed))
        for names in (vars(meshio._files), reader.__globals__):
            stack.enter_context(mock.patch.dict(names, open=_open_to_the_end))
        for table, entries in (  # its own lack some kinds of cell
            (meshio._mesh.topological_dimension, {name: kind.dims for name, kind in KINDS.items()}),
            (meshio._common.num_nodes_per_cell, {name: kind.nodes for name, kind in KINDS.items()}),
            (meshio.med._med.med_to_meshio_type, _MORE_OF_MED),
        ):
            stack.enter_context(mock.patch.dict(table, entries))
        try:
            mesh = reader(str(path))
        except ImportError as error:
            raise ProblemError(f"{name}: reading it needs `pip install {error.name}`") from None
        except (Exception, SystemExit) as error:  # its readers raise whatever a file leads them to
            reason = f"{type(error).__name__}: {str(error)[:120]}"
            raise ProblemError(
                f"{name}: it is truncated, damaged, or of a form that cannot be read ({reason})"
            ) from None
    if skipped := _SKIPPED_CELLS.search(" ".join(printed.getvalue().split())):
        raise ProblemError(
            f"{name}: it has cells of a kind that cannot be read: meshio {skipped[0]}"
        )
    return mesh


def _as_one(pieces: list[Any]) -> Any:
    mesh, *others = pieces
    for piece in others:
        for block in piece.cells:
            block.data = block.data + len(mesh.points)
        mesh.cells += piece.cells
        mesh.points = np.concatenate([mesh.points, piece.points])
        shared = mesh.point_data.keys() & piece.point_data.keys()
        ours, theirs = mesh.point_data, piece.point_data
        mesh.point_data = {n: np.concatenate([ours[n], theirs[n]]) for n in ours if n in shared}
        common = (n for n in mesh.cell_data if n in piece.cell_data)
        mesh.cell_data = {n: mesh.cell_data[n] + piece.cell_data[n] for n in common}
    return mesh


def opened(path: Path) -> Any:
    """A file as a `meshio.Mesh`. Of a `.vtu` in several pieces meshio keeps the last, so it is given each alone."""
    contents = path.read_bytes() if path.suffix.lower() == ".vtu" else b""
    if contents.count(b"<Piece") < 2:
        return _by_meshio(path, path.name)
    pieces = list(_PIECE.finditer(contents, 0, contents.find(b"</UnstructuredGrid>")))
    meshes = []
    with tempfile.TemporaryDirectory() as scratch:
        for piece in (match[0] for match in pieces if b'NumberOfPoints="0"' not in match[0][:200]):
            alone = Path(scratch) / "piece.vtu"
            alone.write_bytes(contents[: pieces[0].start()] + piece + contents[pieces[-1].end() :])
            meshes.append(_by_meshio(alone, path.name))
    return _as_one(meshes) if meshes else _by_meshio(path, path.name)


def _numbered_groups(mesh: Any) -> tuple[list[np.ndarray], bool]:
    """The group of each cell of each block, and whether 0 stands for none."""
    for key in _GROUP_ARRAYS:
        if key in mesh.cell_data:
            return mesh.cell_data[key], True
    for key, blocks in mesh.cell_data.items():
        is_whole = all(block.size == len(block) and block.dtype.kind in "iu" for block in blocks)
        if is_whole and ":" not in key and len(np.unique(np.concatenate(blocks))) <= _MOST_GROUPS:
            return [block.ravel() for block in blocks], False
    return [], True


def _add_groups(mesh: Any, listing: Listing) -> None:
    pairs = {name: pair for name, pair in mesh.field_data.items() if np.shape(pair) == (2,)}
    named = {(int(number), int(dims)): [name] for name, (number, dims) in pairs.items()}
    numbers, has_none = _numbered_groups(mesh)
    for block, members, start in zip(mesh.cells, numbers, listing.starts, strict=False):
        for number in np.unique(members[members != 0] if has_none else members).tolist():
            in_med = getattr(mesh, "cell_tags", {}).get(number)
            for name in named.get((number, dims_of(block.type))) or in_med or [None]:
                listing.add_group(
                    number, name, block.type, start + np.flatnonzero(members == number)
                )
    for name, blocks in mesh.cell_sets.items():
        for members, start in zip(blocks, listing.starts, strict=False):
            if members is not None and len(members):
                listing.element_sets[name].append(start + np.asarray(members, int))
    for name, nodes in _node_sets(mesh):
        listing.node_sets[name].append(np.asarray(nodes, int))


def _node_sets(mesh: Any) -> Iterator[tuple[str, np.ndarray]]:
    yield from mesh.point_sets.items()
    for number, names in getattr(mesh, "point_tags", {}).items():  # in MED
        yield from ((n, np.flatnonzero(mesh.point_data["point_tags"] == number)) for n in names)


def _lacks_cells(path: Path, listing: Listing) -> bool:
    """For the formats in which meshio takes a file that ends among its cells as whole."""
    suffix = path.suffix.lower()
    if suffix == ".su2" and (stated := re.search(rb"NELEM\s*=\s*(\d{1,18})", path.read_bytes())):
        cells = (block.nodes for block in listing.blocks if dims_of(block.kind) == listing.dims)
        return sum(map(len, cells)) < int(stated[1])
    if suffix in (".post", ".dato"):
        return not re.search(rb"\$(END\s+STRUCTURE|EXIT|FIN)", path.read_bytes())
    if suffix == ".f3grid":  # it has no count and no end, but lists only the nodes of its cells
        used = joined([block.nodes.ravel() for block in listing.blocks])
        return len(np.unique(used)) < len(listing.points)
    return False


def read_with_meshio(path: Path) -> Drawing:
    mesh = opened(path)
    with refusing_damage(path.name):
        listing = Listing(path.name, np.asarray(mesh.points, float))
        for block in mesh.cells:
            is_ragged = block.type.startswith("polyhedron")
            nodes = (
                np.zeros((len(block), 1), int) if is_ragged else np.asarray(block.data, np.int64)
            )
            listing.add(Block(block.type, block.type, nodes))
        if _lacks_cells(path, listing):
            listing.refuse("it is truncated: some of its cells are missing")
        _add_groups(mesh, listing)
        for key, blocks in mesh.cell_data.items():
            listing.add_scikit_fem_names(key, np.concatenate(blocks))
        return listing.drawing()
