"""`rgnp audit`"""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..api.model import Model, load, trained_of
from ..api.results import PredictedColumns, SolvedColumns
from ..errors import InputError, RgnpWarning
from ..fitting.audit.auditor import audit_again
from ..forward.verdict import Audit, percent
from ..problem.pde import PDE
from ..problem.problem import pde_of
from . import options

_GRID = 101
_PLOT_ACCURACY = 0.2, 1e-5, 0.03  # of the solver: this share of the model's error, within these


def declare(command: ArgumentParser) -> None:
    options.declare_model(command)
    command.add_argument("--cases", type=int, metavar="N", help="draws to solve")
    command.add_argument("--tolerance", type=float, help="the pass mark; by default, the model's")
    command.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the model and the solver in the worst case"
    )
    command.add_argument("--json", action="store_true", help="print JSON")


def _plot(path: Path, model: Model) -> None:
    from ..plots import fields as plots

    if (worst := model.audit.worst) is None:
        raise InputError(f"there is nothing to draw: {model.audit.reason}")
    names, (share, low, high) = [*model.problem.fields, *model.problem.outputs], _PLOT_ACCURACY
    predicted, mark = PredictedColumns(model, names), model.settings["tolerance"]
    tolerance = min(
        max(share * worst.error, share * mark * (len(model.problem.domain) > 1), low), high
    )
    solved = SolvedColumns(predicted.pde, names, tolerance, predicted.unstretched)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RgnpWarning)  # the verdict has just been given
        (plane, ours), (_, theirs) = (
            c.slices(_GRID, worst.parameters)[0] for c in (predicted, solved)
        )
    title = f"The worst case, {percent(worst.error)} off: {predicted.pde.describe(worst.parameters)}{plane}"
    plots.audit(path, ours, theirs, title.rstrip(": "))
    print(f"wrote {path}", file=sys.stderr)


def _print(pde: PDE, audit: Audit) -> None:
    if audit.errors or len(set(audit.verdicts.values())) > 1:
        errors = {name: percent(error) for name, error in audit.errors.items()}
        names = [*pde.fields, *pde.outputs, *pde.infinite]
        rows = [[name, errors.get(name, ""), audit.verdicts[name]] for name in names]
        options.print_table([["", "relative error", "verdict"], *rows])
    if audit.worst and (values := pde.describe(audit.worst.parameters)):
        print(f"worst case: {values}")
    print(f"audit {audit}")


def run(arguments: Namespace) -> None:
    """Judge a model against a classical solver, and store the verdict."""
    if arguments.plot:
        options.check_output(arguments.plot, options.PICTURES)
    model = load(arguments.model)
    given = {"audit": arguments.cases, "tolerance": arguments.tolerance}
    audit_again(trained_of(model), {k: v for k, v in given.items() if v is not None}, True)
    audit = model.audit
    if arguments.json:
        options.print_json(audit.stored())
    else:
        _print(pde_of(model.problem), audit)
    model.save(arguments.model)
    if arguments.plot:
        _plot(arguments.plot, model)
