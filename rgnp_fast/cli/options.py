"""Arguments and output that several commands share."""

import json
import math
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..api.model import Model, load
from ..errors import InputError, suggest, warn
from ..forward.verdict import UNCHECKED
from ..observations.arrays import with_terms
from ..problem.priors import constant
from ..problem.problem import Problem, pde_of
from ..tables.numbers import is_number

PICTURES = (".png", ".pdf", ".svg")
MOST_SWEPT = 10_000


def declare_model(command: ArgumentParser) -> None:
    command.add_argument("model", type=Path, metavar="DIR", help="a model folder")


def model(arguments: Namespace) -> Model:
    """Opens a command's model, and notes if it is unchecked. A failed one warns by itself."""
    loaded = load(arguments.model)
    if loaded.audit.status == UNCHECKED:
        print(f"note: this model is unchecked: {loaded.audit.reason}", file=sys.stderr)
    return loaded


def fixed(texts: Sequence[str], problem: Problem, unknown: bool = True) -> dict[str, float]:
    """The values that `--set` gives. A function is given by a table or a constant."""
    pde, values = pde_of(problem), dict[str, Any]()
    names = [*pde.declared(pde.parameters if unknown else pde.known), *problem.domain]
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not '{text}'")
        if name not in names:
            raise InputError(f"--set: '{name}' cannot be set here.{suggest(name, names)}")
        if name in values:
            raise InputError(f"--set: {name} is given twice")
        is_table = name in pde.functions and not is_number(value)
        values[name] = Path(value) if is_table else constant(value, f"--set {name}")
    return {name: float(value) for name, value in with_terms(pde, values).items()}


def sweep(text: str, flag: str) -> list[float]:
    """The numbers in a list such as 1,2,5; or in 1:5:9, which is nine from 1 to 5."""
    if ":" not in text:
        return [constant(part, flag) for part in re.split(r",(?![^(]*\))", text)]
    *ends, count = (constant(part, flag) for part in text.split(":"))
    if len(ends) != 2 or not count.is_integer() or not 2 <= count <= MOST_SWEPT:
        raise InputError(
            f"{flag}: write FROM:TO:COUNT, with a count from 2 to {MOST_SWEPT:,}; not '{text}'"
        )
    return np.linspace(ends[0], ends[1], int(count)).tolist()


def swept(texts: Sequence[str], problem: Problem) -> tuple[list[str], dict[str, list[float]]]:
    """The texts of `--set` with only the first value of any sweep; and the values of each."""
    firsts, sweeps, pde = list[str](), {}, pde_of(problem)
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if name in pde.parameters and len(values := sweep(value, f"--set {name}")) > 1:
            if re.fullmatch(r"-?0,\d+", value):
                warn(f"--set {text} sweeps over two values; for one, write a decimal point")
            sweeps[name], text = values, f"{name}={values[0]!r}"
        firsts.append(text)
    if math.prod(map(len, sweeps.values())) > MOST_SWEPT:
        raise InputError(f"--set: that sweeps over more cases than the limit of {MOST_SWEPT:,}")
    return firsts, sweeps


def check_output(path: Path, suffixes: Sequence[str], source: Path | None = None) -> None:
    """Refuses, before any work, a file that has the wrong suffix or is also the input."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in one of {', '.join(suffixes)}")
    if source is not None and path.exists() and source.exists() and path.samefile(source):
        raise InputError(f"{path} is also the input; choose another name")


def print_json(value: Any) -> None:
    # JSON has no NaN.
    print(json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=2))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Prints aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        cells = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
        print("  ".join([first.ljust(widths[0]), *cells]).rstrip())


def names(text: str) -> list[str]:
    """The names in a list such as `T,stress[0,1]`."""
    return re.findall(r"[^,\s[]+(?:\[[^]]*\])?", text)
