"""Reads a CAD file as a mesh, with the names of its solids and faces."""

import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ...errors import ProblemError
from ..meshes.drawing import Drawing

# What the reader's coordinates must be multiplied by. STEP and IGES state their unit, and come in millimetres.
METRES = dict.fromkeys((".step", ".stp", ".iges", ".igs"), 1e-3) | {".brep": 1.0, ".stl": 1.0}
_MOST_SECONDS = 300
_UNNAMED = "", "default"


def _meshed(path: Path) -> dict[str, np.ndarray]:
    if importlib.util.find_spec("netgen") is None:
        raise ProblemError(
            f'{path.name}: a CAD file needs Netgen, which `pip install ".[ngsolve]"` adds. Or mesh it '
            "elsewhere, and give the mesh"
        )
    with tempfile.TemporaryDirectory() as scratch:
        worker, result = Path(__file__).with_name("netgen_worker.py"), Path(scratch) / "mesh.npz"
        command = [sys.executable, "-P", str(worker), str(path.resolve()), str(result)]
        try:
            done = subprocess.run(command, capture_output=True, cwd=scratch, timeout=_MOST_SECONDS)
        except subprocess.TimeoutExpired:
            raise ProblemError(
                f"{path.name}: meshing it took over the limit of {_MOST_SECONDS} s"
            ) from None
        if done.returncode or not result.exists():
            *_, reason = (
                "Netgen stopped",
                *done.stderr.decode(errors="replace").strip().splitlines(),
            )
            raise ProblemError(
                f"{path.name} cannot be meshed; it may be truncated or damaged: {reason[:200]}"
            )
        with np.load(result) as arrays:
            return dict(arrays)


def read_cad(path: Path) -> Drawing:
    """In metres, if the format has a unit."""
    arrays = _meshed(path)
    drawing = Drawing(
        path.name, arrays["points"] * METRES[path.suffix.lower()], [("tetra10", arrays["cells"])]
    )
    drawing.volume = float(np.abs(arrays["volumes"]).sum()) * METRES[path.suffix.lower()] ** 3
    for number, name in enumerate(arrays["solids"].tolist()):
        cells = arrays["solid_of"] == number
        if name not in _UNNAMED:
            drawing.regions[name] = drawing.regions.get(name, False) | cells
        if (name in _UNNAMED or arrays["is_placed"][number]) and len(arrays["solids"]) > 1:
            drawing.regions[f"region_{number + 1}"] = cells
    for number, name in enumerate(arrays["faces"].tolist()):
        if name not in _UNNAMED:
            drawing.facets.setdefault(name, []).append(
                arrays["facets"][arrays["face_of"] == number]
            )
    return drawing
