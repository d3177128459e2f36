"""Steady linear parts, written by hand for NGSolve, to race against and to check by.

Each function meshes a part, assembles each term once, and returns what solves a case. The first case is
factorised, and later ones go by conjugate gradients on those factors.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import meshio
import netgen.meshing
import ngsolve as ng
import numpy as np
from netgen import occ

from benchmarks.accuracy.published import DATA

EXAMPLES = Path(__file__).parents[2] / "examples"
_COARSE = {"curvaturesafety": 1.5, "segmentsperedge": 0.3, "grading": 0.7}
_FINE = {"curvaturesafety": 2.0, "segmentsperedge": 1.0, "grading": 0.4}


class Level(NamedTuple):
    """How well a part is resolved."""

    degree: int
    is_fine: bool = False


class Solved(NamedTuple):
    """One case, which the next overwrites."""

    mesh: ng.Mesh
    fields: ng.CoefficientFunction
    outputs: dict[str, float]


Solve = Callable[..., Solved]


class Affine:
    """A symmetric system whose matrix and load are sums of fixed terms, each times a number."""

    def __init__(self, space: ng.FESpace, terms: Sequence[Any], loads: Sequence[Any]) -> None:
        self.state, self._free, self._inverse = ng.GridFunction(space), space.FreeDofs(), None
        self._terms = [ng.BilinearForm(term, symmetric=True).Assemble().mat for term in terms]
        self._loads, self._matrix = [ng.LinearForm(f) for f in loads], self._terms[0].CreateMatrix()
        self.assemble_loads()

    def assemble_loads(self) -> None:
        for load in self._loads:
            load.Assemble()

    def solve(self, of_terms: Sequence[float], of_loads: Sequence[float]) -> ng.GridFunction:
        """Values that `state` has on the held faces are kept."""
        entries, left = self._matrix.AsVector(), self.state.vec.CreateVector()
        entries[:] = 0
        for factor, term in zip(of_terms, self._terms, strict=True):
            entries.data += factor * term.AsVector()
        left.data = -self._matrix * self.state.vec
        for factor, load in zip(of_loads, self._loads, strict=True):
            left.data += factor * load.vec
        if self._inverse is None:
            self._inverse = self._matrix.Inverse(self._free, inverse="sparsecholesky")
            self.state.vec.data += self._inverse * left
        else:
            self.state.vec.data += ng.CGSolver(self._matrix, pre=self._inverse, tol=1e-4) * left
        return self.state


def _shape(path: Path, scale: float = 1.0) -> Any:
    shape = occ.OCCGeometry(str(path)).shape
    shape.faces.name = "rest"
    return shape if scale == 1 else shape.Scale((0, 0, 0), scale)


def _meshed(shape: Any, level: Level) -> ng.Mesh:
    mesh = ng.Mesh(occ.OCCGeometry(shape).GenerateMesh(**_FINE if level.is_fine else _COARSE))
    mesh.Curve(level.degree)
    return mesh


def _mean(f: Any, mesh: ng.Mesh, boundary: str | None = None) -> float:
    over = ng.dx if boundary is None else ng.ds(boundary)
    return ng.Integrate(f * over, mesh) / ng.Integrate(ng.CF(1) * over, mesh)


def _area(mesh: ng.Mesh, boundary: str) -> float:
    return ng.Integrate(ng.CF(1) * ng.ds(boundary), mesh)


def _elastic(mesh: ng.Mesh, level: Level, held: str, load: Callable[[Any], Any]) -> Affine:
    """Its terms are those of `_lame`."""
    space = ng.VectorH1(mesh, order=level.degree, dirichlet=held)
    u, v = space.TnT()
    shear = ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
    return Affine(space, [shear * ng.dx, ng.div(u) * ng.div(v) * ng.dx], [load(v)])


def _lame(E: float, nu: float) -> tuple[float, float]:
    return E / (1 + nu), E * nu / (1 + nu) / (1 - 2 * nu)


def _conducting(mesh: ng.Mesh, level: Level, k: Any, held: str, cooled: str, heated: str) -> Affine:
    """For the rise above the air. Its terms are conduction and convection, and its load a unit flux."""
    space = ng.H1(mesh, order=level.degree, dirichlet=held)
    T, s = space.TnT()
    conduction = k * ng.grad(T) * ng.grad(s) * ng.dx
    # A zero term gives the second matrix the pattern of the first.
    convection = T * s * ng.ds(cooled) + 1e-300 * T * s * ng.dx
    return Affine(space, [conduction, convection], [s * ng.ds(heated)])


def arm(level: Level) -> Solve:
    shape = _shape(DATA / "calculix" / "part.step", 1e-3)
    shape.faces[4].name, shape.faces.Nearest((0.0857, 0, 0.0667)).name = "base", "top"
    mesh, normal = _meshed(shape, level), ng.specialcf.normal(3)
    system = _elastic(mesh, level, "base", lambda v: normal * v * ng.ds("top"))

    def solve(E: float, nu: float) -> Solved:
        U = system.solve(_lame(E, nu), [-1e6])
        return Solved(mesh, U, {"sag": _mean(U[2], mesh, "top")})

    return solve


def _angle_mesh(level: Level) -> ng.Mesh:
    shape = _shape(EXAMPLES / "angle.step")
    for face in shape.faces:
        x, y, z = face.center
        if np.hypot(abs(y - 20) - 10, z - 35) < 1:
            face.name = "bolts"
        elif x + z > 79.99 or x < 1e-6:
            face.name = "back" if x < 1e-6 else "tip"
    return _meshed(shape, level)


def angle(level: Level) -> Solve:
    mesh = _angle_mesh(level)
    system = _elastic(mesh, level, "bolts", lambda v: v[2] / _area(mesh, "tip") * ng.ds("tip"))
    lattice = [point for point in np.ndindex(4, 4, 4) if sum(point) <= 3]
    points = mesh.MapToAllElements(
        ng.IntegrationRule([tuple(np.divide(p, 3)) for p in lattice], [0] * len(lattice)), ng.VOL
    )
    in_knee = points[ng.IfPos(20 - ng.x, ng.IfPos(16 - ng.z, 1, 0), 0)(points)[:, 0] > 0]

    def solve(F: float, E: float) -> Solved:
        U = system.solve(_lame(E, 0.33), [-F])
        mises = 1.5**0.5 * E / 1.33 * ng.Norm(ng.Deviator(ng.Sym(ng.Grad(U))))
        return Solved(mesh, U, {"sag": U[2](points).min(), "fillet": mises(in_knee).max()})

    return solve


def warm_angle(level: Level) -> Solve:
    mesh, (shear, bulk) = _angle_mesh(level), _lame(70000, 0.33)
    heat = _conducting(mesh, level, 0.16, "back", "rest|tip|bolts", "back")
    heat.state.Set(100, definedon=mesh.Boundaries("back"))
    system = _elastic(mesh, level, "bolts", lambda v: heat.state * ng.div(v) * ng.dx)

    def solve(h: float) -> Solved:
        T, probe = 20 + heat.solve([1, h], [0]), mesh(70 - 1e-6, 20, 3)
        system.assemble_loads()
        U = system.solve([shear, bulk], [23e-6 * (shear + 3 * bulk)])
        return Solved(mesh, ng.CF((U, T)), {"warmth": T(probe), "stretch": U(probe)[0]})

    return solve


def wheelset(level: Level) -> Solve:
    file, cells = meshio.read(DATA / "sfepy" / "wheelset.vtk"), netgen.meshing.Mesh(dim=3)
    tetrahedra = file.cells_dict["tetra"].astype(np.int32)
    facets = np.sort(tetrahedra[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3))
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    ends = facets[(counts == 1) & (np.abs(file.points[facets, 0].mean(1)) > 1.089)]
    cells.AddPoints(np.ascontiguousarray(file.points, float))
    cells.AddElements(3, cells.AddRegion("steel", dim=3), tetrahedra)
    cells.AddElements(2, cells.AddRegion("ends", dim=2), ends)
    system = _elastic(mesh := ng.Mesh(cells), level, "ends", lambda v: v[2] * ng.dx)

    def solve(E: float, nu: float) -> Solved:
        U = system.solve(_lame(E, nu), [-77000])
        return Solved(mesh, U, {"sag": _mean(U[2], mesh)})

    return solve


def casting(level: Level) -> Solve:
    shape = _shape(EXAMPLES / "casting.step")
    shape.faces[2].name, shape.faces.Nearest((55, 0, -1)).name = "boss", "flange"
    mesh = _meshed(shape, level)
    traction = ng.CF((0.6, 0, -0.8)) / _area(mesh, "boss")
    system = _elastic(mesh, level, "flange", lambda v: traction * v * ng.ds("boss"))

    def solve(F: float, nu: float) -> Solved:
        U = system.solve(_lame(72000, nu), [F])
        return Solved(
            mesh, U, {"sag": _mean(U[2], mesh, "boss"), "sway": _mean(U[0], mesh, "boss")}
        )

    return solve


def assembly(level: Level) -> Solve:
    solids = list(_shape(EXAMPLES / "assembly.step", 1e-3).solids)
    for number, solid in enumerate(solids):
        solid.mat("aluminium" if number < 4 else "steel")
    shape = occ.Glue(solids)
    owners = [hash(face) for solid in shape.solids for face in set(solid.faces)]
    for face in shape.faces:
        face.name = "rest" if owners.count(hash(face)) == 1 else "inner"
    shape.faces.Min(occ.X).name, shape.faces.Max(occ.X).name = "cold", "hot"
    mesh = _meshed(shape, level)
    k = mesh.MaterialCF({"aluminium": 200, "steel": 45})
    system = _conducting(mesh, level, k, "cold", "rest", "hot")

    def solve(P: float, h: float) -> Solved:
        rise = system.solve([1, h], [P / _area(mesh, "hot")])
        return Solved(mesh, 20 + rise, {"rise": _mean(rise, mesh, "hot")})

    return solve


def rotor(level: Level) -> Solve:
    shape = _shape(EXAMPLES / "rotor.step", 1e-3)
    shape.faces[6].name, shape.faces.Nearest((0.009, 0, 0.015)).name = "rim", "bore"
    mesh, outward = _meshed(shape, level), ng.CF((ng.x, ng.y, 0))
    system = _elastic(mesh, level, "bore", lambda v: outward * v * ng.dx)

    def solve(speed: float, nu: float) -> Solved:
        U = system.solve(_lame(2.1e11, nu), [7850 * speed**2])
        coning, growth = (_mean(f, mesh, "rim") for f in (U[2], outward * U / 0.08))
        return Solved(mesh, U, {"coning": coning, "growth": growth})

    return solve
