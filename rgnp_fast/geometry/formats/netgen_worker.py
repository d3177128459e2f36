"""Meshes a CAD file with Netgen. It is run as a script, so that a crash or a banner stays out of the user's process.

python netgen_worker.py FILE RESULT.npz ATTEMPT

It writes its own files in the current folder. It prints Netgen's reports, after a line that gives the file's
number for each of the faces that those count. A later attempt makes a finer mesh.
"""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np

# Coarse, since the solver refines it. Cells of degree two then give a ball's volume to about 0.1%.
# A sliver or a tight fillet may need the later ones.
_ATTEMPTS = (
    {"curvaturesafety": 2.0, "segmentsperedge": 0.5},
    {"curvaturesafety": 2.5, "segmentsperedge": 1.0},
    {"curvaturesafety": 3.0, "segmentsperedge": 2.0, "closeedgefac": 2.0},
)
_VERBOSITY = 3  # at which Netgen reports each face and each solid
# A mesh that grades more slowly has more nodes inside a pipe. It is taken while it has few more cells.
_GRADINGS, _FEW_MORE = (0.6, 0.2, 0.05), 1.3
_AS_VTK = [0, 1, 2, 3, 4, 7, 5, 6, 8, 9]  # the nodes of a tetrahedron
_SUFFIXES = {".stp": ".step", ".igs": ".iges"}  # Netgen knows a file's format by its suffix
_PLACING = re.compile(
    rb"#\d+\s*=\s*(?:NEXT_ASSEMBLY_USAGE_OCCURRENCE|CONTEXT_DEPENDENT_SHAPE_REPRESENTATION)\s*"
    rb"\((?:'[^']*'|[^;'])*;"
)
_PLACED = "placed part "  # begins the name of a solid that has it from its part
_GAPS = 1e-7, 1e-5  # of the part's size, that sewing closes: at first, and if that is not enough
_STL_HEADER, _STL_FACET = 84, 50  # bytes


def _measures(solid: Any) -> np.ndarray:
    """Lengths by which a solid is known again, in its part's own axes."""
    lengths = [(face.mass**0.5, *face.center) for face in solid.faces]
    return np.array(lengths).ravel()


def _name_placed_parts(path: Path, shape: Any) -> None:
    """Netgen loses the names in a part that an assembly moves. So the parts are read again, unplaced."""
    from netgen import occ

    text, count = _PLACING.subn(b"", path.read_bytes())
    if not count:
        return
    Path("parts.step").write_bytes(text)
    parts = [(_measures(s), s) for s in occ.OCCGeometry("parts.step").shape.solids]
    for solid, unplaced in zip(shape.solids, shape.solids, strict=True):
        unplaced.location = occ.TopLoc_Location(occ.gp_Trsf())
        lengths = _measures(unplaced)
        alike = [
            [part, *part.faces]
            for measures, part in parts
            if measures.shape == lengths.shape
            and np.abs(measures - lengths).max() <= 1e-9 * np.abs(lengths).max()
        ]
        for k, piece in enumerate([solid, *solid.faces]):
            # Parts of one shape cannot be told apart, so only a name that all of them have is taken.
            names = {pieces[k].name for pieces in alike}
            if not piece.name and len(names) == 1 and (name := names.pop()):
                piece.name = _PLACED * (k == 0) + name


def _is_closed(shell: Any) -> bool:
    """Whether each edge has a face on both sides."""
    length = sum(edge.mass for edge in shell.edges)
    return bool(abs(length - 2 * sum(edge.mass for edge in set(shell.edges))) < 1e-9 * length)


def _sewn(shape: Any) -> list[Any]:
    """The solids that loose faces enclose. A shell inside another is a void."""
    from netgen import occ

    if not len(shape.faces):
        sys.exit("it has no solid, and no faces")
    low, high = (np.array(list(corner)) for corner in shape.bounding_box)
    for gap in _GAPS:
        sewn = occ.Sew(shape.faces, gap * np.linalg.norm(high - low))
        shells = list(sewn.shells)
        has_every_face = sum(len(shell.faces) for shell in shells) == len(sewn.faces)
        if has_every_face and all(map(_is_closed, shells)):
            break
    else:
        sys.exit("it has no solid, and its faces do not close")
    filled = [body if body.mass > 0 else body.Reversed() for body in map(occ.Solid, shells)]
    solids: list[Any] = []
    for solid in sorted(filled, key=lambda body: -body.mass):
        around = [k for k, body in enumerate(solids) if _volume(body * solid) > 0.999 * solid.mass]
        if around:
            solids[around[0]] = (solids[around[0]] - solid).solids[0]
        else:
            solids.append(solid)
    return solids


def _volume(shape: Any) -> float:
    return float(sum(solid.mass for solid in shape.solids))


def _number_faces(faces: list[Any], solids: list[Any]) -> None:
    """Puts each face's number before its name, which gluing keeps. Sewing makes new faces, known by their places."""
    names, numbers = [face.name or "" for face in faces], dict[Any, int]()
    places = np.array([(face.mass**0.5, *face.center) for face in faces])
    for number, face in enumerate(faces):
        numbers.setdefault(face, number)
    for face in (face for solid in solids for face in solid.faces):
        if (known := numbers.get(face)) is None:
            known = int(np.abs(places - (face.mass**0.5, *face.center)).sum(1).argmin())
        face.name = f"{known + 1}:{names[known]}"


def _is_whole(mesh: Any, geometry: Any) -> bool:
    """Netgen goes on without a face or a solid that it cannot mesh."""
    faces, solids = (
        np.unique(each.NumPy()["index"]) for each in (mesh.Elements2D(), mesh.Elements3D())
    )
    return len(faces) == len(geometry.faces) and len(solids) == len(geometry.solids)


def _of_cad(path: Path, sizes: dict[str, float]) -> tuple[Any, list[Any]]:
    """The mesh, and the solids."""
    from netgen import meshing, occ

    shape = occ.OCCGeometry(str(path)).shape
    if path.suffix == ".step":
        _name_placed_parts(path, shape)
    solids = list(shape.solids) or _sewn(shape)
    _number_faces(list(shape.faces), solids)
    shape = occ.Glue(solids) if len(solids) > 1 else solids[0]
    geometry = occ.OCCGeometry(shape)
    print("faces", *(face.name.partition(":")[0] for face in geometry.faces), flush=True)

    def meshed(grading: float, **options: Any) -> Any:
        return geometry.GenerateMesh(grading=grading, **sizes, **options)

    meshing.SetMessageImportance(_VERBOSITY)
    if not _is_whole(mesh := meshed(_GRADINGS[0]), geometry):
        sys.exit("Netgen could not mesh all of it")
    meshing.SetMessageImportance(0)
    most_cells, most_facets = (_FEW_MORE * n for n in (mesh.ne, len(mesh.Elements2D())))
    for grading in _GRADINGS[1:]:
        surface = meshed(grading, perfstepsend=meshing.MeshingStep.MESHSURFACE)
        if len(surface.Elements2D()) > most_facets:  # that is far quicker to find out
            break
        if (even := meshed(grading)).ne > most_cells or not _is_whole(even, geometry):
            break
        mesh = even
    return mesh, list(shape.solids)


def _of_stl(path: Path, sizes: dict[str, float]) -> tuple[Any, list[Any]]:
    """Netgen takes a binary file for text if it begins with "solid", as many do. Its size tells."""
    from netgen import stl

    contents = path.read_bytes()
    facets = int.from_bytes(contents[_STL_HEADER - 4 : _STL_HEADER], "little")
    if len(contents) == _STL_HEADER + _STL_FACET * facets:
        layout = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
        corners = np.frombuffer(contents, layout, facets, _STL_HEADER)["corners"].astype(float)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facet = (
            "facet normal %r %r %r\nouter loop\n" + "vertex %r %r %r\n" * 3 + "endloop\nendfacet\n"
        )
        rows = np.c_[normals, corners.reshape(-1, 9)].tolist()
        path.write_text("solid\n" + "".join(facet % tuple(row) for row in rows) + "endsolid\n")
    return stl.STLGeometry(str(path)).GenerateMesh(grading=_GRADINGS[0], **sizes), []


def main(given: str, result: str, attempt: str) -> None:
    suffix = Path(given).suffix.lower()
    shutil.copyfile(given, path := Path("part" + _SUFFIXES.get(suffix, suffix)))
    mesh, solids = (_of_stl if suffix == ".stl" else _of_cad)(path, _ATTEMPTS[int(attempt)])
    names = [solid.name or "" for solid in solids]
    if not len(mesh.Elements3D()):
        sys.exit("it could not be filled with cells; its surface may not be closed")
    mesh.SecondOrder()
    cells, facets = mesh.Elements3D().NumPy(), mesh.Elements2D().NumPy()
    faces = [(f.bcname if solids else "0:").partition(":") for f in mesh.FaceDescriptors()]
    np.savez(
        result,
        points=mesh.Coordinates(),
        cells=cells["nodes"][:, _AS_VTK] - 1,
        solid_of=cells["index"] - 1,
        solids=np.array([name.removeprefix(_PLACED) for name in names], str),
        is_placed=np.array([name.startswith(_PLACED) for name in names], bool),
        volumes=np.array([solid.mass for solid in solids], float),
        facets=facets["nodes"][:, :3] - 1,
        face_of=facets["index"] - 1,
        faces=np.array([name for _, _, name in faces], str),
        numbers=np.array([int(number) for number, _, _ in faces]),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
