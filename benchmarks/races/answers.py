"""The heat sink's outputs and the four analyses, from a model and from the solver.

    python -m benchmarks.races.answers

It uses the model that `benchmarks.accuracy.solids bare_heat_sink` leaves. An analysis on the solver is not run:
its time is that of a rough solve, times the few hundred cases to which the analysis fits a polynomial.
That favours the solver. Ours is the median of three runs, with the solver's check of a design.
"""

import warnings
from collections.abc import Callable
from statistics import median

import torch

from benchmarks.records import RUNS, clock, command_line, record
from rgnp_fast import load
from rgnp_fast.api.illustrations import default_candidates
from rgnp_fast.api.model import surrogate_of
from rgnp_fast.api.solve import Solving

OUTPUTS, BATCH = ["peak", "junction", "mass"], 1000


def seconds(work: Callable[[], object], runs: int = 3) -> float:
    def once() -> float:
        start = clock()
        work()
        return clock() - start

    return median(once() for _ in range(runs))


if __name__ == "__main__":
    command_line(__doc__)
    warnings.simplefilter("ignore")
    model = load(RUNS / "bare_heat_sink")
    surrogate = surrogate_of(model)
    params = surrogate.priors.sample(BATCH, torch.Generator().manual_seed(0))
    rows, pde = iter(params.split(1)), surrogate.pde

    def solving(names: list[str], tolerance: float) -> float:
        own, x = Solving(pde, names, tolerance), [[0.0, 0.0, 0.002]]
        return seconds(lambda: own.cases(*own.arguments(x, *next(rows).split(2, 1))))

    def predict(some: torch.Tensor) -> None:
        model.predict(None, *some.split(2, 1), OUTPUTS)

    rough, field, default = solving(OUTPUTS, 0.005), solving(["T"], 0.01), solving(OUTPUTS, 1e-4)
    one, many = seconds(lambda: predict(next(rows)), 21), seconds(lambda: predict(params)) / BATCH
    record("answers", "outputs", solve=rough, default_solve=default, one=one, in_a_batch=many)

    uncertain = {"P": "normal(12, 1)", "h": [40, 60], "k": 200}
    candidates = default_candidates(surrogate.pde, {"H": 0.02}, ["x", "y", "z"], {}, None)
    analyses = {
        "propagate": lambda: model.propagate(None, ["peak"]).exceeds(85),
        "sensitivity": lambda: model.sensitivity(None, ["peak"]),
        "optimize": lambda: model.optimize("mass", ["H"], ["peak <= 60"], uncertain),
        "place_sensors": lambda: model.place_sensors(3, candidates, parameters={"H": 0.02}),
    }
    evaluate, counted = surrogate.evaluate, [0]

    def counting(x: torch.Tensor, params: torch.Tensor, outputs: object = None) -> object:
        counted[0] += len(params)
        return evaluate(x, params, outputs)

    surrogate.evaluate = counting
    for name, analysis in analyses.items():
        counted[0] = 0
        ours = seconds(analysis)
        record(
            "answers",
            name,
            seconds=ours,
            cases=counted[0] // 3,
            solve=field if name == "place_sensors" else rough,
        )
