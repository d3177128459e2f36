"""The classical solver on problems with known answers: true errors, estimates and seconds for a case.

    python -m benchmarks.races.solver_speed [NAME ...]

Each is solved for three draws from its prior, each from the first mesh, on one thread.
"""

import time
import tracemalloc
import warnings
from statistics import median

import torch

from benchmarks.accuracy.verdicts import EXAMPLES, FUNCTIONS, REAL, draws, known, rms
from benchmarks.records import command_line, record
from rgnp_fast import SolverError, solve
from rgnp_fast.problem.problem import pde_of
from rgnp_fast.solver.budget import Budget
from rgnp_fast.solver.form.case import Case
from rgnp_fast.solver.mesh.meshing import first_mesh
from rgnp_fast.solver.stepping.fixed_mesh import Discretisation, FixedMeshSolver

TOLERANCES = 1e-4, 1e-4, 1e-3, 3e-2  # by the number of coordinates of space
TIMED = 1e-3


def measure(name: str) -> None:
    problem = known(name).problem
    pde, errors, ratios, seconds = pde_of(problem), [], [], []
    tolerance = TOLERANCES[pde.domain.dims - (pde.time is not None)]
    for x, params, truth in draws(name, 3 if pde.domain.dims < 3 else 1):
        for asked in dict.fromkeys([max(TIMED, tolerance), tolerance]):
            began = time.process_time()
            found = solve(problem, x, params, tolerance=asked, outputs=list(truth))
            seconds += [time.process_time() - began] * (asked >= TIMED)
        for column, exact in enumerate(truth.values()):
            unit = exact.std() if exact.std() > 1e-6 * rms(exact) else rms(exact)
            errors.append(rms(found.value[0, :, column].numpy() - exact) / unit)
            ratios.append(errors[-1] / found.error[0, column].item())
    record(
        "solver",
        name,
        tolerance=tolerance,
        error=max(errors),
        ratio=max(ratios),
        seconds=median(seconds),
    )


def growth() -> None:
    """One solve of cooled_plate on a mesh, and on one with sixteen times the cells."""
    pde = pde_of(EXAMPLES / "cooled_plate.toml")
    solver, case = FixedMeshSolver(pde), Case(pde, torch.tensor([750.0]).double().numpy())
    mesh = first_mesh(solver.guides, case, TIMED, True).halved().halved()
    for each in (mesh, mesh.halved().halved()):
        tracemalloc.start()
        began = time.process_time()
        solution, _ = solver.steady(case, Discretisation(each, 1e-4, 3), Budget())
        seconds, mib = time.process_time() - began, tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        record("solver_growth", f"{solution.unknowns.size:06}", seconds=seconds, mib=mib)


if __name__ == "__main__":
    names = command_line(__doc__, takes_names=True)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for name in names or [
        *REAL,
        *FUNCTIONS,
        "poisson",
        "burgers",
        "cavity",
        "beltrami",
        "growth",
    ]:
        try:
            growth() if name == "growth" else measure(name)
        except SolverError as error:
            print(error, flush=True)
