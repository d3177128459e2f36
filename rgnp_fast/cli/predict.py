"""`rgnp predict` and `rgnp solve`"""

import itertools
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..api.results import Columns, PredictedColumns, SolvedColumns
from ..atomic import require_disk
from ..errors import InputError
from ..exporting import vtk
from ..exporting.fields import Result, Rows, print_csv, write_csv, write_npz
from ..forward.settings import ENGINES
from ..observations.files import read_cases
from ..observations.sources import Readings
from ..problem.problem import load_pde, problem_of
from . import options, tables

FORMATS = ".csv", ".npz", ".vtu", ".pvd", *options.PICTURES
_TIMES = 101  # for outputs that vary only in time, when no points are given; and for a part
_TABLE_OVERHEAD = 1.3  # the memory that a sweep needs, beside the data's own


def declare(command: ArgumentParser) -> None:
    options.declare_model(command)
    _declare_request(command)


def declare_solve(command: ArgumentParser) -> None:
    command.add_argument("problem", help="a problem file, or a built-in's name")
    command.add_argument(
        "--tolerance", type=float, default=1e-4, help="the relative error to reach"
    )
    command.add_argument("--engine", choices=ENGINES, default="auto", help="what factorises")
    _declare_request(command)


def _declare_request(command: ArgumentParser) -> None:
    where = command.add_mutually_exclusive_group()
    where.add_argument(
        "--grid", type=int, metavar="N", help="N points along each coordinate that is not set"
    )
    where.add_argument("--at", type=Path, metavar="FILE", help="a table of points")
    command.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help=".csv, .npz, .vtu, .pvd, .png, .pdf or .svg; without it, CSV is printed",
    )
    command.add_argument(
        "--outputs", metavar="A,B,...", help="these outputs or fields, in place of the fields"
    )
    tables.declare(command)


class OutputRequest:
    """A request for values on a grid, or at the points of a table."""

    def __init__(
        self,
        columns: Columns,
        fixed: dict[str, float],
        grid: int | None,
        table: Readings | None = None,
    ) -> None:
        self.columns = columns
        self.pde = columns.pde
        self.fixed = fixed
        self.grid = grid
        self.table = table
        self.free = [a for a in self.columns.axes if self.pde.domain.names[a] not in self.fixed]
        if self.grid is None and table is None:
            if (
                self.free
                and not self.pde.domain.node_axes
                and (self.free != [self.pde.time] or columns.outputs is None)
            ):
                varying = ", ".join(self.pde.domain.names[axis] for axis in self.free)
                raise InputError(f"the result varies with {varying}: give --grid N or --at FILE")
            self.grid = _TIMES
        if self.grid is not None and self.grid < 2:
            raise InputError(f"--grid must be at least 2, not {self.grid}")
        if self.grid and (missing := [n for n in self.pde.parameters if n not in self.fixed]):
            raise InputError(
                "give "
                + " ".join(
                    f"--set {n}={'FILE' if n in self.pde.functions else 'VALUE'}"
                    for n in self.pde.declared(missing)
                )
            )

    def result(self, overhead: float) -> Result:
        if self.grid:
            return self.columns.on_grid(self.grid, self.fixed, overhead)
        parameters, idle = list(self.pde.parameters), self.columns.idle
        cases = read_cases(self.table, self.pde, parameters, measurable=(), defaults=idle)
        return self.columns.at_cases(cases)

    def rows(self) -> Rows:
        if self.grid:
            return self.columns.in_pieces(self.grid, self.fixed)
        return Rows.of(self.result(1))

    def _rows_for(self, out: Path) -> Rows:
        rows = self.rows()
        require_disk(out, int(rows.inside.sum()) * self.columns.bytes_in_row)
        return rows

    def draw(self, out: Path) -> None:
        from ..plots import fields as plots

        title = self.pde.describe(self.fixed)
        slices = self.columns.slices(self.grid, self.fixed) if self.grid else [("", self.result(1))]
        surface = self.columns.on_surface(self.fixed) if self.grid else None
        plots.fields(out, slices, title, self.columns.verdict, surface)

    def write_vtk(self, out: Path) -> Path:
        grid, free, time = self.grid, self.free, self.pde.time
        is_series = grid and (
            len(free) == 4 or (self.pde.domain.node_axes and time in free and len(free) > 2)
        )
        if out.suffix.lower() == ".vtu" and not is_series:
            shown = [self.columns.axes.index(a) for a in free if len(free) < 4 or a != time]
            vtk.write_vtu(out, self._rows_for(out), shown[:3])
            return out
        if not grid or len(free) < 2:
            raise InputError(
                "a .pvd series needs --grid, and two or more coordinates that are not set"
            )
        axis = time if time is not None and time in free else free[-1]
        name, (low, high) = list(self.pde.domain.bounds.items())[axis]
        if not self.pde.domain.node_axes:
            require_disk(out, grid ** len(free) * self.columns.bytes_in_row)
        times = [low + (high - low) * i / (grid - 1) for i in range(grid)]
        frames = ((t, self.columns.in_pieces(grid, self.fixed | {name: t})) for t in times)
        return vtk.write_series(
            out, frames, [self.columns.axes.index(a) for a in free if a != axis]
        )

    def write(self, out: Path | None) -> None:
        if out is None:
            print_csv(self.rows(), sys.stdout)
            return
        suffix = out.suffix.lower()
        if suffix in options.PICTURES:
            self.draw(out)
        elif suffix in (".vtu", ".pvd"):
            out = self.write_vtk(out)
        else:
            (write_csv if suffix == ".csv" else write_npz)(out, self._rows_for(out))
        print(f"wrote {out}", file=sys.stderr)


class Sweep(OutputRequest):
    """The same request for several values of some parameters, which then get columns of their own."""

    def __init__(self, requests: list[OutputRequest], names: list[str]) -> None:
        first, self.requests, self.names = requests[0], requests, names
        super().__init__(first.columns, first.fixed, first.grid, first.table)

    def _results(self, overhead: float) -> list[Result]:
        return [request.result(2 * overhead * len(self.requests)) for request in self.requests]

    def result(self, overhead: float) -> Result:
        parts = self._results(overhead)
        for part, request in zip(parts, self.requests, strict=True):
            part.params = part.params | {
                n: np.full(len(part.x), request.fixed[n]) for n in self.names
            }
        arrays = [
            n
            for n in ("x", "mean", "stddev", "inside", "cases")
            if getattr(parts[0], n) is not None
        ]
        joined: dict[str, Any] = {
            n: np.concatenate([getattr(part, n) for part in parts]) for n in arrays
        }
        params = {n: np.concatenate([part.params[n] for part in parts]) for n in parts[0].params}
        return replace(parts[0], shape=None, params=params, **joined)

    def rows(self) -> Rows:
        return Rows.of(self.result(_TABLE_OVERHEAD))

    def draw(self, out: Path) -> None:
        from ..plots import answers as plots

        if len(self.names) > 1 or len(self.free) > 1 or self.table:
            raise InputError(
                "a picture can sweep one parameter, with at most one coordinate that is not set"
            )
        values = [request.fixed[self.names[0]] for request in self.requests]
        plots.sweep(out, self.names[0], values, self._results(_TABLE_OVERHEAD))

    def write_vtk(self, out: Path) -> Path:
        raise InputError("a sweep is written as .csv or .npz, or drawn")


def _write(arguments: Namespace, make: Callable[[list[str] | None], Columns]) -> None:
    if arguments.out is not None:
        options.check_output(arguments.out, FORMATS, arguments.at)
    names = arguments.outputs
    columns = make(None if names is None else options.names(names))
    texts, swept = options.swept(arguments.set, problem := problem_of(columns.pde))
    first, requests = options.fixed(texts, problem), []
    for values in itertools.product(*swept.values()):
        fixed = first | dict(zip(swept, values, strict=True))
        table = arguments.at and tables.readings(arguments.at, arguments, fixed)
        requests.append(OutputRequest(columns, fixed, arguments.grid, table))
    (Sweep(requests, list(swept)) if swept else requests[0]).write(arguments.out)


def run(arguments: Namespace) -> None:
    """Write the fields or outputs, and their deviations, for given parameters."""
    _write(arguments, lambda names: PredictedColumns(options.model(arguments), names))


def solve(arguments: Namespace) -> None:
    """Solve a problem by finite elements, with no network, and write it as predict does."""
    pde = load_pde(arguments.problem)
    if pde.widened_deltas:
        print(f"note: the solver takes {pde.widened_deltas}", file=sys.stderr)
    _write(
        arguments,
        lambda names: SolvedColumns(pde, names, arguments.tolerance, engine=arguments.engine),
    )
