"""`rgnp infer`"""

import re
import sys
import warnings
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from pathlib import Path

from ..api.model import Model
from ..api.results import PosteriorColumns
from ..errors import InputError, warn
from ..exporting.fields import write_draws
from ..inversion.belief import HOW, Belief, case_figures
from ..inversion.summary import HEADER, summarise, summary_rows
from ..observations.arrays import columns
from ..observations.files import TableCase, measured_columns, read_cases
from ..observations.given import Given, from_cases
from ..observations.noise import MODELS, UNKNOWN
from ..problem.problem import pde_of
from ..progress import progress_bar
from . import options, predict, tables


def declare(command: ArgumentParser) -> None:
    options.declare_model(command)
    add = command.add_argument
    add(
        "readings", type=Path, nargs="+", help="tables with a row per point, or a column per sensor"
    )
    add(
        "--noise",
        metavar="SD",
        help=f"the sensors' standard deviation, FIELD=SD,... or {UNKNOWN}. By default it is in "
        f"columns such as u_stddev, or else {UNKNOWN}",
    )
    add("--noise-model", choices=MODELS, default=MODELS[0])
    add("--outputs", metavar="A,B,...", help="read only the columns of these outputs or fields")
    add("--shared", action="store_true", help="all cases and files have the same unknowns")
    add(
        "--correct",
        action=BooleanOptionalAction,
        default="auto",
        help="remove the emulator's error with the solver; by default, where it matters",
    )
    add("--no-refine", action="store_true", help="give GICNet's single pass")
    add("--seed", type=int, default=0, help="of the refinement")
    add("--plot", type=Path, metavar="FILE", help="draw the posterior and the fit")
    add("--draws", type=Path, metavar="FILE", help="save 2,000 draws of the posterior as .csv")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="write the posterior of the unknown functions, or else of the fields, as predict does",
    )
    add("--grid", type=int, default=101, metavar="N", help="its points along each coordinate")
    add("--json", action="store_true", help="print JSON")
    tables.declare(command)


def _set_for(file: int, arguments: Namespace) -> list[str]:
    """The values of `--set` for one file.

    With several files, `--set r=30,90` gives one value for each.
    """
    texts, files = [], len(arguments.readings)
    for text in arguments.set:
        name, equals, value = text.partition("=")
        values = tables.listed(value) if files > 1 else [value]
        if len(values) not in (1, files):
            raise InputError(f"--set {text} needs one value, or one for each of the {files} files")
        texts.append(name + equals + values[file % len(values)])
    return texts


def _cases(arguments: Namespace, model: Model, names: Sequence[str] | None) -> list[TableCase]:
    pde, cases = pde_of(model.problem), []
    for file, path in enumerate(arguments.readings):
        fixed = options.fixed(_set_for(file, arguments), model.problem, unknown=False)
        for case in read_cases(
            tables.readings(path, arguments, fixed),
            pde,
            list(pde.known),
            measurable=names,
            with_deviations=arguments.noise is None,
            by_parameters=arguments.shared,
        ):
            label = ", ".join(part for part in (str(path), case.label) if part)
            cases.append(case._replace(label=label) if len(arguments.readings) > 1 else case)
    return cases


def _infer(arguments: Namespace, model: Model, given: Given, prefix: str) -> Belief:
    names = given.outputs or ()
    noise = dict.fromkeys(names, UNKNOWN) | (given.deviations or {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        belief = model.infer(
            *given[:3],
            noise=noise
            if arguments.noise is None
            else tables.noise(arguments.noise, names, given.readings),
            refine=not arguments.no_refine,
            seed=arguments.seed,
            noise_model=arguments.noise_model,
            outputs=names,
            shared=arguments.shared,
            correct=arguments.correct,
        )
    for warning in caught:
        warn(prefix + re.sub(r'noise_model="(\w+)"', r"--noise-model \1", str(warning.message)))
    return belief


def _plot(path: Path, model: Model, given: Given, belief: Belief, noise_model: str) -> None:
    from ..plots.fits import fits_of
    from ..plots.posterior import posterior

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `infer` has given them
        posterior(path, *fits_of(model, given, belief, noise_model))
    print(f"wrote {path}", file=sys.stderr)


def _export(path: Path, grid: int, model: Model, case: TableCase, belief: Belief) -> None:
    pde = pde_of(model.problem)
    functions = [name for name in pde.declared(pde.unknown) if name in pde.functions]
    columns = PosteriorColumns(model, belief, functions or None)
    predict.OutputRequest(columns, columns.given(case.params), grid).write(path)


def _print(beliefs: dict[str, Belief], as_json: bool) -> None:
    results = {label: summarise(case_figures(belief)[0]) for label, belief in beliefs.items()}
    if as_json:
        options.print_json(results if len(results) > 1 else next(iter(results.values())))
        return
    rows = [["case", *HEADER]]
    rows += [
        [label, *row]
        for label, summary in results.items()
        for row in summary_rows(summary, "--plot and --out")
    ]
    options.print_table([row[len(results) == 1 :] for row in rows])
    if mixing := [
        (b.r_hat.item(), b.effective_samples.item())
        for b in beliefs.values()
        if b.r_hat is not None and b.effective_samples is not None and b.r_hat > 0
    ]:
        r_hats, effective = zip(*mixing, strict=True)
        print(
            f"note: R-hat {max(r_hats):.3f}, {min(effective):,.0f} effective samples",
            file=sys.stderr,
        )
    for method, how in HOW.items():
        count = sum(belief.method[0] == method for belief in beliefs.values())
        if how and count:
            which = f"{count} of {len(results)} posteriors: " if len(results) > 1 else ""
            print(f"note: {which}{how}", file=sys.stderr)


def run(arguments: Namespace) -> None:
    """Find the unknown parameters behind tables of readings."""
    for path, suffixes in (
        (arguments.plot, options.PICTURES),
        (arguments.draws, [".csv"]),
        (arguments.out, predict.FORMATS),
    ):
        for source in arguments.readings if path else ():
            options.check_output(path, suffixes, source)
    model, beliefs = options.model(arguments), {}
    pde = pde_of(model.problem)
    names = arguments.outputs and columns(pde, options.names(arguments.outputs))
    cases = _cases(arguments, model, names)
    if not names:
        names, kept = measured_columns(pde, cases)
        cases = [
            c._replace(readings=c.readings[:, kept], deviations=c.deviations[:, kept])
            for c in cases
        ]
    groups = [cases] if arguments.shared else [[case] for case in cases]
    with progress_bar("inferring", len(groups), len(groups) > 5) as bar:
        for i, group in enumerate(groups, 1):
            given = from_cases(pde, group, names)
            label = str(group[0].label)
            is_one = len(groups) == 1
            if label in beliefs:
                raise InputError(f"{label} is given twice")
            beliefs[label] = _infer(arguments, model, given, "" if is_one else f"case {label}: ")
            tag = "" if is_one else "-{}-{}".format(i, re.sub(r"\W", "_", label)[:40])
            if arguments.out:
                path = arguments.out.with_stem(arguments.out.stem + tag)
                _export(path, arguments.grid, model, group[0], beliefs[label])
            if arguments.plot:
                path = arguments.plot.with_stem(arguments.plot.stem + tag)
                _plot(path, model, given, beliefs[label], arguments.noise_model)
            bar(i, "")
    _print(beliefs, arguments.json)
    if arguments.draws:
        draws = {
            label: {n: c[:, 0].tolist() for n, c in b.draws().items()}
            for label, b in beliefs.items()
        }
        write_draws(arguments.draws, draws)
        print(f"wrote {arguments.draws}", file=sys.stderr)
