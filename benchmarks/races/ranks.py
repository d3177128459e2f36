"""Eight cases of a flow, solved by one rank alone and then shared between two, each on one thread.

torchrun --nproc-per-node 2 -m benchmarks.races.ranks
"""

import time
from statistics import median

import numpy as np
import torch

from benchmarks.accuracy.verdicts import EXAMPLES
from benchmarks.records import command_line, record
from rgnp_fast.forward.cases.source import Request
from rgnp_fast.forward.effort import Effort
from rgnp_fast.problem.problem import pde_of
from rgnp_fast.processes import shared_out
from rgnp_fast.ranks import Ranks
from rgnp_fast.solver.source import Solver

RAYLEIGH = np.geomspace(1e3, 1e4, 8)

if __name__ == "__main__":
    command_line(__doc__)
    ranks, solver = Ranks(torch.device("cpu")), Solver(pde_of(EXAMPLES / "hot_cube.toml"))

    def job(number: int) -> np.ndarray:
        batch = solver.batch(Request(["nusselt"]), Effort(0.05, is_strict=True))
        return batch.solve(RAYLEIGH[number, None], np.full((1, 3), 0.5)).values

    def seconds(is_shared: bool) -> float:
        ranks.gathered(None)
        start = time.perf_counter()
        if is_shared or ranks.rank == 0:
            list(shared_out(job, len(RAYLEIGH), ranks, is_shared, 1))
        return time.perf_counter() - start

    job(0)
    one, two = map(median, zip(*((seconds(False), seconds(True)) for _ in range(3)), strict=True))
    if ranks.rank == 0:
        record("ranks", "hot_cube", one=one, two=two)
