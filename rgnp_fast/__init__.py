"""Random Grid Neural Processes for parametric PDEs, on native kernels."""

from . import nn, ops
from ._errors import InputError, ProblemError, RgnpWarning, TrainingError
from ._fit import fit
from ._inputs import Data
from ._model import Model, load
from .inference.belief import Belief
from .ops._backends import BackendError
from .physics.problem import Problem

__version__ = "0.1.0"
__all__ = [
    "BackendError",
    "Belief",
    "Data",
    "InputError",
    "Model",
    "Problem",
    "ProblemError",
    "RgnpWarning",
    "TrainingError",
    "fit",
    "load",
    "nn",
    "ops",
]
