"""Two flows in three dimensions, written by hand for NGSolve with Taylor-Hood elements, to race against."""

import netgen.occ as occ
import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured3DMesh

_HEIGHT, _TO_COEFFICIENT = 0.41, 2 / (0.2**2 * 0.1 * 0.41)
_SOFT = 1e-9  # a pressure's mass, which keeps the matrix regular


class Cylinder:
    """Newton's method from the last solution, with factors that are kept while they serve."""

    def __init__(self, order: int, size: float) -> None:
        duct = occ.Box((0, 0, 0), (2.5, _HEIGHT, _HEIGHT))
        duct.faces.name = "wall"
        duct.faces.Min(occ.X).name, duct.faces.Max(occ.X).name = "inlet", "outlet"
        rod = occ.Cylinder((0.5, 0.2, -0.1), occ.Z, r=0.05, h=0.7)
        rod.faces.name, rod.faces.maxh = "rod", size / 4
        self.mesh = ng.Mesh(occ.OCCGeometry(duct - rod).GenerateMesh(maxh=size, grading=0.5))
        self.mesh.Curve(order)
        velocity = ng.VectorH1(self.mesh, order=order, dirichlet="wall|inlet|rod")
        self.space, self.nu = velocity * ng.H1(self.mesh, order=order - 1), ng.Parameter(1)
        (u, p), (v, q) = self.space.TnT()
        terms = self.nu * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) + (ng.Grad(u) * u) * v
        terms -= ng.div(v) * p + ng.div(u) * q + _SOFT * p * q
        self.form = ng.BilinearForm(terms.Compile() * ng.dx)
        self.state, self.along = ng.GridFunction(self.space), ng.GridFunction(self.space)
        inflow = 16 * 0.45 * ng.y * ng.z * (_HEIGHT - ng.y) * (_HEIGHT - ng.z) / _HEIGHT**4
        self.state.components[0].Set((inflow, 0, 0), definedon=self.mesh.Boundaries("inlet"))
        rod = self.mesh.Boundaries("rod")
        self.along.components[0].Set((1, 0, 0), definedon=rod)
        self.inverse = None

    def __call__(self, nu: float) -> np.ndarray:
        """The drag, from the weak residual, and the drop in pressure."""
        self.nu.Set(nu)
        state, last = self.state.vec, np.inf
        residual, step = state.CreateVector(), state.CreateVector()
        for _ in range(40):
            self.form.Apply(state, residual)
            if self.inverse is None:
                self.form.AssembleLinearization(state)
                self.inverse = self.form.mat.Inverse(self.space.FreeDofs(), inverse="umfpack")
            step.data = self.inverse * residual
            state.data -= step
            if (size := step.Norm() / state.Norm()) < 1e-5:
                break
            if size > min(0.5 * last, 0.2):
                self.inverse = None
            last = size
        else:
            raise RuntimeError(f"Newton's method did not converge at nu = {nu}")
        self.form.Apply(state, residual)
        p = self.state.components[1]
        drop = p(self.mesh(0.45 - 1e-6, 0.2, 0.205)) - p(self.mesh(0.55 + 1e-6, 0.2, 0.205))
        return np.array([-_TO_COEFFICIENT * residual.InnerProduct(self.along.vec), drop])


class Cavity:
    """Steps of second order with explicit convection, so that one factorisation serves a whole case."""

    def __init__(self, order: int, cells: int, steps: int) -> None:
        def graded(*x: float) -> tuple[float, ...]:
            return tuple((s + (1 - np.cos(np.pi * s)) / 2) / 2 for s in x)

        self.mesh = MakeStructured3DMesh(True, cells, mapping=graded)
        velocity = ng.VectorH1(self.mesh, order=order, dirichlet=".*")
        self.space, self.steps = velocity * ng.H1(self.mesh, order=order - 1), steps

    def __call__(self, nu: float, x: np.ndarray) -> np.ndarray:
        """The velocity [N, 3] at points [N, 4]."""
        space, dt, ((u, p), (v, q)) = self.space, 1 / self.steps, self.space.TnT()
        terms = 1.5 / dt * u * v + nu * ng.InnerProduct(ng.Grad(u), ng.Grad(v))
        terms -= ng.div(v) * p + ng.div(u) * q + _SOFT * p * q
        matrix = ng.BilinearForm(terms * ng.dx, symmetric=True).Assemble().mat
        inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        mass = ng.BilinearForm(u * v * ng.dx, nonassemble=True)
        convection = ng.BilinearForm((ng.Grad(u) * u) * v * ng.dx, nonassemble=True)
        state, lid = ng.GridFunction(space), ng.GridFunction(space)
        speed = (
            (1 - (2 * ng.x - 1) ** 6) * (1 - (2 * ng.z - 1) ** 6) * ng.IfPos(ng.y - 0.9999, 1, 0)
        )
        lid.components[0].Set((speed, 0, 0), ng.BND)
        now, before, mixed, force, term = (state.vec.CreateVector() for _ in range(5))
        now[:], before[:] = 0, 0
        at, found = self.mesh(*x[:, :3].T.copy()), np.zeros((len(x), 3))
        for step in range(1, self.steps + 1):
            mixed.data = (2 / dt) * now - (0.5 / dt) * before
            mass.Apply(mixed, force)
            mixed.data = 2 * now - before
            convection.Apply(mixed, term)
            state.vec.data = step * dt * lid.vec
            force.data -= term + matrix * state.vec
            state.vec.data += inverse * force
            before.data = now
            now.data = state.vec
            share = 1 - np.abs(x[:, 3] / dt - step)  # linear in time
            near = share > 0
            found[near] += share[near, None] * state.components[0](at[near])
        return found
