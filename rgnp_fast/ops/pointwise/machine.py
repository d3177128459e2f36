"""What the back ends that compile a program have in common."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .program import Program, Rows, extent


def allocate(program: Program, inputs: Sequence[Tensor], keep: bool) -> list[Tensor]:
    return [inputs[0].new_empty((len(program.outputs), *extent(inputs)), dtype=program.dtype)]


class Machine(NamedTuple):
    """A back end, as a function that compiles a program and one that executes it."""

    compile: Callable[[Rows, Rows], Any]  # from the inputs and the outputs
    execute: Callable[[Any, Sequence[Tensor], Sequence[int]], None]  # on both, for [B, N] points

    def forward(
        self, program: Program, inputs: Sequence[Tensor], results: Sequence[Tensor]
    ) -> None:
        if self not in program.compiled:
            program.compiled[self] = self.compile(program.inputs, [program.outputs])
        self.execute(program.compiled[self], [*inputs, *results], results[0].shape[1:])

    def backward(
        self,
        program: Program,
        inputs: Sequence[Tensor],
        results: Sequence[Tensor],
        grad: Tensor,
        needs: Sequence[bool],
    ) -> list[Tensor | None]:
        wanted = tuple(i for i, need in enumerate(needs) if need)
        if (self, wanted) not in program.compiled:
            program.compiled[self, wanted] = self.compile(*program.adjoint(wanted))
        shape = grad.shape[1:]
        full = {i: inputs[i].new_empty((len(inputs[i]), *shape)) for i in wanted}
        self.execute(program.compiled[self, wanted], [*inputs, grad, *full.values()], shape)
        return [full[i].sum_to_size(t.shape) if i in full else None for i, t in enumerate(inputs)]
