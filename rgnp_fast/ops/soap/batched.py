"""The update in a few launches, for a GPU: matrices are padded with zeros, and stacked."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from . import LARGEST_SIDE, State, Update
from .reference import follow


class _Stack:
    """Takes over the states' moments, which become views of its own tensors.

    A side that is not rotated has the identity as its basis, unless that is so for all of them.
    """

    def __init__(self, states: Sequence[State], firsts: Sequence[int], zero_at: int) -> None:
        """`firsts` are the matrices' places in the flat gradient, which ends in a zero."""
        like, count = states[0].value, len(states)
        sides = [max(s.value.shape[side] for s in states) for side in (0, 1)]
        self.mean, self.square = like.new_zeros(count, *sides), like.new_zeros(count, *sides)
        self.gram: list[Tensor | None] = [None, None]
        self.basis: list[Tensor | None] = [None, None]
        for side, size in enumerate(sides):
            if any(s.basis[side] is not None for s in states):
                gram = self.gram[side] = like.new_zeros(count, size, size)
                basis = self.basis[side] = torch.diag_embed(like.new_ones(count, size))
                for k, state in enumerate(states):
                    n = state.value.shape[side]
                    for matrices, stack in ((state.gram, gram), (state.basis, basis)):
                        if (earlier := matrices[side]) is not None:
                            matrices[side] = stack[k, :n, :n].copy_(earlier)
        sources = torch.full(self.mean.shape, zero_at, device=like.device)
        for k, (state, first) in enumerate(zip(states, firsts, strict=True)):
            m, n = state.value.shape
            state.mean = self.mean[k, :m, :n].copy_(state.mean)
            state.square = self.square[k, :m, :n].copy_(state.square)
            sources[k, :m, :n] = torch.arange(first, first + m * n, device=like.device).view(m, n)
        self.sources = sources.flatten()
        places = torch.arange(sources.numel(), device=like.device).view_as(sources)
        kept = (
            places[k, : len(s.value), : s.value.shape[1]].flatten() for k, s in enumerate(states)
        )
        self.unpadded = torch.cat(list(kept))
        self.values = [s.value.view(-1) for s in states]
        self.sizes = [s.value.numel() for s in states]

    def update(self, flat: Tensor, update: Update, finite: Tensor) -> None:
        (rate, beta1, beta2, lead, step, *_), (left, right) = update, self.basis
        g = flat.index_select(0, self.sources).view_as(self.mean)
        for gram, a in zip(self.gram, (g, g.mT), strict=True):
            if gram is not None:
                gram.baddbmm_(a, a.mT, beta=beta2, alpha=1 - beta2)
        g = g if left is None else left.mT @ g
        g = g if right is None else g @ right
        self.mean.lerp_(g, 1 - beta1)
        self.square.lerp_(g * g, 1 - beta2)
        # The corrections for the moments' start from zero are folded into the numbers.
        of_mean, unbias = (1 - lead) / (1 - beta1**step), (1 - beta2**step) ** 0.5
        move = self.mean.add(g, alpha=lead / of_mean).div_(self.square.sqrt().add_(1e-12 * unbias))
        move = move if left is None else left @ move
        move = move if right is None else move @ right.mT
        moves = move.view(-1).index_select(0, self.unpadded).mul_(finite).split(self.sizes)
        if hasattr(torch, "_foreach_sub_"):
            torch._foreach_sub_(self.values, moves, alpha=rate * of_mean * unbias)
        else:
            for value, change in zip(self.values, moves, strict=True):
                value.sub_(change, alpha=rate * of_mean * unbias)


class Updater:
    """SOAP's update as a few batched products."""

    def __init__(self, states: Sequence[State]) -> None:
        self._states, self._zero = states, states[0].value.new_zeros(1)
        groups, first = defaultdict(list), 0
        for state in states:
            # Padding everything to one long side would cost more than a stack of its own does.
            groups[tuple(n * (n > LARGEST_SIDE) for n in state.value.shape)].append((state, first))
            first += state.value.numel()
        self._stacks = [
            _Stack([s for s, _ in group], [at for _, at in group], first)
            for group in groups.values()
        ]

    def __call__(self, grads: Sequence[Tensor], update: Update) -> Tensor | bool:
        flat = torch.cat([*(grad.reshape(-1) for grad in grads), self._zero])
        length = torch.linalg.vector_norm(flat, dtype=torch.float64)
        finite = length < torch.inf
        flat = torch.where(finite, flat / (length / update.clip).clamp_(min=1), self._zero)
        for stack in self._stacks:
            stack.update(flat, update, finite)
        for state in self._states if update.refresh else ():
            follow(state)
        return finite
