"""Reads a mesh or a CAD file, by the reader that its suffix calls for."""

from pathlib import Path

from ...errors import ProblemError
from ..meshes.drawing import Drawing
from .abaqus import read_abaqus
from .cad import METRES, read_cad
from .exodus import read_exodus
from .gmsh import read_gmsh
from .nastran import read_nastran
from .other_formats import read_with_meshio

# meshio reads these too, but loses parts, local axes, groups or names in silence.
_READERS = {".inp": read_abaqus, ".msh": read_gmsh}
_READERS |= dict.fromkeys((".bdf", ".nas", ".fem"), read_nastran)
_READERS |= dict.fromkeys((".e", ".exo", ".ex2", ".g", ".gen"), read_exodus)
_READERS |= dict.fromkeys(METRES, read_cad)


def read_drawing(path: Path) -> Drawing:
    try:
        return _READERS.get(path.suffix.lower(), read_with_meshio)(path)
    except ImportError as error:
        raise ProblemError(f"{path.name}: reading it needs `pip install {error.name}`") from None
    except PermissionError as error:
        raise ProblemError(f"cannot read {error.filename}: {error.strerror}") from None
