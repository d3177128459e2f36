"""Random Grid Neural Processes for parametric PDEs, on native kernels.

`nn`, `ops` and `optim` need only torch and NumPy, so every name here is loaded on its first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import BackendError, InputError, ProblemError, RgnpWarning, SolverError, TrainingError

if TYPE_CHECKING:
    from . import nn, ops, optim
    from .api.fit import fit
    from .api.model import Model, load
    from .api.solve import solve
    from .inversion.belief import Belief
    from .observations.data import Data
    from .observations.sources import Readings
    from .problem.problem import Problem

__version__ = "0.2.0"
__all__ = [
    "BackendError",
    "Belief",
    "Data",
    "InputError",
    "Model",
    "Problem",
    "ProblemError",
    "Readings",
    "RgnpWarning",
    "SolverError",
    "TrainingError",
    "fit",
    "load",
    "nn",
    "ops",
    "optim",
    "solve",
]
_HOMES = {
    "Belief": "inversion.belief",
    "Data": "observations.data",
    "Model": "api.model",
    "Problem": "problem.problem",
    "Readings": "observations.sources",
    "fit": "api.fit",
    "load": "api.model",
    "solve": "api.solve",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        value = globals()[name] = getattr(
            importlib.import_module(f".{_HOMES[name]}", __name__), name
        )
        return value
    if name in ("nn", "ops", "optim"):
        return importlib.import_module(f".{name}", __name__)
    if name in ("answers", "forward"):  # the manual names classes inside these
        importlib.import_module(".api.model", __name__)
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
