"""Reads a mesh file with meshio, and gathers its groups and sets by name."""

import contextlib
import io
import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from skfem.refdom import RefQuad, RefTet, RefTri

from ..errors import ProblemError
from .cell_kinds import KINDS
from .drawing import MOST_CELLS, Drawing

MOST_BYTES = 1 << 30
_FORMATS = {
    ".msh": "gmsh",
    ".inp": "abaqus",
    ".vtu": "vtu",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".med": "med",
}
_CORNERS = {"line": 2, "triangle": 3, "quad": 4}  # of a facet
_DIMS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}  # any other kind has 3
_FACETS_IN_SCIKIT_FEM = {"triangle": RefTri.facets, "quad": RefQuad.facets, "tetra": RefTet.facets}
_MOST_GROUPS = 256  # in an array of whole numbers; with more, it numbers the cells themselves
Members = dict[int, np.ndarray]  # for some blocks, the numbers of cells in them


def _family(kind: str) -> str:
    return kind.rstrip("0123456789")


def _check_gmsh(path: Path) -> None:
    """Its reader would take a truncated file, and allocate whatever a header asks for."""
    contents = path.read_bytes()
    if b"$EndElements" not in contents:
        raise ProblemError(
            f"{path.name}: it is truncated, or is no Gmsh file: it has no $EndElements"
        )
    for header in re.findall(rb"\$(?:Nodes|Elements)\r?\n(\d[\d ]{0,80})\r?\n", contents):
        if (count := max(map(int, header.split()[:2]))) > 4 * MOST_CELLS:
            raise ProblemError(
                f"{path.name}: it has {count:,} entries in a list; the limit is {MOST_CELLS:,} cells"
            )


def opened(path: Path) -> Any:
    """What meshio makes of a file."""
    import meshio

    if (own := _FORMATS.get(path.suffix.lower())) == "gmsh":
        _check_gmsh(path)
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for redirect in (contextlib.redirect_stdout, contextlib.redirect_stderr):
            stack.enter_context(redirect(io.StringIO()))
        readable = path
        if own in ("gmsh", "abaqus") and (contents := path.read_bytes()).startswith(
            b"\xef\xbb\xbf"
        ):
            readable = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.name
            readable.write_bytes(contents[3:])
        try:
            return getattr(meshio, own).read(str(readable)) if own else meshio.read(readable)
        except ImportError as error:
            raise ProblemError(
                f"{path.name}: reading it needs `pip install {error.name}`"
            ) from None
        except (
            Exception,
            SystemExit,
        ) as error:  # its readers raise whatever a bad file leads them to
            reason = f"it is truncated, damaged, or of no known format ({type(error).__name__}: {str(error)[:120]})"
            raise ProblemError(f"{path.name}: {reason}") from None


def _numbered_groups(mesh: Any) -> tuple[list[np.ndarray], bool]:
    """The group of each cell of each block, and whether 0 stands for none."""
    for key in ("gmsh:physical", "cell_tags"):
        if key in mesh.cell_data:
            return mesh.cell_data[key], True
    for key, blocks in mesh.cell_data.items():
        is_whole = all(block.ndim == 1 and block.dtype.kind in "iu" for block in blocks)
        if is_whole and ":" not in key and len(np.unique(np.concatenate(blocks))) <= _MOST_GROUPS:
            return blocks, False
    return [], True


def _groups(mesh: Any, dims: int) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each name, with a block and some of its cells."""
    named = {
        (int(own[0]), int(own[1])): [name]
        for name, own in mesh.field_data.items()
        if np.shape(own) == (2,)
    }
    numbers, has_none = _numbered_groups(mesh)
    for b, (block, own) in enumerate(zip(mesh.cells, numbers, strict=False)):
        level = _DIMS.get(_family(block.type), 3)
        for number in np.unique(own[own != 0] if has_none else own).tolist():
            unnamed = f"{'region' if level == dims else 'boundary'}_{number}"
            in_med = getattr(mesh, "cell_tags", {}).get(number)
            for name in named.get((number, level)) or in_med or [unnamed]:
                yield name, b, np.flatnonzero(own == number)
    for name, blocks in mesh.cell_sets.items():
        for b, own in enumerate(() if name.startswith("gmsh:") else blocks):
            if own is not None and len(own):
                yield name, b, np.asarray(own, int)


def _of_scikit_fem(mesh: Any, drawing: Drawing) -> None:
    """It stores a name as an array over the cells, with a bit for each facet."""
    for key, blocks in mesh.cell_data.items():
        if not key.startswith(("skfem:s:", "skfem:b:")) or len(mesh.cells) > 1:
            continue
        (kind, cells), name, bits = drawing.blocks[0], key[8:], np.asarray(blocks[0], np.int64)
        if key.startswith("skfem:s:"):
            drawing.regions[name] = bits > 0
        elif own := _FACETS_IN_SCIKIT_FEM.get(_family(kind)):
            drawing.facets[name] = [
                cells[bits >> k & 1 > 0][:, facet] for k, facet in enumerate(own)
            ]


def _drawing(mesh: Any, source: str) -> Drawing:
    levels = [_DIMS.get(_family(block.type), 3) if len(block) else -1 for block in mesh.cells]
    drawing, dims, starts = Drawing(source, mesh.points, []), max([2, *levels]), dict[int, int]()
    count = 0
    for b, block in enumerate(mesh.cells):
        if levels[b] == dims:
            if block.type not in KINDS:
                drawing.refuse(
                    f"it has cells of the kind '{block.type}'. These can be read: {', '.join(KINDS)}"
                )
            drawing.blocks.append((block.type, np.asarray(block.data, np.int64)))
            starts[b], count = count, count + len(block)
    facets = defaultdict(list)
    for name, b, own in _groups(mesh, dims):
        if b in starts:
            drawing.regions.setdefault(name, np.zeros(count, bool))[starts[b] + own] = True
        elif levels[b] == dims - 1 and (corners := _CORNERS.get(_family(mesh.cells[b].type))):
            facets[name].append(np.asarray(mesh.cells[b].data[own, :corners], np.int64))
    drawing.facets = dict(facets)
    drawing.node_sets = {
        n: np.asarray(own, int) for n, own in mesh.point_sets.items() if n not in drawing.regions
    }
    _of_scikit_fem(mesh, drawing)
    return drawing


def read_mesh(path: Path) -> Drawing:
    mesh = opened(path)
    try:
        return _drawing(mesh, path.name)
    except (IndexError, TypeError, ValueError) as error:
        if isinstance(error, ProblemError):
            raise
        raise ProblemError(
            f"{path.name}: its groups do not fit its cells; it may be damaged"
        ) from None
