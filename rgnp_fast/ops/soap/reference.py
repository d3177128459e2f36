from collections.abc import Sequence

import torch
from torch import Tensor

from . import Momentum, State


class Updater:
    """SOAP's update in plain torch."""

    def __init__(self, states: Sequence[State], momentum: Momentum, clip: float) -> None:
        self.states, self.momentum, self.clip = states, momentum, clip

    def __call__(self, grads: Sequence[Tensor], rate: float, step: int) -> Tensor | bool:
        """Updates in place. Returns whether the gradient was finite; if not, no weight moves."""
        beta1, beta2, lead = self.momentum
        length = torch.stack([grad.double().square().sum() for grad in grads]).sum().sqrt()
        finite, factor = length.isfinite(), (self.clip / length).clamp(max=1).to(grads[0].dtype)
        for state, grad in zip(self.states, grads, strict=True):
            g = torch.where(finite, grad.reshape(state.value.shape) * factor, 0)
            for gram, side in zip(state.gram, (g, g.mT), strict=True):
                if gram is not None:
                    gram.lerp_(side @ side.mT, 1 - beta2)
            left, right = state.basis
            g = g if left is None else left.mT @ g
            g = g if right is None else g @ right
            state.mean.lerp_(g, 1 - beta1)
            state.square.lerp_(g * g, 1 - beta2)
            move = (state.mean / (1 - beta1**step)).lerp(g, lead)
            move = move / ((state.square / (1 - beta2**step)).sqrt() + 1e-12)
            move = move if left is None else left @ move
            move = move if right is None else move @ right.mT
            state.value.sub_(move * finite, alpha=rate)
        return finite
