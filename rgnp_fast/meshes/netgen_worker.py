"""Meshes a CAD file with Netgen. It is run as a script, so that a crash or a banner stays out of the user's process.

python netgen_worker.py FILE RESULT.npz
"""

import sys
from typing import Any

import numpy as np

# Coarse, since the solver refines it. Cells of degree two then give a ball's volume to about 0.1%.
_COARSENESS = {"curvaturesafety": 2.0, "segmentsperedge": 0.5}
# A mesh that grades more slowly has more nodes inside a pipe. It is taken while it has few more cells.
_GRADINGS, _FEW_MORE = (0.6, 0.2, 0.05), 1.3
_AS_VTK = [0, 1, 2, 3, 4, 7, 5, 6, 8, 9]  # the nodes of a tetrahedron


def _of_cad(path: str) -> tuple[Any, list[Any]]:
    """The mesh, and the solids."""
    from netgen import occ

    solids = list(occ.OCCGeometry(path).shape.solids)
    if not solids:
        sys.exit("it has no solid; only surfaces or curves")
    shape = occ.Glue(solids) if len(solids) > 1 else solids[0]
    meshes = (occ.OCCGeometry(shape).GenerateMesh(grading=g, **_COARSENESS) for g in _GRADINGS)
    mesh = next(meshes)
    most = _FEW_MORE * mesh.ne
    for even in meshes:
        if not 0 < even.ne <= most:
            break
        mesh = even
    return mesh, list(shape.solids)


def _of_stl(path: str) -> tuple[Any, list[Any]]:
    from netgen import stl

    return stl.STLGeometry(path).GenerateMesh(grading=_GRADINGS[0], **_COARSENESS), []


def main(path: str, result: str) -> None:
    mesh, solids = (_of_stl if path.lower().endswith(".stl") else _of_cad)(path)
    if not len(mesh.Elements3D()):
        sys.exit("it could not be filled with cells; its surface may not be closed")
    mesh.SecondOrder()
    cells, facets = mesh.Elements3D().NumPy(), mesh.Elements2D().NumPy()
    np.savez(
        result,
        points=mesh.Coordinates(),
        cells=cells["nodes"][:, _AS_VTK] - 1,
        solid_of=cells["index"] - 1,
        solids=np.array([solid.name or "" for solid in solids], str),
        volumes=np.array([solid.mass for solid in solids], float),
        facets=facets["nodes"][:, :3] - 1,
        face_of=facets["index"] - 1,
        faces=np.array([face.bcname for face in mesh.FaceDescriptors()], str),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
