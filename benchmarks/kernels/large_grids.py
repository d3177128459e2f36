"""The projection at sizes where the sum over all pairs takes minutes; and `predict` on a large grid.

    python -m benchmarks.kernels.large_grids [PART ...]

The parts are `scaling`, `threads`, `rivals` and `predict`. Together they take about half an hour.
The direct sum is the kernel that small sizes use.
"""

import statistics
import warnings
from dataclasses import replace
from unittest.mock import patch

import torch

from benchmarks.kernels.race import DEVICE, HERE
from benchmarks.records import command_line, record
from rgnp_fast import fit
from rgnp_fast.cli.bench import races
from rgnp_fast.cli.bench.size import Size
from rgnp_fast.cli.bench.timing import OURS, difference, peak_mib, seconds
from rgnp_fast.ops import backends
from rgnp_fast.ops.nw_project import layout

RBF = Size(batch=1, points=100_000, dims=3, channels=16, lattice=(64,), shortest=1e-2)
MATERN = replace(RBF, points=20_000, lattice=(48,), kernel="matern32")
ROUNDS, PAIRS = 3, 7
PATIENCE = 30.0  # seconds: a rival that would take longer is timed on a share of the points


def title(size):
    return f"{size.kernel}, {size.points:,} points onto {size.lattice[0]}³"


def race_at(size, **conditions):
    torch.manual_seed(0)
    return races.nw_project(size, HERE._replace(**{"patience": 0} | conditions))


def on_threads(count, function):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    took = seconds(function)
    torch.set_num_threads(before)
    return took


def scaling():
    """Interleaved, after a first call of each."""
    sizes = [
        *(replace(RBF, points=n, lattice=(side,)) for side in (64, 128) for n in (10**5, 10**6)),
        *(
            replace(MATERN, points=n, lattice=(side,))
            for n, side in ((20_000, 48), (200_000, 48), (20_000, 96))
        ),
    ]
    runs = {size: race_at(size) for size in sizes}
    errors = {size: race.check() for size, race in runs.items()}
    memory = {size: peak_mib(race.ours, DEVICE) for size, race in runs.items()}
    times = {size: [] for size in sizes}
    for _ in range(ROUNDS):
        for size, race in runs.items():
            times[size].append(seconds(race.ours))
    for size in sizes:
        took = statistics.median(times[size])
        record("large", title(size), seconds=took, mib=memory[size], error=errors[size])


def threads():
    """One thread and two in turn. A large matrix product shows what the machine allows."""
    matrix = torch.randn(3000, 3000)
    work = {title(size): race_at(size).ours for size in (RBF, MATERN)}
    work["torch's product of two 3000 × 3000 matrices"] = lambda: matrix @ matrix
    for name, function in work.items():
        function()
        pairs = [(on_threads(1, function), on_threads(2, function)) for _ in range(PAIRS)]
        rows = [(one, two, one / two) for one, two in pairs]
        one, two, ratio = map(statistics.median, zip(*rows, strict=True))
        record("threads", name, one=one, two=two, ratio=ratio)


def timed_rival(size, contender_at):
    """Its seconds, its difference from ours, and the share of the points on which it was run."""
    for share in (0.01, 0.1, 1):
        part = replace(size, points=round(share * size.points))
        contender = contender_at(part)
        results = contender()  # the first call compiles
        if 10 * (took := seconds(contender)) > PATIENCE:
            break
    gap = difference(race_at(part).ours(), results)
    return {"seconds": took / share, "share": share, "difference": gap}


def compiled(size):
    """The best that torch allows: by axes if the kernel factorises, and in pieces if memory demands."""
    way = "factorised" if size.kernel == "rbf" else "dense"
    rivals = race_at(size, patience=1e9).rivals
    return next(f for name, f in rivals.items() if name.startswith(way) and "compiled" in name)


def direct(size):
    return patch.object(layout, "direct_cost", lambda *_: 0)(race_at(size).ours)


def rivals():
    for size in (RBF, MATERN):
        contenders = {"torch, compiled": compiled}
        if not backends.obstacle("keops", "nw_project", DEVICE):
            contenders["KeOps"] = lambda size: race_at(size, backend="keops").ours
        ours = race_at(size).ours
        times = [seconds(ours) for _ in range(4)][1:]
        figures = {"direct sum": {"seconds": seconds(direct(size)), "share": 1}}
        times += [seconds(ours) for _ in range(2)]
        figures[OURS] = {"seconds": statistics.median(times), "share": 1}
        figures |= {label: timed_rival(size, make) for label, make in contenders.items()}
        record("large_rivals", title(size), contenders=figures)


def predict():
    warnings.simplefilter("ignore")
    model, x = fit("beltrami", steps=1, audit=0, progress=False), torch.rand(256**3, 4)
    took = []
    mib = peak_mib(lambda: took.append(seconds(lambda: model.predict(x, [0.5]))), "cpu")
    name = "`predict` at 256³ points, four fields, beyond its input and output"
    record("large", name, seconds=took[0], mib=mib - 2 * 8 * x.numel() / 2**20)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scaling, threads, rivals, predict)}
    for part in command_line(__doc__, takes_names=True) or parts:
        parts[part]()
