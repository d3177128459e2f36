"""The net of accuracy checks: trains each problem's network at its defaults, and fails if a figure has become
clearly worse than the one in `regress.json`.

    python -m benchmarks.regress [NAME ...] [--record] [--jobs N]

`--record` stores the new figures instead. Rows against other people's solutions need RGNP_DATA (see
published.py), and are skipped without it.
"""

import argparse
import contextlib
import io
import json
import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import torch

from benchmarks.accuracy import closed_forms, gallery, published, verdicts, yardsticks
from benchmarks.records import RUNS
from rgnp_fast import fit
from rgnp_fast.cli import main as rgnp

RECORDED = Path(__file__).with_suffix(".json")
Figures = dict[str, float]

# Another seed or processor moves a squared error by up to a factor of about three.
SQUARED_ERROR_GROWTH = 4.0
HONEST_COVERAGE = 0.90, 0.995  # of two deviations
COVERAGE_SLACK = 0.04
# A posterior this close to the exact one passes, whatever was recorded.
EXACT_ENOUGH = {"posterior_shift": 0.25, "posterior_width": 0.15}


def built_in(name: str, cases: int) -> Figures:
    folder = RUNS / f"regress-{name}"
    fit(name, folder, overwrite=True, teach="never", progress=False)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        rgnp(["evaluate", str(folder), "--json", f"--cases={cases}"])
    report = json.loads(printed.getvalue())
    scores = report["fields"] | {key: report[key] for key in ("z_one_pass", "z_refined")}
    errors = {f"mnse {name}": score["mnse"] for name, score in scores.items()}
    return errors | {"within_2_sigma": report["within_2_sigma"]}


def example(name: str) -> Figures:
    figures = gallery.measure(name)
    coverage = {"interval_coverage": figures["coverage"]} if "coverage" in figures else {}
    return {"error": max(figures["error"])} | coverage


def yardstick(name: str) -> Figures:
    return {"error": max(yardsticks.trained(name, "physics")["published"].values())}


def real(name: str) -> Figures:
    figures = verdicts.measure(name, "regress", emulator="network")
    error = max(value for key, value in figures.items() if key.startswith("error"))
    return {
        "error": error,
        "within_2_sigma": figures["within_2_sigma"],
        "passed": figures["status"] == "passed",
    }


REAL = ("darcy", "cantilever", "patch", "korendijk", "layers")
EXAMPLES, YARDSTICKS = ("shock", "uniform_lid"), ("allen_cahn", "plate", "steady_cavity")
PUBLISHED = EXAMPLES + YARDSTICKS
CLOSED_FORMS = (
    *("heat", "wall", "ring", "string", "two_kinds", "clamped_beam", "dispersion"),
    *("insulated_rod", "shifted_si", "radiation", "potential_flow"),
)
SHORT = ("wall", "ring")  # the tests run these, at a tenth of the steps
# The longest come first, so that the workers finish together.
ROWS: dict[str, Callable[[], Figures]] = {
    **{name: partial(real, name) for name in REAL},
    "burgers": partial(built_in, "burgers", 300),
    "cavity": partial(built_in, "cavity", 12),
    "poisson": partial(built_in, "poisson", 1000),
    **{name: partial(example, name) for name in EXAMPLES},
    **{name: partial(yardstick, name) for name in YARDSTICKS},
    **{name: partial(closed_forms.measure, name, emulator="network") for name in CLOSED_FORMS},
    **{f"{name}, short": partial(closed_forms.measure, name, steps=600) for name in SHORT},
}


def is_worse(figure: str, found: float, recorded: float) -> bool:
    """Written so that NaN counts as worse."""
    if figure in ("within_2_sigma", "interval_coverage"):
        low, high = HONEST_COVERAGE
        # Error bars that are far too wide cover everything.
        too_wide = found > 0.9995 and recorded < high
        return too_wide or not found >= min(recorded, low) - COVERAGE_SLACK
    if figure == "passed":
        return found < recorded
    if figure in EXACT_ENOUGH:
        return not found <= max(EXACT_ENOUGH[figure], 2 * recorded)
    squared = figure.startswith("mnse")
    return not found <= recorded * SQUARED_ERROR_GROWTH ** (1 if squared else 0.5)


def regressions(name: str, found: Figures) -> list[str]:
    recorded = json.loads(RECORDED.read_text())[name]
    return [
        f"{name}: {figure} is {found[figure]:.3g}, and was {before:.3g}"
        for figure, before in recorded.items()
        if is_worse(figure, found[figure], before)
    ]


def _run(name: str) -> Figures:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    return {figure: float(f"{value:.4g}") for figure, value in ROWS[name]().items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ROWS))
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 8))
    arguments = parser.parse_args()
    names, failures = arguments.names, []
    if not published.IS_AT_HAND and (skipped := [n for n in names if n in PUBLISHED]):
        print(
            f"Skipping {', '.join(skipped)}: RGNP_DATA is not set; see benchmarks/accuracy/published.py"
        )
        names = [name for name in names if name not in skipped]
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        for name, found in zip(names, pool.map(_run, names), strict=True):
            print(f"{name}: {found}", flush=True)
            if arguments.record:
                rows = json.loads(RECORDED.read_text()) if RECORDED.exists() else {}
                lines = [
                    f"  {json.dumps(n)}: {json.dumps(r)}" for n, r in (rows | {name: found}).items()
                ]
                RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
            else:
                failures += regressions(name, found)
    print("\n".join(failures) or f"{len(names)} rows, none worse than recorded")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
