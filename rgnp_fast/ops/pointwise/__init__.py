"""Runs a whole symbolic expression, and its gradient, in one call. Private to the package."""

from torch import Tensor

from ..backends import preferring
from ..dispatch import Op
from . import reference
from .program import Program, programs

__all__ = ["Program", "run"]

op = Op("pointwise", reference.apply, programs.__getitem__)


def run(program: Program, *inputs: Tensor, backend: str | None = None) -> Tensor:
    return op(program, preferring(backend, "pointwise", inputs[0]), *inputs)
