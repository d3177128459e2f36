"""Adam and SOAP (Vyas et al., 2024) for groups of parameters, each with its gradient clipped."""

from collections.abc import Sequence

import os
import torch
from torch import Tensor

from ..ops._backends import choose
from ..ops.soap import State, native, reference

WARM_UP = 100
_LARGEST_SIDE = 320  # a longer side is not rotated: its eigenvectors would cost more than they save


def schedule(step: int, steps: int) -> float:
    """The share of the peak rate at a step from 1: up over 100 steps, down over the last 70%."""
    start = max(WARM_UP, 0.3 * steps)
    return min(step / WARM_UP, 1.0) if step <= start else (steps + 1 - step) / (steps + 1 - start)


class Optimiser:
    """`refresh` gives, for each group, the steps between updates of SOAP's eigenvectors."""

    def __init__(
        self, groups: Sequence[Sequence[Tensor]], kind: str, refresh: Sequence[int], backend: str | None = None
    ) -> None:
        self.parameters = [p for group in groups for p in group]
        self.refresh, self.states = refresh, []
        for g, group in enumerate(groups):
            for p in group:
                p.data = p.data.contiguous()
                value = p.detach().view(len(p) if p.ndim > 1 else 1, -1)
                state = State(g, value, torch.zeros_like(value), torch.zeros_like(value))
                for side, size in enumerate(value.shape):
                    if kind == "soap" and p.ndim > 1 and 1 < size <= _LARGEST_SIDE:
                        state.gram[side] = value.new_zeros(size, size)
                        state.basis[side] = torch.eye(size, dtype=p.dtype, device=p.device)
                self.states.append(state)
        chosen = choose(backend if backend == "reference" else None, "soap", self.parameters[0].device.type, 0)
        betas = (float(os.environ.get("B1",.95)), float(os.environ.get("B2",.99))) if kind == "soap" else (0.9, 0.999)
        self._update = (native if chosen == "native" else reference).Updater(self.states, betas, float(os.environ.get("CLIP",1)))

    def step(self, grads: Sequence[Tensor], rates: Sequence[float], step: int) -> Tensor | bool:
        """Returns whether the gradient was finite. If it was not, no weight has moved."""
        finite = self._update(grads, rates, step)
        for state in self.states:
            if step < 4 or step % self.refresh[state.group] == 0:
                for side in (0, 1):
                    _follow(state, side)
        return finite

    def tensors(self) -> dict[str, Tensor]:
        """The live state: copy into these to restore it."""
        found = {}
        for i, s in enumerate(self.states):
            names = "mean", "square", "gram0", "gram1", "basis0", "basis1"
            for name, tensor in zip(names, (s.mean, s.square, *s.gram, *s.basis), strict=True):
                if tensor is not None:
                    found[f"optimiser.{i}.{name}"] = tensor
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
