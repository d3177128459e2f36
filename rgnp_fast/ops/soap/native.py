from collections.abc import Sequence

from torch import Tensor

from ..extension import kernels, launch
from . import State, Update


class Updater:
    """Holds the states' tensors, which must therefore only be changed in place."""

    def __init__(self, states: Sequence[State]) -> None:
        self.tensors = [(s.value, s.mean, s.square, *s.gram, *s.basis) for s in states]

    def __call__(self, grads: Sequence[Tensor], update: Update) -> Tensor | bool:
        return launch(
            kernels(grads[0]).soap, self.tensors, [g.contiguous() for g in grads], *update
        )
