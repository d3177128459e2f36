"""Our fronts against PARDISO and NGSolve's Cholesky, on the same matrices of parts.

    OMP_NUM_THREADS=1 python -m benchmarks.races.factors [NAME ...] [--runs N]

Each side orders the unknowns, factorises, and solves once. Ours starts from the cells' matrices, as the solver does.
The others are given the summed matrix, whose summing is not counted. PARDISO needs `pip install pypardiso`.
"""

import argparse
from collections.abc import Callable
from importlib.util import find_spec
from statistics import median
from typing import Any

import torch  # noqa: F401 - before NGSolve, whose BLAS it would otherwise crash on

# isort: split
import ngsolve
import numpy as np
from scipy import sparse

from benchmarks.accuracy.verdicts import EXAMPLES
from benchmarks.records import clock, record
from rgnp_fast.problem.priors import Priors
from rgnp_fast.problem.problem import load_pde
from rgnp_fast.solver.assembly.discrete import Discrete
from rgnp_fast.solver.budget import Budget
from rgnp_fast.solver.form.case import Case
from rgnp_fast.solver.linear.solvers import BuiltIn
from rgnp_fast.solver.mesh.meshing import first_mesh
from rgnp_fast.solver.stepping.fixed_mesh import FixedMeshSolver

DEGREES = {"angle": 4, "assembly": 4, "casting": 3}
Solve = Callable[[np.ndarray], np.ndarray]


def system_of(name: str, is_in_cells: bool) -> Discrete:
    """On a mesh of its own, so that no ordering is kept."""
    solver = FixedMeshSolver(pde := load_pde(EXAMPLES / f"{name}.toml"))
    case = Case(pde, (priors := Priors(pde.priors)).physical(priors.centre * 0).numpy())
    mesh = first_mesh(solver.guides, case, 1e-2, True)
    return Discrete(solver.form, case, mesh, DEGREES[name], 0.0, is_in_cells)


def pardiso(matrix: Any) -> Solve:
    from pypardiso import PyPardisoSolver

    solver = PyPardisoSolver(mtype=2, size_limit_storage=np.inf)
    solver.factorize(matrix)
    solver.set_phase(33)
    return lambda b: solver._call_pardiso(matrix, b)


def by_ngsolve(matrix: Any) -> Solve:
    inverse = matrix.Inverse(inverse="sparsecholesky")

    def solve(b: np.ndarray) -> np.ndarray:
        given, solution = matrix.CreateColVector(), matrix.CreateColVector()
        given.FV().NumPy()[:] = b
        solution.data = inverse * given
        return solution.FV().NumPy().copy()

    return solve


def timed(factorise: Callable[[], Solve], b: np.ndarray, x: np.ndarray) -> list[float]:
    """The seconds to order and factorise, those of a solve, and its relative error."""
    start, solve = clock(), factorise()
    middle, solution = clock(), solve(b)
    return [middle - start, clock() - middle, np.linalg.norm(solution - x) / np.linalg.norm(x)]


def race(name: str, runs: int) -> None:
    system = system_of(name, False)
    whole = system.assembly.steady_jacobian(zero := np.zeros(system.unknowns.size))
    x, is_free = np.random.default_rng(0).normal(size=len(zero)) * ~system.held, ~system.held
    free, b = whole[is_free][:, is_free], whole @ x
    sign = np.sign(free.diagonal()[0])
    upper, entries = sparse.csr_matrix(sparse.triu(sign * free)), (sign * free).tocoo()
    parts = entries.row.tolist(), entries.col.tolist(), entries.data.tolist()
    theirs = ngsolve.la.SparseMatrixd.CreateFromCOO(*parts, *entries.shape)
    rivals = {"ngsolve": lambda: by_ngsolve(theirs)}
    rivals |= {"pardiso": lambda: pardiso(upper)} if find_spec("pypardiso") else {}
    rows: dict[str, list[list[float]]] = {side: [] for side in ("ours", *rivals)}
    for _ in range(runs):
        fresh = system_of(name, True)
        linear, cells = BuiltIn(fresh.unknowns), fresh.assembly.steady_jacobian(zero)
        rows["ours"].append(timed(lambda: linear.factorise(cells, Budget()).solve, b, x))  # noqa: B023
        for side, factorise in rivals.items():
            rows[side].append(timed(factorise, sign * b[is_free], x[is_free]))
    medians = {side: [*map(median, zip(*own, strict=True))] for side, own in rows.items()}
    record("factors", name, unknowns=int(is_free.sum()), **medians)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DEGREES))
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.names:
        race(name, arguments.runs)
