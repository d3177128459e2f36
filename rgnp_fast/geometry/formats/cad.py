"""Reads a CAD file as a mesh, with the names of its solids and faces."""

import contextlib
import hashlib
import importlib.metadata
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...atomic import replacing
from ...errors import InputError, ProblemError
from ...progress import solve_progress
from ..meshes.drawing import Drawing, Faces

# What the reader's coordinates must be multiplied by. STEP and IGES state their unit, and come in millimetres.
METRES = dict.fromkeys((".step", ".stp", ".iges", ".igs"), 1e-3) | {".brep": 1.0, ".stl": 1.0}
_MOST_SECONDS = 300
_ATTEMPTS = 3
_MOST_KEPT_BYTES = 1 << 30  # of meshes; beyond that, those that were used longest ago are removed
_UNNAMED = "", "default"
_WORKER = Path(__file__).with_name("netgen_worker.py")
_ON_FACE, _IN_SOLID = re.compile(r" *Face (\d+) / (\d+)"), re.compile(r" *Meshing subdomain (\d+)")


def _follow(reports: Iterable[str], name: str) -> str | None:
    """Shows Netgen's progress. Returns words for where it failed, or else for where it was at the end."""
    show, numbers = solve_progress(f"meshing {name}"), list[str]()
    place, failed = None, list[str]()
    for line in reports:
        if line.startswith("faces "):
            numbers = line.split()[1:]
        elif (face := _ON_FACE.match(line)) and int(face[1]) <= len(numbers):
            place = f"face_{numbers[int(face[1]) - 1]}"
            show(f"face {face[1]} of {face[2]}")
        elif solid := _IN_SOLID.match(line):
            place = f"the inside of solid {solid[1]}"
            show(f"filling solid {solid[1]}")
        elif "ERROR: Problem" in line and place:
            failed.append(place)
    return ", ".join(list(dict.fromkeys(failed))[:5]) or place


def _mesh_into(result: Path, path: Path) -> None:
    """Tries finer meshes while a face or a solid fails."""
    deadline = time.monotonic() + _MOST_SECONDS
    for attempt in range(_ATTEMPTS):
        command = [sys.executable, "-P", _WORKER, path.resolve(), result, str(attempt)]
        with tempfile.TemporaryFile("w+", errors="replace") as complaints:
            pipes = {"stdout": subprocess.PIPE, "stderr": complaints, "errors": "replace"}
            with subprocess.Popen(command, cwd=result.parent, **pipes) as worker:  # type: ignore[call-overload]
                (alarm := threading.Timer(deadline - time.monotonic(), worker.kill)).start()
                try:
                    place = _follow(worker.stdout, path.name)
                    worker.wait()
                finally:
                    alarm.cancel()
                    worker.kill()
            complaints.seek(0)
            *_, reason = "Netgen stopped", *complaints.read().strip().splitlines()
        if not worker.returncode and result.exists():
            return
        if time.monotonic() >= deadline:
            at = f", at {place}" if place else ""
            raise ProblemError(
                f"{path.name}: meshing it took over the limit of {_MOST_SECONDS} s{at}"
            )
        if place is None:
            raise ProblemError(
                f"{path.name} cannot be meshed; it may be truncated or damaged: {reason[:200]}"
            )
    raise ProblemError(
        f"{path.name} cannot be meshed: Netgen fails on {place}, even with finer cells. Mend or simplify "
        "that in the CAD program, or mesh the part elsewhere and give the mesh"
    )


def _kept_at(path: Path) -> Path:
    """Where a file's mesh is kept. The name follows from its content, and from what meshes it."""
    from platformdirs import user_cache_path

    folder = Path(os.environ.get("RGNP_CACHE") or user_cache_path("rgnp-fast", False)) / "meshes"
    version = next(iter(importlib.metadata.distributions(name="netgen-mesher")), None)
    how = f"{path.suffix.lower()} {version and version.version} ".encode() + _WORKER.read_bytes()
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, lambda: hashlib.sha256(how))
    return folder / f"{digest.hexdigest()}.npz"


def _keep(result: Path, kept: Path) -> None:
    with replacing(kept) as partial:
        shutil.copyfile(result, partial)
    total = 0
    for other in sorted(kept.parent.glob("?" * 64 + ".npz"), key=os.path.getmtime, reverse=True):
        if (total := total + other.stat().st_size) > _MOST_KEPT_BYTES:
            other.unlink()


def _arrays(file: Path) -> dict[str, np.ndarray]:
    with np.load(file) as arrays:
        return dict(arrays)


def _meshed(path: Path) -> dict[str, np.ndarray]:
    if importlib.util.find_spec("netgen") is None:
        raise ProblemError(
            f'{path.name}: a CAD file needs Netgen, which `pip install ".[ngsolve]"` adds. Or mesh it '
            "elsewhere, and give the mesh"
        )
    kept = _kept_at(path)
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile):
        os.utime(kept)
        return _arrays(kept)
    with tempfile.TemporaryDirectory() as scratch:
        _mesh_into(result := Path(scratch) / "mesh.npz", path)
        with contextlib.suppress(OSError, InputError):  # then it is meshed again next time
            _keep(result, kept)
        return _arrays(result)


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
    if arrays["numbers"].all():  # an STL file has no faces
        drawing.faces = Faces(arrays["facets"], arrays["numbers"][arrays["face_of"]])
    return drawing
