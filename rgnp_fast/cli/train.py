"""`rgnp train`"""

import os
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path

from ..api.fit import fit
from ..api.model import surrogate_of
from ..basis.basis import Basis
from ..errors import InputError
from ..forward.settings import FIELDS
from ..observations.files import read_data
from ..problem.problem import BUILT_IN, Problem, pde_of
from . import options, tables


def _number_or_word(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def declare(command: ArgumentParser) -> None:
    command.add_argument("problem", help=f"a problem file, or one of {', '.join(BUILT_IN)}")
    command.add_argument("--out", type=Path, required=True, metavar="DIR", help="the model folder")
    command.add_argument("--resume", action="store_true", help="go on from the model in DIR")
    command.add_argument("--overwrite", action="store_true", help="replace the model in DIR")
    command.add_argument("--data", type=Path, metavar="FILE", help="a table of measured cases")
    command.add_argument("--noise", metavar="SD", help="their standard deviation, or FIELD=SD,...")
    tables.declare(command)
    group = command.add_argument_group("settings, which override the problem's [train] table")
    for name, field in FIELDS.items():
        flag = f"--{name.replace('_', '-')}"
        words = [a for a in field.metadata["allowed"] if isinstance(a, str)]
        text = field.metadata["help"] + f" ({', '.join(words)})" * bool(words)
        if isinstance(field.default, bool):
            group.add_argument(flag, action=BooleanOptionalAction, default=SUPPRESS, help=text)
        else:
            group.add_argument(flag, type=_number_or_word, default=SUPPRESS, help=text, metavar="X")


def run(arguments: Namespace) -> None:
    """Train a model for a problem."""
    problem, data, noise = Problem.load(arguments.problem), None, None
    if (arguments.data is None) != (arguments.noise is None):
        raise InputError("--data and --noise must be given together")
    if arguments.data is None:
        tables.refuse_layout(arguments, "--data")
    else:
        table = tables.readings(arguments.data, arguments, options.fixed(arguments.set, problem))
        data = read_data(table, pde_of(problem))
        noise = tables.noise(arguments.noise, data.outputs or (), data.readings)
    settings = {name: value for name, value in vars(arguments).items() if name in FIELDS}
    folder = {"resume": arguments.resume, "overwrite": arguments.overwrite}
    model = fit(problem, arguments.out, data, noise, **folder, **settings)
    if os.environ.get("RANK", "0") == "0":
        from ..plots import fields as plots

        last, is_basis = model.history[-1], isinstance(basis := surrogate_of(model), Basis)
        measure = "estimated error" if is_basis else "scaled residual"
        plots.training(arguments.out / "training.png", model.history, measure)
        made = (
            f"a basis of {basis.cases:,} solved case(s)" if is_basis else f"{last['step']:,} steps"
        )
        print(
            f"{arguments.out}: {made} in {last['seconds']:.0f} s, {measure} {last['residual']:.1e}"
        )
        print(f"audit {model.audit}")
