from collections.abc import Sequence

from torch import Tensor

from ..extension import kernels, launch, view
from . import Momentum, State


class Updater:
    """Holds views of the states, which must therefore only be changed in place."""

    def __init__(self, states: Sequence[State], momentum: Momentum, clip: float) -> None:
        self.momentum, self.clip = momentum, clip
        self.views = [
            tuple(map(view, (s.value, s.mean, s.square, *s.gram, *s.basis))) for s in states
        ]

    def __call__(self, grads: Sequence[Tensor], rate: float, step: int) -> Tensor | bool:
        beta1, beta2, lead = self.momentum
        return launch(
            kernels(grads[0]).soap,
            self.views,
            [g.contiguous() for g in grads],
            rate,
            beta1,
            beta2,
            lead,
            1 - beta1**step,
            1 - beta2**step,
            self.clip,
        )
