"""Arguments and output that several commands share."""

import json
import math
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..api.model import Model, load
from ..errors import InputError, suggest
from ..problem.priors import constant
from ..problem.problem import Problem
from ..surrogate.verdict import UNCHECKED

PICTURES = (".png", ".pdf", ".svg")


def declare_model(command: ArgumentParser) -> None:
    command.add_argument("model", type=Path, metavar="DIR", help="a model folder")


def model(arguments: Namespace) -> Model:
    """To be used. A failed one warns by itself."""
    found = load(arguments.model)
    if found.audit.status == UNCHECKED:
        print(f"note: this model is unchecked: {found.audit.reason}", file=sys.stderr)
    return found


def declare_table(command: ArgumentParser) -> None:
    command.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix a parameter or a coordinate",
    )
    command.add_argument(
        "--columns", metavar="A,B,...", help="name the table's columns in order; _ skips one"
    )
    command.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark"
    )


def table_options(arguments: Namespace) -> dict[str, Any]:
    columns = arguments.columns and arguments.columns.replace(",", " ").split()
    return {"columns": columns, "decimal": arguments.decimal}


def assignments(texts: Sequence[str], names: Sequence[str], flag: str) -> dict[str, float]:
    values = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not '{text}'")
        if name not in names:
            raise InputError(f"{flag}: '{name}' cannot be set here.{suggest(name, names)}")
        if name in values:
            raise InputError(f"{flag}: {name} is given twice")
        values[name] = constant(value, f"{flag} {name}")
    return values


def fixed(arguments: Namespace, problem: Problem, unknown: bool = True) -> dict[str, float]:
    names = [*(problem.unknown if unknown else ()), *problem.known, *problem.domain]
    return assignments(arguments.set, names, "--set")


def _deviations(text: str, problem: Problem) -> Any:
    """One deviation, one per field in order, or FIELD=SD pairs. A field left out has no noise given."""
    parts = text.split(",")
    if "=" in text:
        given = assignments(parts, problem.fields, "--noise")
        return [given.get(name, math.nan) for name in problem.fields]
    if len(parts) not in (1, len(problem.fields)) or (
        len(parts) == 2 and "." not in text and parts[0] == "0"
    ):
        raise InputError(
            f"--noise takes one number such as 0.05, or FIELD=SD for each field, not '{text}'"
        )
    return [constant(part, "--noise") for part in parts] * (len(problem.fields) // len(parts))


def noise(text: str, problem: Problem, measured: Sequence[bool]) -> list[float]:
    values = _deviations(text, problem)
    for name, value, needed in zip(problem.fields, values, measured, strict=True):
        if needed and math.isnan(value):
            raise InputError(f"--noise has no value for {name}, which the table measures")
    return [1.0 if math.isnan(value) else value for value in values]


def check_output(path: Path, suffixes: Sequence[str], source: Path | None = None) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in one of {', '.join(suffixes)}")
    if source is not None and path.exists() and source.exists() and path.samefile(source):
        raise InputError(f"{path} is also the input; choose another name")


def print_json(value: Any) -> None:
    # JSON has no NaN.
    print(json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=2))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        cells = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
        print("  ".join([first.ljust(widths[0]), *cells]).rstrip())
