"""The `rgnp` command. Results go to stdout; progress and messages go to stderr."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..errors import BackendError, InputError, RgnpWarning, TrainingError
from . import answers, assess, audit, infer, inspect, predict, train
from .bench import command as bench


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "rgnp", description="Solve and invert parametric PDEs with Random Grid Neural Processes."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, run, declare in (
        ("train", train.run, train.declare),
        ("predict", predict.run, predict.declare),
        ("infer", infer.run, infer.declare),
        ("propagate", answers.propagate, answers.declare_propagate),
        ("sensitivity", answers.sensitivity, answers.declare_sensitivity),
        ("optimize", answers.optimize, answers.declare_optimize),
        ("sensors", answers.sensors, answers.declare_sensors),
        ("export", answers.export, answers.declare_export),
        ("solve", predict.solve, predict.declare_solve),
        ("audit", audit.run, audit.declare),
        ("evaluate", assess.evaluate, assess.declare_evaluate),
        ("calibrate", assess.calibrate, assess.declare_calibrate),
        ("check", inspect.check, inspect.declare_check),
        ("bench", bench.run, bench.declare),
        ("doctor", inspect.doctor, lambda command: None),
    ):
        command = commands.add_parser(
            name, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        command.set_defaults(run=run)
        declare(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    for i in reversed(range(len(words) - 1)):  # argparse would take -9999,-999 for a flag
        if words[i] == "--missing":
            words[i : i + 2] = [f"--missing={words[i + 1]}"]
    arguments = _parser().parse_args(words)
    with warnings.catch_warnings():
        warnings.simplefilter("default", RgnpWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            arguments.run(arguments)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (InputError, TrainingError, BackendError, OSError, MemoryError) as error:
            print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print(
                "interrupted" + "; go on with --resume" * (arguments.run is train.run),
                file=sys.stderr,
            )
            return 130
    return 0
