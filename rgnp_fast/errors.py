"""What a user's mistake raises. The command line prints these without a traceback."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path


class InputError(ValueError):
    """A problem, setting, array, table or model folder that cannot be used as it is."""


class ProblemError(InputError):
    """A mistake in a problem's text."""


class SolverError(InputError):
    """The classical solver cannot solve a problem, or not to the tolerance that was asked for."""


class OverBudget(SolverError):
    """A case would cost more than it may. The message names the budget."""


class IllPosedError(SolverError):
    """The problem has no solution, or more than one."""


class UnboundedError(IllPosedError):
    """An output has no finite value, as the steepest slope has none at a sharp inner corner.

    Attributes:
        reasons: for each such output, words that give the place.
    """

    def __init__(self, message: str, reasons: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.reasons = dict(reasons or {})


class TrainingError(RuntimeError):
    """Training could not go on. The last good weights are in `out`, if that was given."""


class BackendError(RuntimeError):
    """A back end that was asked for by name cannot run this op."""


class RgnpWarning(UserWarning):
    """A result was given, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    frame, level, package = sys._getframe(), 1, str(Path(__file__).parent)
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RgnpWarning, stacklevel=level)


def suggest(name: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them."""
    options = list(choices)
    close = [o for o in options if o.lower() == str(name).lower()]
    close = close or difflib.get_close_matches(str(name)[:100], options, 1)
    if close:
        return f" Did you mean '{close[0]}'?"
    return f" Choose from: {', '.join(options)}." if 0 < len(options) <= 30 else ""
