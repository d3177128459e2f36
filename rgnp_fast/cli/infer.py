"""`rgnp infer`"""

import math
import re
import sys
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from ..api.model import Model
from ..errors import warn
from ..inversion.belief import Belief
from ..io.export import Result
from ..observations.files import Case, read_cases
from ..problem.problem import pde_of
from ..progress import progress_bar
from . import options


def declare(command: ArgumentParser) -> None:
    options.declare_model(command)
    command.add_argument("readings", type=Path, help="a table with a row per point")
    command.add_argument(
        "--noise",
        required=True,
        metavar="SD",
        help="the sensors' standard deviation, or FIELD=SD,...",
    )
    command.add_argument("--no-refine", action="store_true", help="give GICNet's single pass")
    command.add_argument("--seed", type=int, default=0, help="of the refinement")
    command.add_argument("--plot", type=Path, metavar="FILE", help="draw the posterior and the fit")
    command.add_argument("--json", action="store_true", help="print JSON")
    options.declare_table(command)


def _summary(belief: Belief) -> dict[str, dict[str, float]]:
    columns = belief.mean, belief.stddev, belief.samples.median(0).values, *belief.interval()
    keys = "mean", "stddev", "median", "low", "high"
    return {
        name: {key: column[0, i].item() for key, column in zip(keys, columns, strict=True)}
        for i, name in enumerate(belief.names)
    }


def _row(name: str, entry: dict[str, float]) -> list[str]:
    """As many digits as the deviation supports."""
    digits = 2 + math.ceil(math.log10(max(1, abs(entry["mean"]) / max(entry["stddev"], 1e-300))))
    mean, low, high = (f"{entry[key]:.{min(digits, 15)}g}" for key in ("mean", "low", "high"))
    return [name, mean, f"{entry['stddev']:.2g}", f"{low} to {high}"]


def _plot(path: Path, model: Model, case: Case, belief: Belief, noise: list[float]) -> None:
    from ..io import plots

    used = np.flatnonzero(~np.isnan(case.readings).all(1))
    used = used[:: 1 + len(used) // 5000]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `infer` has given them
        field = model.predict(case.x[used], belief.samples[:200, 0], case.params)
    stddev = (
        (field.mean.var(0) + field.stddev.square().mean(0)).sqrt() if len(used) else field.mean[0]
    )
    problem = model.problem
    fit = Result(
        list(problem.domain),
        problem.fields,
        case.x[used],
        field.mean.mean(0).numpy(),
        stddev.numpy(),
        used >= 0,
    )
    plots.posterior(
        path, belief.names, belief.samples[:, 0].numpy(), fit, case.readings[used], np.array(noise)
    )
    print(f"wrote {path}", file=sys.stderr)


def run(arguments: Namespace) -> None:
    """Find the unknown parameters behind a table of readings."""
    if arguments.plot:
        options.check_output(arguments.plot, options.PICTURES)
    model = options.model(arguments)
    problem, fixed = model.problem, options.fixed(arguments, model.problem, unknown=False)
    cases = read_cases(
        arguments.readings,
        pde_of(problem),
        list(problem.known),
        fixed,
        **options.table_options(arguments),
    )
    measured = ~np.isnan(np.concatenate([case.readings for case in cases])).all(0)
    noise, results = options.noise(arguments.noise, problem, list(measured)), {}
    with progress_bar("inferring", len(cases), len(cases) > 5) as bar:
        for i, case in enumerate(cases, 1):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                belief = model.infer(
                    case.x,
                    case.readings,
                    case.params,
                    noise=noise,
                    refine=not arguments.no_refine,
                    seed=arguments.seed,
                )
            for warning in caught:
                warn(f"case {case.label}: " * (len(cases) > 1) + str(warning.message))
            results[case.label] = _summary(belief)
            if arguments.plot:
                tag = "-{}-{}".format(i, re.sub(r"\W", "_", str(case.label))[:40]) * (
                    len(cases) > 1
                )
                _plot(
                    arguments.plot.with_stem(arguments.plot.stem + tag), model, case, belief, noise
                )
            bar(i, "")
    if arguments.json:
        options.print_json(results if len(cases) > 1 else results[cases[0].label])
        return
    rows = [["case", "parameter", "mean", "deviation", "95% interval"]]
    rows += [
        [str(label), *_row(*item)] for label, summary in results.items() for item in summary.items()
    ]
    options.print_table([row[len(cases) == 1 :] for row in rows])
