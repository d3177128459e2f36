from collections.abc import Sequence

import torch
from torch import Tensor

from . import State, Update


class Updater:
    """SOAP's update in plain torch."""

    def __init__(self, states: Sequence[State]) -> None:
        self.states = states

    def __call__(self, grads: Sequence[Tensor], update: Update) -> Tensor | bool:
        """Updates in place. Returns whether the gradient was finite; if not, no weight moves."""
        rate, beta1, beta2, lead, step, clip, refresh = update
        length = torch.stack([grad.double().square().sum() for grad in grads]).sum().sqrt()
        finite, factor = length.isfinite(), (clip / length).clamp(max=1).to(grads[0].dtype)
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
            if refresh:
                follow(state)
        return finite


def follow(state: State) -> None:
    """One step of orthogonal iteration towards the eigenvectors, carrying the moments along."""
    for side, (gram, basis) in enumerate(zip(state.gram, state.basis, strict=True)):
        if gram is None or basis is None:
            continue
        image = gram @ basis
        order = (image * basis).sum(0).argsort(descending=True, stable=True)
        # The shift keeps the old basis where there has been no gradient.
        new = torch.linalg.qr(torch.add(image, basis, alpha=1e-18).index_select(1, order)).Q
        turn = basis.mT @ new
        basis.copy_(new)
        state.mean.copy_(state.mean @ turn if side else turn.mT @ state.mean)
        turn = turn * turn
        state.square.copy_(state.square @ turn if side else turn.mT @ state.square)
