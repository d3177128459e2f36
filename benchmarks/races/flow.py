"""Flow in three dimensions: the network by physics alone, the basis, and NGSolve with a polynomial.

    python -m benchmarks.races.flow [cavity3d | cylinder3d] [--sides ngsolve network basis]

The error on `cavity3d` is that of the worst velocity over the prior, against an independent method. On
`cylinder3d` it is the worse of the drag and the drop in pressure, against their published values. Ours have
`inverse = false` and `audit = 0`. The rival knows that only mu / rho matters in the cavity.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import chebyshev

from benchmarks.accuracy.verdicts import EXAMPLES, kept_draws, rms
from benchmarks.races.ngsolve_flows import Cavity, Cylinder
from benchmarks.records import clock, record
from rgnp_fast import Model, fit

PUBLISHED = np.array([6.18533, 0.1708])
OURS = {"inverse": False, "audit": 0, "progress": False}
Run = tuple[
    float, float, float
]  # seconds in all, the error, and seconds for one prediction or solve


def through_chebyshev_points(solve: Callable, low: float, high: float, count: int) -> Callable:
    """A polynomial in the viscosity's logarithm, from the highest viscosity down."""
    nodes, middle, half = (
        chebyshev.chebpts1(count)[::-1],
        np.log(low * high) / 2,
        np.log(high / low) / 2,
    )
    values = np.array([solve(np.exp(middle + half * node)) for node in nodes])
    terms = chebyshev.chebfit(nodes, values.reshape(count, -1), count - 1)
    return lambda nu: chebyshev.chebval((np.log(nu) - middle) / half, terms).reshape(
        values.shape[1:]
    )


def cavity_error(predict: Callable) -> float:
    """`predict` takes a case's number, points and parameters."""
    errors = []
    for number, (x, params, truth) in enumerate(kept_draws("cavity3d", False)):
        exact = np.stack([truth[name] for name in "uvw"], 1)
        errors.append(rms(predict(number, x, params) - exact, 0) / exact.std(0))
    return rms(errors, 0).max()


def ngsolve_on_cavity() -> Iterator[Run]:
    x = np.stack([own.numpy() for own, *_ in kept_draws("cavity3d", False)])
    for order, cells, steps, count in (3, 3, 10, 3), (4, 3, 20, 4), (4, 4, 40, 5), (5, 4, 80, 6):
        start, flow = clock(), Cavity(order, cells, steps)
        velocity = through_chebyshev_points(
            lambda nu, flow=flow: flow(nu, x.reshape(-1, 4)), 0.1, 1.25, count
        )
        seconds = clock() - start
        error = cavity_error(
            lambda i, _, p, u=velocity: u(p["mu"] / p["rho"]).reshape(len(x), -1, 3)[i]
        )
        yield seconds, error, seconds / count


def ngsolve_on_cylinder() -> Iterator[Run]:
    for order, size, count in (2, 0.15, 3), (3, 0.2, 3), (3, 0.12, 3):
        start = clock()
        outputs = through_chebyshev_points(Cylinder(order, size), 0.0008, 0.002, count)
        seconds = clock() - start
        yield seconds, np.abs(outputs(0.001) / PUBLISHED - 1).max(), seconds / count


def scored(name: str, model: Model, seconds: float) -> Run:
    def velocity(_: int, x: np.ndarray, params: dict) -> np.ndarray:
        return model.predict(x, params).mean[0, :, :3].numpy()

    def outputs() -> np.ndarray:
        return model.predict(None, [0.001], outputs=["force[0]", "drop"]).mean.flatten().numpy()

    if name == "cavity3d":
        error, start = cavity_error(velocity), clock()
        velocity(0, *kept_draws(name, False)[0][:2])
    else:
        error, start = np.abs(outputs() / PUBLISHED - 1).max(), clock()
        outputs()
    return seconds, error, clock() - start


def ours(name: str, side: str) -> Iterator[Run]:
    problem = name if name == "cavity3d" else EXAMPLES / f"{name}.toml"
    rungs = {
        "network": [{"teach": "never", "steps": steps} for steps in (2000, 6000)],
        "basis": [{"emulator": "basis", "target": 0.03, "tolerance": 0.03}],
    }
    for settings in rungs[side]:
        start = clock()
        model = fit(problem, **settings, **OURS)
        yield scored(name, model, clock() - start)


RIVALS = {"cavity3d": ngsolve_on_cavity, "cylinder3d": ngsolve_on_cylinder}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RIVALS))
    parser.add_argument("--sides", nargs="+", default=["ngsolve", "network", "basis"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.names:
        for side in arguments.sides:
            runs = []
            for run in RIVALS[name]() if side == "ngsolve" else ours(name, side):
                runs.append(run)
                record("flow", f"{name} {side}", runs=runs)
