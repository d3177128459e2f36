"""Random Grid Neural Processes for parametric PDEs, on native kernels."""

from . import nn, ops
from .api.fit import fit
from .api.model import Model, load
from .api.solve import solve
from .errors import BackendError, InputError, ProblemError, RgnpWarning, SolverError, TrainingError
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
    "solve",
]
