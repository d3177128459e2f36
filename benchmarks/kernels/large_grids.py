"""Time and memory at sizes where dense torch runs out of memory.

python -m benchmarks.kernels.large_grids
"""

import warnings
from functools import partial

import torch

from benchmarks.kernels.plain_torch import dense_projection, factorised_projection
from benchmarks.kernels.race import DEVICE, OURS, both_ways, leaf, peak_mib, seconds
from benchmarks.records import command_line, record
from rgnp_fast import fit
from rgnp_fast.ops import backends, nw_project

CHANNELS = 16
POINTS = 2000  # in the scaling plot
BUDGET = 1.0  # seconds: a contender that takes longer is not tried on a larger lattice


def measured(function):
    times = []
    return {"mib": peak_mib(lambda: times.append(seconds(function))), "seconds": times[0]}


def projection(function, points, side):
    inputs = [
        torch.rand(1, points, 3),
        torch.randn(1, points, CHANNELS),
        torch.logspace(-2, 0, CHANNELS),
    ]
    axes = [torch.linspace(0, 1, side, device=DEVICE)] * 3
    return both_ways(partial(function, axes=axes), [leaf(t) for t in inputs])


if __name__ == "__main__":
    command_line(__doc__)
    contenders = {
        OURS: nw_project,
        "dense": partial(dense_projection, kernel="rbf"),
        "factorised": factorised_projection,
    }
    if not backends.obstacle("keops", "nw_project", DEVICE):
        contenders["KeOps"] = partial(nw_project, backend="keops")
    for name, function in contenders.items():
        projection(function, POINTS, 4)()
        results = {}
        for side in (8, 16, 32, 64, 128):
            # One of its tensors: several exist at once.
            largest = (
                4 * POINTS * CHANNELS * {"dense": side**3, "factorised": 2 * side**2}.get(name, 0)
            )
            if largest > 2e9:
                break
            results[side] = measured(projection(function, POINTS, side))
            if results[side]["seconds"] > BUDGET and name != OURS:
                break
        record("scaling", name, lattices=results)
    record("large", "projection", **measured(projection(nw_project, 100_000, 64)))

    warnings.simplefilter("ignore")
    model, x = fit("beltrami", steps=1, audit=0, progress=False), torch.rand(256**3, 4)
    result = measured(lambda: model.predict(x, [0.5]))
    record(
        "large", "predict", seconds=result["seconds"], mib=result["mib"] - 2 * 8 * x.numel() / 2**20
    )
