"""The net of accuracy and speed checks: fits each problem, and fails if a figure has become clearly worse than
the one in `regress.json`.

    python -m benchmarks.regress [NAME ...] [--record] [--jobs N] [--seed N]

A plain name trains the network, and "NAME, basis" takes the default emulator; `network`, `basis` and `solids`
name whole groups. `--record` stores the new figures instead. Rows against other people's solutions need
RGNP_DATA (see published.py), and are skipped without it.

Time is recorded as `work`: processor time on one thread, over that of a fixed job in the same process.
"""

import argparse
import contextlib
import io
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import closed_forms, gallery, published, solids, verdicts, yardsticks
from benchmarks.records import RUNS
from rgnp_fast import fit
from rgnp_fast.cli import main as rgnp

RECORDED = Path(__file__).with_suffix(".json")
Figures = dict[str, float]

# Another seed or processor moves a squared error by up to a factor of about three.
SQUARED_ERROR_GROWTH = 4.0
# A basis stops after a whole round of cases, so another seed moves its error by up to about six times.
BASIS_ERROR_GROWTH = 6.0
# Another seed can cost a basis a round of cases, and processors differ in what they are good at.
WORK_GROWTH = 1.5
HONEST_COVERAGE = 0.90, 0.995  # of two deviations
COVERAGE_SLACK = 0.04
# A figure this small passes, whatever was recorded.
SMALL_ENOUGH = {"posterior_shift": 0.25, "posterior_width": 0.15, "off_published": 2e-3}


def built_in(name: str, cases: int, **settings: object) -> Figures:
    folder, start = RUNS / f"regress-{name}", time.process_time()
    fit(name, folder, overwrite=True, teach="never", progress=False, **settings)
    seconds = time.process_time() - start
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        rgnp(["evaluate", str(folder), "--json", f"--cases={cases}"])
    report = json.loads(printed.getvalue())
    scores = report["fields"] | {key: report[key] for key in ("z_one_pass", "z_refined")}
    errors = {f"mnse {name}": score["mnse"] for name, score in scores.items()}
    return errors | {"within_2_sigma": report["within_2_sigma"], "seconds": seconds}


def example(name: str, **settings: object) -> Figures:
    figures = gallery.measure(name, **settings)
    coverage = {"interval_coverage": figures["coverage"]} if "coverage" in figures else {}
    return {"error": max(figures["error"])} | coverage


def yardstick(name: str, route: str, **settings: object) -> Figures:
    figures = yardsticks.trained(name, route, **settings)
    errors = figures["published"].values()
    verdict = {} if route == "physics" else {"passed": figures["status"] == "passed"}
    return {"error": max(errors), "seconds": 60 * figures["minutes"]} | verdict


def with_known_solution(name: str, group: str, **settings: object) -> Figures:
    figures = verdicts.measure(name, group, **settings)
    return {
        "error": max(value for key, value in figures.items() if key.startswith("error")),
        "within_2_sigma": figures["within_2_sigma"],
        "passed": figures["status"] == "passed",
        "seconds": 60 * figures["minutes"],
    }


def solid(name: str, **settings: object) -> Figures:
    """A part or a flow in three dimensions, beside the published values of its outputs."""
    start = time.process_time()
    model = fit(verdicts.EXAMPLES / f"{name}.toml", inverse=False, progress=False, **settings)
    seconds = time.process_time() - start
    gaps = [
        abs(model.predict(None, params, outputs=[output]).mean.item() / value - 1)
        for params, outputs in solids.VALUES[name]
        for output, value in outputs.items()
    ]
    return {
        "off_published": max(gaps),
        "audit": model.audit.error,
        "passed": model.audit.status == "passed",
        "seconds": seconds,
    }


REAL = ("darcy", "cantilever", "patch", "korendijk", "layers")
EXAMPLES, YARDSTICKS = ("shock", "uniform_lid"), ("allen_cahn", "plate", "steady_cavity")
CLOSED_FORMS = (
    *("heat", "wall", "ring", "string", "two_kinds", "clamped_beam", "dispersion"),
    *("insulated_rod", "shifted_si", "radiation", "potential_flow"),
)
SHORT = ("wall", "ring")  # the tests run these, at a tenth of the steps
BASIS_YARDSTICKS = ("cylinder", "allen_cahn", "steady_cavity", "shock", "plate")
BASIS_REAL = (
    *("cooling", "korendijk", "furnace", "darcy", "inclusion", "source_map", "ell", "patch"),
    *("tent", "pipe", "beam", "point_source", "layers", "cantilever", "cooled_plate", "helmholtz"),
    *("radiation", "burgers", "poisson"),
)
# Their references are no more accurate than a basis is, so their coverage shows nothing.
AS_GOOD_AS_TRUTH = ("cooling", "furnace", "source_map", "ell")
SOLIDS = ("hot_cube", "elbow", "bare_heat_sink", "thermal_bridge")
AS_A_BASIS = {"emulator": "auto", "inverse": False}

Row = Callable[..., Figures]
GROUPS: dict[str, dict[str, Row]] = {
    "solids": {f"{name}, basis": partial(solid, name) for name in SOLIDS},
    "network": {
        "cavity": partial(built_in, "cavity", 12),
        "burgers": partial(built_in, "burgers", 300),
        "poisson": partial(built_in, "poisson", 1000),
        **{n: partial(with_known_solution, n, "regress", emulator="network") for n in REAL},
        **{n: partial(example, n) for n in EXAMPLES},
        **{n: partial(yardstick, n, "physics") for n in YARDSTICKS},
        **{n: partial(closed_forms.measure, n, emulator="network") for n in CLOSED_FORMS},
        **{f"{n}, short": partial(closed_forms.measure, n, steps=600) for n in SHORT},
    },
    "basis": {
        **{f"{n}, basis": partial(yardstick, n, "default", **AS_A_BASIS) for n in BASIS_YARDSTICKS},
        **{
            f"{n}, basis": partial(
                with_known_solution, n, "regress_basis", emulator="basis", inverse=False
            )
            for n in BASIS_REAL
        },
    },
}
# The longest come first, so that the workers finish together.
ROWS = {name: row for group in GROUPS.values() for name, row in group.items()}
PUBLISHED = {*EXAMPLES, *YARDSTICKS, *(f"{n}, basis" for n in BASIS_YARDSTICKS if n != "cylinder")}


def is_worse(figure: str, measured: float, recorded: float, is_basis: bool = False) -> bool:
    """Written so that NaN counts as worse."""
    if figure in ("within_2_sigma", "interval_coverage"):
        low, high = HONEST_COVERAGE
        # Error bars that are far too wide cover everything.
        too_wide = measured > 0.9995 and recorded < high
        return too_wide or not measured >= min(recorded, low) - COVERAGE_SLACK
    if figure == "passed":
        return measured < recorded
    if figure == "work":
        return not measured <= recorded * WORK_GROWTH
    if figure in SMALL_ENOUGH:
        return not measured <= max(SMALL_ENOUGH[figure], 2 * recorded)
    if is_basis and figure == "error":
        return not measured <= recorded * BASIS_ERROR_GROWTH
    squared = figure.startswith("mnse")
    return not measured <= recorded * SQUARED_ERROR_GROWTH ** (1 if squared else 0.5)


def regressions(name: str, measured: Figures) -> list[str]:
    """What has become worse. Time counts only if `measured` has it."""
    recorded = json.loads(RECORDED.read_text())[name]
    return [
        f"{name}: {figure} is {measured[figure]:.3g}, and was {before:.3g}"
        for figure, before in recorded.items()
        if figure != "work" or figure in measured
        if is_worse(figure, measured[figure], before, name.endswith(", basis"))
    ]


@cache
def _seconds_of_a_fixed_job() -> float:
    """Matrix products, a sparse factorisation and plain Python, which are what a fit consists of."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(120, 120))
    laplacian, square, seconds = sparse.kronsum(line, line).tocsc(), torch.ones(256, 256), []
    for _ in range(9):
        start = time.process_time()
        splu(laplacian)
        for _ in range(100):
            square @ square
        sum(number % 7 for number in range(1_000_000))
        seconds.append(time.process_time() - start)
    return median(seconds)


def _run(name: str, seed: int) -> Figures:
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    start = time.process_time()
    figures = ROWS[name](**({"seed": seed} if seed else {}))
    if name in (f"{short}, basis" for short in AS_GOOD_AS_TRUTH):
        del figures["within_2_sigma"]
    seconds = figures.pop("seconds", time.process_time() - start)
    figures["work"] = seconds / _seconds_of_a_fixed_job()
    return {figure: float(f"{value:.4g}") for figure, value in figures.items()}


def _record(name: str, figures: Figures) -> None:
    rows = json.loads(RECORDED.read_text()) | {name: figures}
    lines = [f"  {json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items()]
    RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(GROUPS))
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 8))
    parser.add_argument("--seed", type=int, default=0, help="another seed shows the figures' noise")
    arguments = parser.parse_args()
    names = [name for given in arguments.names for name in GROUPS.get(given, [given])]
    if not published.IS_AT_HAND and (skipped := [n for n in names if n in PUBLISHED]):
        print(
            f"Skipping {'; '.join(skipped)}: RGNP_DATA is not set; see benchmarks/accuracy/published.py"
        )
        names = [name for name in names if name not in skipped]
    failures = []
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        results = pool.map(partial(_run, seed=arguments.seed), names)
        for name, figures in zip(names, results, strict=True):
            print(f"{name}: {json.dumps(figures)}", flush=True)
            if arguments.record:
                _record(name, figures)
            else:
                failures += regressions(name, figures)
    print("\n".join(failures) or f"{len(names)} rows, none worse than recorded")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
