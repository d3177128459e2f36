"""`rgnp propagate`, `sensitivity`, `optimize`, `sensors` and `export`"""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..answers.goals import single_numbers
from ..answers.propagation import exceeds_with_interval
from ..api.illustrations import default_candidates, design_curves
from ..errors import InputError
from ..exporting.export import FORMATS
from ..observations.files import read_cases
from ..observations.sources import Readings
from ..problem.priors import constant
from . import options, questions, tables
from .questions import Points, Question

_MOST_ROWS = 40  # points that a table lists


def _columns(asked: Question) -> list[str]:
    """By default, the outputs that are single numbers; or if there are none, the fields."""
    return asked.names or single_numbers(asked.pde) or list(asked.pde.fields)


def _labels(at: Points, names: list[str]) -> Iterator[tuple[int, int, str]]:
    """The points and columns that a table lists, each with its name."""
    layout, step = at.layout, -(-len(at.x) // _MOST_ROWS)
    if step > 1:
        print(
            f"note: one in {step} of the {len(at.x):,} points is listed; --json has them all",
            file=sys.stderr,
        )
    places = layout.x[layout.inside]
    for f, name in enumerate(names):
        along = layout.varies[f] if layout.varies else ()
        for point in range(0, len(places) if along else 1, step):
            place = ", ".join(
                f"{layout.coordinates[axis]}={places[point, axis]:.4g}" for axis in along
            )
            yield point, f, name + f"({place})" * bool(place)


def _print_json(asked: Question, at: Points | None, results: Mapping[str, Any]) -> None:
    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return list(map(plain, value))
        return value.tolist() if isinstance(value, Tensor) else value

    where = {}
    if at is not None:
        where = {"coordinates": at.layout.coordinates, "x": at.layout.x[at.layout.inside].tolist()}
    options.print_json(
        {"verdict": asked.model.audit.status, **where, **{k: plain(v) for k, v in results.items()}}
    )


def _with_error(numbers: Iterable[Tensor], digits: int = 5) -> str:
    """From a value and the two ends of its interval."""
    value, low, high = numbers
    return f"{value:.{digits}g} +- {max(high - value, value - low):.2g}"


def declare_propagate(command: ArgumentParser) -> None:
    questions.declare_analysis(command)
    questions.declare_points(command)
    command.add_argument("--quantiles", default="0.05,0.95", metavar="Q,...", help="to report")
    command.add_argument(
        "--exceeds",
        metavar="LIMIT",
        help="report the probability of being above a number, or a prior",
    )


def propagate(arguments: Namespace) -> None:
    """Give the spread of outputs or fields over the parameters, and the risk of passing a limit."""
    levels = [constant(text, "--quantiles") for text in tables.listed(arguments.quantiles)]
    names = _columns(asked := questions.question(arguments))
    at = questions.points(asked, arguments, names)
    spread = asked.model.propagate(at.x, names, asked.parameters, arguments.seed)
    figures = {
        "mean": (spread.mean, *spread.mean_interval),
        "stddev": (spread.stddev, *spread.stddev_interval),
    }
    figures |= {
        f"{level * 100:g}%": (spread.quantile(level), *spread.quantile_interval(level))
        for level in levels
    }
    if arguments.exceeds is not None:
        figures["exceeds"] = tuple(exceeds_with_interval(spread, arguments.exceeds))  # type: ignore[assignment]
    if arguments.json:
        results = {key: parts[0] for key, parts in figures.items()} | {
            f"{key}_interval": parts[1:] for key, parts in figures.items()
        }
        _print_json(asked, at, {"names": names, **results})
    else:
        header = [
            "",
            *(f"P(> {arguments.exceeds})" if key == "exceeds" else key for key in figures),
        ]
        rows = [
            [
                label,
                *(
                    _with_error((part[n, f] for part in parts), digits=2 if key == "exceeds" else 5)
                    for key, parts in figures.items()
                ),
            ]
            for n, f, label in _labels(at, names)
        ]
        options.print_table([header, *rows])
    if arguments.plot:
        from ..plots import answers as plots

        shown = {key: at.spread_out(parts[0]) for key, parts in figures.items()}
        draws = spread.samples()[:, 0].numpy() if len(at.x) == 1 else None
        plots.spread(arguments.plot, at.layout, at.note, shown, draws, arguments.exceeds)


def declare_sensitivity(command: ArgumentParser) -> None:
    questions.declare_analysis(command)
    questions.declare_points(command)


def sensitivity(arguments: Namespace) -> None:
    """Give each parameter's share of the variance of outputs or fields: Sobol's indices."""
    names = _columns(asked := questions.question(arguments))
    at = questions.points(asked, arguments, names)
    indices = asked.model.sensitivity(at.x, names, asked.parameters, arguments.seed)
    if arguments.json:
        _print_json(asked, at, vars(indices))
    else:
        rows = [["", "parameter", "alone", "in total"]]
        for n, f, label in _labels(at, names):
            for p in indices.total[n, f].argsort(descending=True, stable=True).tolist():
                pairs = (
                    (indices.first, indices.first_interval),
                    (indices.total, indices.total_interval),
                )
                cells = (
                    f"{share[n, f, p]:.3f} +- {(ends.high - ends.low)[n, f, p] / 2:.3f}"
                    for share, ends in pairs
                )
                rows.append([label, indices.names[p], *cells])
                label = ""
        options.print_table(rows)
    if arguments.plot:
        from ..plots import answers as plots

        plots.sensitivity(arguments.plot, at.layout, at.note, indices, at.spread_out(indices.total))


def declare_optimize(command: ArgumentParser) -> None:
    questions.declare_analysis(command)
    goal, add = command.add_mutually_exclusive_group(required=True), command.add_argument
    goal.add_argument("--minimize", metavar="GOAL", help="an expression in parameters and outputs")
    goal.add_argument("--maximize", metavar="GOAL")
    add(
        "--over", action="append", required=True, metavar="A,B,...", help="the parameters to design"
    )
    add("--subject-to", action="append", default=[], metavar="TEST", help="such as 'peak <= 80'")
    add(
        "--confidence",
        type=float,
        default=0.95,
        help="with which each must hold, if anything still varies",
    )
    add(
        "--scatter",
        action="append",
        default=[],
        metavar="NAME=SD",
        help="of a design variable, in manufacture",
    )


def optimize(arguments: Namespace) -> None:
    """Find the best design under constraints, and have the solver check it."""
    asked, over = questions.question(arguments), options.names(",".join(arguments.over))
    scatter: dict[str, Any] = questions.pairs(arguments.scatter, "--scatter")
    best = asked.model.optimize(
        arguments.minimize,
        over,
        arguments.subject_to,
        asked.parameters,
        maximize=arguments.maximize,
        confidence=arguments.confidence,
        scatter=scatter,
        seed=arguments.seed,
    )
    goal = arguments.minimize or arguments.maximize
    if arguments.json:
        _print_json(asked, None, asdict(best))
    else:
        rows = [
            ["", "emulator", "solver"],
            *([name, f"{best.parameters[name]:.6g}", ""] for name in over),
        ]
        for name in (name for name in best.outputs if name in (asked.names or best.outputs)):
            solved = "" if best.solved is None else f"{best.solved[name]:.6g}"
            rows.append(
                [name, f"{best.outputs[name]:.6g} +- {2 * best.outputs_stddev[name]:.2g}", solved]
            )
        options.print_table(rows)
        print(f"the goal, {goal}, is {best.value:.6g} +- {2 * best.value_stddev:.2g}")
        for text, probability in best.probabilities.items():
            print(f"{text} holds" + f" with probability {probability:.3g}" * (probability < 1))
    if arguments.plot:
        from ..plots import answers as plots

        curves = design_curves(
            asked.model, best, asked.parameters, goal, arguments.subject_to, arguments.confidence
        )
        plots.design(arguments.plot, curves)


def declare_sensors(command: ArgumentParser) -> None:
    questions.declare_analysis(command)
    questions.declare_points(command, "candidates")
    command.add_argument("--count", type=int, required=True, metavar="N", help="how many sensors")
    command.add_argument(
        "--noise", default="0.1", metavar="SD", help="of a reading: one number, or NAME=SD,..."
    )
    command.add_argument(
        "--times", metavar="T,...", help="at which each sensor logs, as 1,2,5 or 0:60:13"
    )


def sensors(arguments: Namespace) -> None:
    """Choose where to measure, so as to learn the most about the unknown parameters."""
    pde, fixed = (asked := questions.question(arguments)).pde, asked.coordinates
    names = asked.names or list(pde.fields)
    times = arguments.times and options.sweep(arguments.times, "--times")
    time = pde.domain.names[pde.time] if pde.time is not None and pde.domain.dims > 1 else None
    if time and not times:
        times = (
            [fixed[time]]
            if time in fixed
            else np.linspace(*pde.domain.bounds[time], 11)[1:].tolist()
        )
    space = [name for name in pde.domain.names if name != time]
    if arguments.at:
        idle = {time: pde.domain.bounds[time][0]} if time else {}
        cases = read_cases(
            Readings(arguments.at, fixed=fixed), pde, [], measurable=(), defaults=idle
        )
        candidates = np.concatenate([case.x for case in cases])[
            :, [pde.domain.names.index(n) for n in space]
        ]
    else:
        candidates = default_candidates(pde, asked.parameters, space, fixed, arguments.grid)
    noise = tables.noise(arguments.noise, names, [np.zeros((1, len(names)))])
    if any(isinstance(value, str) for value in noise.values()):
        raise InputError("--noise must be known, to choose sensors by")
    plan = asked.model.place_sensors(
        arguments.count,
        candidates,
        noise,
        names,
        asked.parameters,
        arguments.seed,
        times=times or None,
    )
    if arguments.json:
        _print_json(asked, None, {"coordinates": space, **vars(plan)})
    else:
        rows = [
            [str(i + 1), *(f"{v:.6g}" for v in place), f"{plan.information[i]:.3g}"]
            for i, place in enumerate(plan.places)
        ]
        options.print_table([["sensor", *space, "information, nats"], *rows])
        print()
        figures = plan.stddev, *plan.stddev_interval
        rows = [
            [name, f"{plan.prior_stddev[i]:.3g}", _with_error((f[i] for f in figures), digits=3)]
            for i, name in enumerate(plan.names[:_MOST_ROWS])
        ]
        options.print_table([["deviation of", "before", "after"], *rows])
    if arguments.plot:
        from ..plots import answers as plots

        medians = torch.tensor(list(asked.medians().values()), dtype=torch.float64)
        plots.sensors(arguments.plot, pde, medians, space, candidates, plan)


def declare_export(command: ArgumentParser) -> None:
    questions.declare(command)
    command.add_argument("file", nargs="?", type=Path, metavar="FILE", help=".onnx or .html")
    command.add_argument("--out", type=Path, metavar="FILE", help="the same")
    command.add_argument(
        "--at", type=Path, metavar="FILE", help="a table of the points at which it is to predict"
    )


def export(arguments: Namespace) -> None:
    """Write a model for use without Python: an ONNX graph, or a page with a slider for each parameter."""
    if (out := arguments.out or arguments.file) is None:
        raise InputError("give the file to write, ending in .onnx or .html")
    options.check_output(out, FORMATS)
    asked = questions.question(arguments)
    cases = arguments.at and read_cases(arguments.at, asked.pde, [], measurable=())
    asked.model.export(
        out, np.concatenate([case.x for case in cases]) if cases else None, asked.names
    )
    print(f"wrote {out}", file=sys.stderr)
