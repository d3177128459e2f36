"""`rgnp evaluate` and `rgnp calibrate`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..api.evaluation import metrics
from ..api.model import Model, load, solved_cases, surrogate_of
from ..errors import InputError
from ..observations.data import Data
from ..observations.files import read_data
from ..problem.problem import pde_of
from ..progress import progress_bar
from . import options, tables

_REFINED = 100  # cases at most


def _declare(command: ArgumentParser, required: bool) -> None:
    options.declare_model(command)
    command.add_argument(
        "--against", type=Path, required=required, metavar="FILE", help="a table of solved cases"
    )
    tables.declare(command)


def declare_calibrate(command: ArgumentParser) -> None:
    _declare(command, True)


def declare_evaluate(command: ArgumentParser) -> None:
    _declare(command, False)
    command.add_argument(
        "--cases", type=int, metavar="N", help="draws to solve, for a built-in problem"
    )
    command.add_argument("--seed", type=int, default=2023, help="of the draws")
    command.add_argument("--json", action="store_true", help="print JSON")


def _table(arguments: Namespace, model: Model) -> Data:
    table = tables.readings(
        arguments.against, arguments, options.fixed(arguments.set, model.problem)
    )
    return read_data(table, pde_of(model.problem), model.problem.fields)


def _against_solver(arguments: Namespace, model: Model, solver: Any) -> dict[str, Any]:
    count = solver.CASES if arguments.cases is None else arguments.cases
    if not 0 < count <= 100_000:
        raise InputError(f"--cases must be from 1 to 100,000, not {count}")
    with progress_bar("solving", count) as bar:
        cases = metrics.reference_cases(
            pde_of(model.problem), solver, count, arguments.seed, lambda done: bar(done, "")
        )
    report = {"cases": count, **metrics.field_scores(model, cases), "readings": solver.READINGS}
    if surrogate_of(model).gicnet is not None:
        report["z_one_pass"] = metrics.parameter_scores(model, cases, solver.READINGS, False)
    report["z_refined"] = metrics.parameter_scores(
        model, cases.select(slice(_REFINED)), solver.READINGS, True
    )
    return report | {"paper": solver.PAPER, "note": solver.NOTE}


def _print(report: dict[str, Any]) -> None:
    scores = dict(report.get("fields", {}))
    scores |= {
        title: report[key]
        for key, title in (("z_one_pass", "z, one pass"), ("z_refined", "z, refined"))
        if key in report
    }
    if scores:
        print(
            f"Over {report['cases']:,} case(s)"
            + (f"; z from {report['readings']} clean readings" if "readings" in report else "")
        )
        paper = report.get("paper", {})
        rows = [["", "MNSE", "spread", "within 2 sd", "paper's MNSE"]]
        for name, s in scores.items():
            theirs = f"{paper[name]:.2e}" if name in paper else ""
            figures = f"{s['mnse']:.2e}", f"{s['spread']:.1e}", f"{s['within_2_sigma']:.1%}"
            rows.append([name, *figures, theirs])
        options.print_table([row if paper else row[:-1] for row in rows])
        print(report.get("note", ""))
    else:
        print("--against FILE compares with your own solved cases.")
    if not report["residuals"]:
        return
    print("Scaled residuals on fresh points (about 1 before training)")
    rows = [[r["text"][:70], f"{r['rms']:.1e}", f"{r['largest']:.1e}"] for r in report["residuals"]]
    options.print_table([["", "rms", "largest"], *rows])


def evaluate(arguments: Namespace) -> None:
    """Measure a model's errors against a solver or a table, and its residual."""
    model, report = load(arguments.model), {}
    if arguments.against is not None:
        cases = solved_cases(model, _table(arguments, model))
        report = {"cases": len(cases.x), **metrics.field_scores(model, cases)}
    else:
        tables.refuse_layout(arguments, "--against")
        if solver := metrics.solver_for(pde_of(model.problem)):
            report = _against_solver(arguments, model, solver)
    has_scales = pde_of(model.problem).domain.has_distances
    report["residuals"] = metrics.residuals(model, arguments.seed) if has_scales else []
    if arguments.json:
        options.print_json(report | {"audit": model.audit.stored()})
    else:
        _print(report)
        print(f"audit {model.audit}")


def calibrate(arguments: Namespace) -> None:
    """Fit a model's error bars to a few solved cases, and store the result."""
    model = load(arguments.model)
    data = _table(arguments, model)
    before = metrics.field_scores(model, solved_cases(model, data))["fields"]
    factors = model.calibrate(data)
    after = metrics.field_scores(model, solved_cases(model, data))["fields"]
    model.save(arguments.model)
    rows = [
        [
            name,
            f"{factor:.3g}",
            *(f"{scores[name]['within_2_sigma']:.1%}" for scores in (before, after)),
        ]
        for name, factor in factors.items()
    ]
    options.print_table([["field", "deviation times", "within 2 sd before", "after"], *rows])
