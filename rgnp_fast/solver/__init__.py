"""The classical solver: finite elements generated from the problem's text.

Code outside this folder imports only these names. Inside, each folder builds on those before it:
form, mesh, assembly, linear, stepping, adaptivity.
"""

from .grid import Grid, OnGrid
from .linear.solvers import linear_solver_named
from .projection import Projection
from .shared_mesh import SharedMesh
from .source import Solver, source_for
from .stepping.neighbours import Beside

__all__ = [
    "Beside",
    "Grid",
    "OnGrid",
    "Projection",
    "SharedMesh",
    "Solver",
    "linear_solver_named",
    "source_for",
]
