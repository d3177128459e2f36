"""Seconds to read a mesh file and to find the cells of as many points, as the mesh grows tenfold.

python -m benchmarks.kernels.large_meshes
"""

import tempfile
from pathlib import Path
from statistics import median

import meshio
import numpy as np
import skfem
import torch

from benchmarks.records import clock, command_line, record
from rgnp_fast import Problem
from rgnp_fast.problem.problem import pde_of


def once(path: Path, points: int) -> tuple[float, float]:
    start = clock()
    keys = {"fields": ["T"], "equations": "laplacian(T) = 1", "conditions": "T(rest) = 0"}
    domain, loaded = pde_of(Problem(geometry=path, **keys)).domain, clock()
    x = torch.rand(1, points, 3, dtype=torch.float64)
    assert domain.contains(x, x.new_zeros(1, 0)).all()
    return loaded - start, clock() - loaded


if __name__ == "__main__":
    command_line(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        for side in (26, 56):
            mesh, runs = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, side + 1) ** 1.5] * 3), []
            for run in range(3):
                path = Path(scratch) / f"{side}-{run}.msh"
                own = meshio.Mesh(mesh.p.T * (1 + run), [("tetra", mesh.t.T)])
                own.write(path, "gmsh22", binary=True)
                runs.append(once(path, mesh.nelements))
            load, locate = map(median, zip(*runs, strict=True))
            record("large_meshes", f"{mesh.nelements:,} cells", load=load, locate=locate)
