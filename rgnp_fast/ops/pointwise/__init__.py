"""Runs a whole symbolic expression, and its gradient, in one call. Private to the package."""

from collections.abc import Sequence

from torch import Tensor

from ...symbolic.graph import Expr
from ..backends import preferring
from ..dispatch import Op
from . import reference
from .program import Program, programs

__all__ = ["Program", "run"]

_MOST_NODES_ON_GPU = 4000  # bounds the size of the kernel that Triton must compile
op = Op("pointwise", reference.apply, programs.__getitem__)


def run(program: Program, *inputs: Tensor, backend: str | None = None) -> Tensor:
    """Evaluates a program at every point."""
    if program.sums:

        def plain(outputs: Sequence[Expr]) -> Tensor:
            return run(program.of(outputs), *inputs, backend=backend)

        program, inputs = (
            program.after_sums,
            (*inputs, *(sums(plain, inputs) for sums in program.sums)),
        )
    backend = preferring(backend, "pointwise", inputs[0])
    if backend is None and not inputs[0].is_cpu and len(program.nodes) > _MOST_NODES_ON_GPU:
        backend = "reference"
    return op(program, backend, *inputs)
