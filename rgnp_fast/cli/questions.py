"""The arguments that the analyses share: a model or a problem, the parameters, and the points."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..answers.inputs import Inputs
from ..api.fit import fit
from ..api.model import Model, load, surrogate_of
from ..api.results import PredictedColumns
from ..errors import InputError, suggest
from ..exporting.fields import Result
from ..observations import arrays
from ..observations.files import read_cases
from ..observations.sources import Readings
from ..problem.pde import PDE
from ..problem.priors import constant
from ..problem.problem import load_pde, problem_of
from ..tables.numbers import is_number
from . import options

_TARGET = 0.005  # of a model that is fitted just for one answer
_ON_CURVE, _ON_MAP, _ON_PART = 41, 25, 71  # points along each side, when none are given


def declare(command: ArgumentParser) -> None:
    command.add_argument(
        "model", metavar="MODEL", help="a model folder; or a problem file, which is fitted first"
    )
    command.add_argument("--outputs", metavar="A,B,...", help="these outputs or fields")


def declare_analysis(command: ArgumentParser) -> None:
    declare(command)
    add = command.add_argument
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a number, or for a parameter a prior such as 'normal(10, 1)' or '[5, 8]'",
    )
    add(
        "--draws",
        type=Path,
        metavar="FILE",
        help="a table of joint draws, as `infer --draws` writes",
    )
    add("--seed", type=int, default=0, help="of the sampling")
    add("--json", action="store_true", help="print JSON")
    add("--plot", type=Path, metavar="FILE", help="draw the answer: .png, .pdf or .svg")


def declare_points(command: ArgumentParser, what: str = "points") -> None:
    where = command.add_mutually_exclusive_group()
    where.add_argument(
        "--grid", type=int, metavar="N", help=f"N {what} along each coordinate that is not set"
    )
    where.add_argument("--at", type=Path, metavar="FILE", help=f"a table of {what}")


def pairs(texts: list[str], flag: str) -> dict[str, str]:
    """What a repeated flag of NAME=VALUE gives."""
    values: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not '{text}'")
        if name in values:
            raise InputError(f"{flag}: {name} is given twice")
        values[name] = value
    return values


class Question(NamedTuple):
    """A command's model, with the arguments that were checked before it was fitted."""

    model: Model
    names: list[str] | None
    parameters: list[Any]
    coordinates: dict[str, float]  # those that are set

    @property
    def pde(self) -> PDE:
        return surrogate_of(self.model).pde

    def medians(self) -> dict[str, float]:
        medians = Inputs(self.pde, self.parameters).medians().tolist()
        return dict(zip(self.pde.parameters, medians, strict=True))


def question(arguments: Namespace) -> Question:
    if plot := getattr(arguments, "plot", None):
        options.check_output(plot, options.PICTURES)
    model = load(arguments.model) if Path(arguments.model).is_dir() else None
    pde = surrogate_of(model).pde if model else load_pde(arguments.model)
    names = (
        None if arguments.outputs is None else arrays.columns(pde, options.names(arguments.outputs))
    )
    given = pairs(getattr(arguments, "set", []), "--set")
    choices = [*pde.declared(pde.parameters), *pde.domain.names]
    for name in (name for name in given if name not in choices):
        raise InputError(f"--set: '{name}' cannot be set here.{suggest(name, choices)}")
    coordinates = {n: constant(given.pop(n), f"--set {n}") for n in pde.domain.names if n in given}
    values = {
        n: (float(v) if is_number(v) else Path(v)) if n in pde.functions else v
        for n, v in given.items()
    }
    parameters = [*([draws] if (draws := getattr(arguments, "draws", None)) else []), values]
    Inputs(pde, parameters)
    if model is None:
        print(f"fitting a model of {pde.name}; to keep one, use `rgnp train`", file=sys.stderr)
        model = fit(problem_of(pde), **{"target": _TARGET, **pde.keys["train"], "inverse": False})
    return Question(model, names, parameters, coordinates)


class Points(NamedTuple):
    """Where an analysis is made."""

    layout: Result  # the model's values at the parameters' medians, as it would be drawn
    x: np.ndarray  # [N, D]: the rows of that which are in the domain
    note: str = ""  # names the plane, if it is one of several

    def spread_out(self, values: torch.Tensor) -> np.ndarray:
        """Values [N, ...] at all of the layout's rows."""
        full = np.full((len(self.layout.x), *values.shape[1:]), np.nan)
        full[self.layout.inside] = values.numpy()
        return full


def points(asked: Question, arguments: Namespace, names: list[str]) -> Points:
    """A table's; or a grid, which in a solid is a section unless --grid asks for it all."""
    columns, note = PredictedColumns(asked.model, names), ""
    pde, fixed = asked.pde, asked.medians() | asked.coordinates
    if arguments.grid is not None and arguments.grid < 2:
        raise InputError(f"--grid must be at least 2, not {arguments.grid}")
    if arguments.at:
        table = Readings(arguments.at, fixed=asked.coordinates)
        cases = read_cases(table, pde, [], measurable=(), defaults=columns.idle)
        layout = columns.at_cases([case._replace(params=fixed) for case in cases])
    elif arguments.grid and not arguments.plot:
        layout = columns.on_grid(arguments.grid, fixed)
    else:
        free = [axis for axis in columns.axes if pde.domain.names[axis] not in fixed]
        on_map = _ON_PART if pde.domain.node_axes else _ON_MAP
        note, layout = columns.slices(
            arguments.grid or (on_map if len(free) > 1 else _ON_CURVE), fixed
        )[-1]
    x = np.tile(pde.domain.box().low.numpy(), (len(layout.x), 1))
    x[:, columns.axes] = layout.x if layout.drawn_at is None else layout.drawn_at
    if not layout.inside.any():
        raise InputError("none of these points is in the domain")
    return Points(layout, x[layout.inside], note)
