"""Reads an Exodus II file: its blocks, side sets and node sets, with their names."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import ProblemError
from ..meshes.cell_kinds import dims_of, family_of, kind_with
from ..meshes.drawing import Drawing
from .listing import Block, Listing, refusing_damage

# By the first three letters of a type.
_DIMS = {"HEX": 3, "TET": 3, "WED": 3, "PYR": 3, "QUA": 2, "TRI": 2, "SHE": 2}
_LOWER = {
    "BAR": "line",
    "BEA": "line",
    "TRU": "line",
    "EDG": "line",
    "SPH": "vertex",
    "CIR": "vertex",
}
# The corners of the sides 1, 2 and so on.
_SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [0, 4, 7, 3],
        [0, 3, 2, 1],
        [4, 5, 6, 7],
    ],
}
Variables = Mapping[str, Any]


@contextlib.contextmanager
def _variables(path: Path) -> Iterator[Variables]:
    """Those of a netCDF file, which is an HDF5 file since its version 4."""
    with path.open("rb") as file:
        mark = file.read(4)
    if mark == b"\x89HDF":
        import h5py

        with h5py.File(path, "r") as opened:
            yield opened
    elif mark in (b"CDF\1", b"CDF\2"):
        from scipy.io import netcdf_file

        # Mapped, so that results are not read, and a damaged header cannot ask for all the memory.
        with warnings.catch_warnings(action="ignore"), netcdf_file(path, mmap=True) as opened:
            yield opened.variables
    else:
        raise ProblemError(
            f"{path.name}: it is no Exodus file in netCDF's classic, 64-bit offset or HDF5 form"
        )


def _entities(variables: Variables, prefix: str, variable: str) -> Iterator[tuple[int, int, str]]:
    """The position, the number and the name, if any, of each block or set."""
    positions = sorted(int(key[len(variable) :]) for key in variables if key.startswith(variable))
    for k in positions:
        number = variables[f"{prefix}_prop1"][k - 1] if f"{prefix}_prop1" in variables else k
        name = (
            variables[f"{prefix}_names"][k - 1].tobytes() if f"{prefix}_names" in variables else b""
        )
        yield k, int(number), name.partition(b"\0")[0].decode(errors="replace").strip()


def _block(listing: Listing, variable: Any) -> Block:
    name = variable.attrs["elem_type"] if hasattr(variable, "attrs") else variable.elem_type
    name = (name.decode(errors="replace") if isinstance(name, bytes) else name).upper()
    nodes = np.array(variable[:], np.int64) - 1
    letters = name[:3]
    kind = _LOWER.get(letters) or (letters in _DIMS and kind_with(_DIMS[letters], nodes.shape[1]))
    if not kind or (letters == "TET") != kind.startswith("tetra"):
        listing.refuse(f"elements of the type {name[:40]} cannot be read")
    return Block(kind, name, nodes, True)


def _listing(variables: Variables, source: str) -> Listing:
    if "coord" in variables:
        columns = np.array(variables["coord"][:], float)
    else:
        columns = np.array(
            [variables[f"coord{c}"][:] for c in "xyz" if f"coord{c}" in variables], float
        )
    listing = Listing(source, columns.T)
    blocks = list(_entities(variables, "eb", "connect"))
    rows = [listing.add(_block(listing, variables[f"connect{k}"])) for k, _, _ in blocks]
    for (_, number, name), block, members in zip(blocks, listing.blocks, rows, strict=True):
        listing.add_group(number, name, block.kind, members)
    for k, number, name in _entities(variables, "ss", "elem_ss"):
        cells, sides = (
            np.array(variables[f"{part}_ss{k}"][:], np.int64) - 1 for part in ("elem", "side")
        )
        for side in np.unique(sides):
            for block, nodes in listing.by_block(cells[sides == side]):
                facet = side - 2 * ("SHELL" in block.written)  # a shell's first two are its faces
                if dims_of(block.kind) == listing.dims and facet >= 0:
                    corners = _SIDES[family_of(block.kind)][facet]
                    listing.facet_sets[name or f"boundary_{number}"].append(nodes[:, corners])
    for k, number, name in _entities(variables, "ns", "node_ns"):
        nodes = np.array(variables[f"node_ns{k}"][:], np.int64) - 1
        listing.node_sets[name or f"nodes_{number}"].append(nodes)
    return listing


def read_exodus(path: Path) -> Drawing:
    """The nodes on a cell's edges stay in the file's order, which `cell_kinds.in_order` finds."""
    with refusing_damage(path.name), _variables(path) as variables:
        return _listing(variables, path.name).drawing()
