"""`rgnp predict`"""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..api.model import load
from ..api.results import at_cases, on_grid, slices
from ..errors import InputError
from ..io import export
from ..observations.files import read_cases
from ..problem.problem import pde_of
from . import options


def declare(command: ArgumentParser) -> None:
    options.declare_model(command)
    where = command.add_mutually_exclusive_group(required=True)
    where.add_argument(
        "--grid", type=int, metavar="N", help="N points along each coordinate that is not set"
    )
    where.add_argument("--at", type=Path, metavar="FILE", help="a table of points")
    command.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=".csv, .npz, .vtu, .pvd, .png, .pdf or .svg",
    )
    options.declare_table(command)


def run(arguments: Namespace) -> None:
    """Write the fields and their deviations for given parameters."""
    out, suffix, grid = arguments.out, arguments.out.suffix.lower(), arguments.grid
    options.check_output(out, (".csv", ".npz", ".vtu", ".pvd", *options.PICTURES), arguments.at)
    model = load(arguments.model)
    problem, fixed = model.problem, options.fixed(arguments, model.problem)
    names, time = [*problem.unknown, *problem.known], pde_of(problem).time
    free = [axis for axis, name in enumerate(problem.domain) if name not in fixed]
    if grid is not None and grid < 2:
        raise InputError(f"--grid must be at least 2, not {grid}")
    if grid and (missing := [name for name in names if name not in fixed]):
        raise InputError("give " + " ".join(f"--set {name}=VALUE" for name in missing))

    def result(size: float) -> export.Result:
        if grid:
            return on_grid(model, grid, fixed, size)
        table = options.table_options(arguments)
        return at_cases(
            model,
            read_cases(arguments.at, pde_of(problem), names, fixed, with_readings=False, **table),
        )

    if suffix in options.PICTURES:
        from ..io import plots

        title = ", ".join(f"{name} = {value:g}" for name, value in fixed.items())
        plots.fields(out, slices(model, grid, fixed) if grid else [("", result(1))], title)
    elif suffix == ".pvd" or (suffix == ".vtu" and grid and len(free) == 4):
        if not grid or len(free) < 2:
            raise InputError(
                "a .pvd series needs --grid, and two or more coordinates that are not set"
            )
        axis = time if time in free else free[-1]
        name, (low, high) = list(problem.domain.items())[axis]
        times = [low + (high - low) * i / (grid - 1) for i in range(grid)]
        frames = ((t, on_grid(model, grid, fixed | {name: t}, 6)) for t in times)
        out = export.write_series(out, frames, [a for a in free if a != axis])
    elif suffix == ".vtu":
        export.write_vtu(out, result(6), [a for a in free if len(free) < 4 or a != time][:3])
    else:
        (export.write_csv if suffix == ".csv" else export.write_npz)(out, result(1.3))
    print(f"wrote {out}", file=sys.stderr)
