"""The solver's two engines on the same cases: the median seconds of some solves, and how far apart they are.

python -m benchmarks.races.engines [NAME ...] [--runs N]
"""

import argparse
import warnings
from statistics import median

import torch

from benchmarks.accuracy.verdicts import EXAMPLES
from benchmarks.records import clock, record
from rgnp_fast import SolverError, solve
from rgnp_fast.problem.priors import Priors
from rgnp_fast.problem.problem import pde_of
from rgnp_fast.solver.form.case import Case

TOLERANCE, IN_A_SOLID, AT_A_CORNER = 1e-2, 0.05, {"uniform_lid": 0.1}
# UMFPACK would take many minutes, or too much memory.
TOO_LARGE = "thick_plate", "cylinder3d", "elbow", "thermal_bridge", "hot_cube"


def measure(name: str, runs: int) -> None:
    pde, generator = pde_of(path := EXAMPLES / f"{name}.toml"), torch.Generator().manual_seed(0)
    params = Priors(pde.priors).sample(1, generator)
    unit = torch.rand(1, 200, pde.domain.dims, generator=generator, dtype=torch.float64)
    x, seconds, values = pde.domain.from_unit(unit[pde.domain.contains(unit, params)]), {}, []
    given = params.tensor_split([len(pde.unknown)], 1)
    tolerance = (
        IN_A_SOLID
        if len(Case(pde, params[0].numpy()).space) == 3
        else AT_A_CORNER.get(name, TOLERANCE)
    )
    for engine in ("builtin", "ngsolve"):
        times = []
        for _ in range(runs):
            start = clock()
            found = solve(path, x, *given, engine=engine, tolerance=tolerance, progress=False)
            times.append(clock() - start)
        seconds[engine] = median(times)
        values.append(found.value[0])
    gap = ((values[0] - values[1]).abs() / values[0].std(0)).max().item()
    record("engines", name, gap=gap, **seconds)


if __name__ == "__main__":
    every = sorted(path.stem for path in EXAMPLES.glob("*.toml") if path.stem not in TOO_LARGE)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=every)
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.names:
        try:
            measure(name, arguments.runs)
        except SolverError as error:
            print(error, flush=True)
