"""The solver's two engines on the same cases: the median seconds of three solves, and how far apart they are.

python -m benchmarks.races.engines [NAME ...]
"""

import sys
import warnings
from statistics import median

import torch

from benchmarks.accuracy.verdicts import EXAMPLES
from benchmarks.records import clock, record
from rgnp_fast import solve
from rgnp_fast.problem.priors import Priors
from rgnp_fast.problem.problem import pde_of

TOLERANCES = {"cylinder": 1e-2, "bare_heat_sink": 1e-2, "hot_cube": 0.05}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or TOLERANCES:
        pde, generator = pde_of(path := EXAMPLES / f"{name}.toml"), torch.Generator().manual_seed(0)
        params = (priors := Priors(pde.priors)).physical(0 * priors.centre[None])
        unit = torch.rand(1, 200, pde.domain.dims, generator=generator, dtype=torch.float64)
        x, seconds, values = pde.domain.from_unit(unit[pde.domain.contains(unit, params)]), {}, []
        named = dict(zip(pde.parameters, params[0].tolist(), strict=True))
        for engine in ("builtin", "ngsolve"):
            options, times = {"tolerance": TOLERANCES.get(name, 1e-3), "progress": False}, []
            for _ in range(3):
                start = clock()
                found = solve(path, x, named, engine=engine, **options).value[0]
                times.append(clock() - start)
            seconds[engine] = median(times)
            values.append(found)
        gap = ((values[0] - values[1]).abs() / values[0].std(0)).max().item()
        record("engines", name, gap=gap, **seconds)
