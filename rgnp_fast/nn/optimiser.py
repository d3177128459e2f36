"""Adam and SOAP (Vyas et al., 2024) with the gradient clipped to length 1."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..ops.backends import choose
from ..ops.soap import LARGEST_SIDE, Momentum, State, batched, native, reference

WARM_UP = 100
ADAM = Momentum(0.9, 0.999)
SHORT_MEMORY = 0.95
# A longer memory averages out the noise of small batches, but overshoots along stiff directions.
# This share of the latest gradient damps that (Ma and Yarats, 2019).
_LEAD = 0.02


def schedule(step: int, steps: int) -> float:
    """The share of the peak rate at a step from 1: up over 100 steps, down over the last 70%."""
    start = max(WARM_UP, 0.3 * steps)
    return min(step / WARM_UP, 1.0) if step <= start else (steps + 1 - step) / (steps + 1 - start)


class Optimiser:
    """Updates one network's weights.

    `refresh` is the number of steps between updates of SOAP's eigenvectors, and `memory` the share
    of its mean gradient that it keeps from step to step.
    """

    def __init__(
        self,
        parameters: Sequence[Tensor],
        kind: str,
        refresh: int = 20,
        backend: str | None = None,
        memory: float = SHORT_MEMORY,
    ) -> None:
        self.refresh, self.states = refresh, []
        for p in parameters:
            p.data = p.data.contiguous()
            value = p.detach().view(len(p) if p.ndim > 1 else 1, -1)
            state = State(value, torch.zeros_like(value), torch.zeros_like(value))
            for side, size in enumerate(value.shape):
                if kind == "soap" and p.ndim > 1 and 1 < size <= LARGEST_SIDE:
                    state.gram[side] = value.new_zeros(size, size)
                    state.basis[side] = torch.eye(size, dtype=p.dtype, device=p.device)
            self.states.append(state)
        chosen = choose(
            backend if backend == "reference" else None, "soap", parameters[0].device.type, 0
        )
        soap = Momentum(memory, 0.99, _LEAD if memory > SHORT_MEMORY else 0.0)
        module: Any = native if chosen == "native" else reference
        if not parameters[0].is_cpu and backend != "reference":
            module = batched
        self._update = module.Updater(self.states, soap if kind == "soap" else ADAM, 1.0)

    def step(self, grads: Sequence[Tensor], rate: float, step: int) -> Tensor | bool:
        """Returns whether the gradient was finite. If it was not, no weight has moved."""
        finite = self._update(grads, rate, step)
        if step < 4 or step % self.refresh == 0:
            for state in self.states:
                _follow(state, 0)
                _follow(state, 1)
        return finite

    def tensors(self) -> dict[str, Tensor]:
        """The live state: copy into these to restore it."""
        found = {}
        for i, s in enumerate(self.states):
            names = "mean", "square", "gram0", "gram1", "basis0", "basis1"
            for name, tensor in zip(names, (s.mean, s.square, *s.gram, *s.basis), strict=True):
                if tensor is not None:
                    found[f"{i}.{name}"] = tensor
        return found


def _follow(state: State, side: int) -> None:
    """One step of orthogonal iteration towards the eigenvectors, carrying the moments along."""
    gram, basis = state.gram[side], state.basis[side]
    if gram is None or basis is None:
        return
    image = gram @ basis
    order = (image * basis).sum(0).argsort(descending=True, stable=True)
    # The shift keeps the old basis where there has been no gradient.
    new = torch.linalg.qr(torch.add(image, basis, alpha=1e-18).index_select(1, order)).Q
    turn = basis.mT @ new
    basis.copy_(new)
    state.mean.copy_(state.mean @ turn if side else turn.mT @ state.mean)
    turn = turn * turn
    state.square.copy_(state.square @ turn if side else turn.mT @ state.square)
