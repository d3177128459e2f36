"""A back end's `allocate`, `forward` and `backward`, which choose between its two methods."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..extension import is_recording
from . import layout, plan
from .config import Config, lattice_and_mask
from .linear import Kernels, Projection, lanes_of

Gradients = list[Tensor | None]
_MOST_KEPT, _KEPT_PER_RESULT = 1 << 24, 16  # numbers; grids that do not fit are spread again
_FEWEST_NODES = 200  # with fewer, a point's window would be the whole lattice
_MARGIN = 1.2  # by which a plan must be cheaper, since its cost is the less certain
_LEAST_GAIN = 2  # with less in prospect, laying the results out for a plan costs more than it saves
_GPU_OVERHEAD = 100  # how much more work a launch or a wait is worth there; a guess


def _direct_cost(config: Config, v: Tensor, nodes: Sequence[int]) -> float:
    return layout.direct_cost(
        config.kernel, v.shape[1], v.shape[0] * v.shape[2], nodes, lanes_of(v)
    )


def is_large(config: Config, inputs: Sequence[Tensor]) -> bool:
    """Whether the sizes alone leave a chance that a plan is much cheaper than the direct sum."""
    v, nodes = inputs[0], [axis.shape[0] for axis in lattice_and_mask(inputs)[0]]
    if config.shifted or math.prod(nodes) < _FEWEST_NODES:
        return False
    batch, points, channels = v.shape
    least = layout.least_cost(config.kernel, batch, points, channels, nodes)
    return _direct_cost(config, v, nodes) > least * (_LEAST_GAIN if v.is_cpu else _GPU_OVERHEAD)


def _if_cheaper(kernels: Kernels, config: Config, inputs: Sequence[Tensor]) -> Projection | None:
    """The projection in linear time, or None where the direct sum should be used."""
    v = inputs[0]
    if is_recording():  # the trainer then runs its step as it is
        raise RuntimeError("a large projection's plan depends on its values, so it is not replayed")
    if v.is_meta or (v.is_cuda and torch.cuda.is_current_stream_capturing()):
        return None
    projection = Projection(kernels, config, inputs)
    if projection.task is None:
        return None
    cost = _MARGIN * plan.cost_of(projection.task, projection.lengths)
    return projection if cost < _direct_cost(config, v, projection.shape) else None


def allocate(config: Config, inputs: Sequence[Tensor], keep: bool) -> list[Tensor]:
    """The result, the reciprocal of its denominator, and each node's shift if there is one.

    The direct sum wants a node's channels side by side. Where the sizes are large, a channel's nodes
    are instead, and a third tensor keeps auxiliary grids. Its first number says whether there are any.
    """
    v, nodes = inputs[0], math.prod([axis.shape[0] for axis in lattice_and_mask(inputs)[0]])
    shape = v.shape[0], nodes, v.shape[2]
    if is_large(config, inputs):
        kept = v.new_empty(1 + keep * min(_MOST_KEPT, _KEPT_PER_RESULT * math.prod(shape)))
        return [*(v.new_empty_strided(shape, (nodes * shape[2], 1, nodes)) for _ in range(2)), kept]
    shift = [v.new_empty(shape[:2])] if config.shifted else []
    return [v.new_empty(shape), v.new_empty(shape), *shift]


class Methods(NamedTuple):
    """A back end's direct sum, whose results are contiguous, and its kernels for linear time."""

    direct_forward: Callable[[Config, Sequence[Tensor], Sequence[Tensor]], None]
    direct_backward: Callable[
        [Config, Sequence[Tensor], Sequence[Tensor], Tensor, Sequence[bool]], Gradients
    ]
    kernels: Kernels

    def forward(self, config: Config, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        if not is_large(config, inputs):
            self.direct_forward(config, inputs, results)
        elif projection := _if_cheaper(self.kernels, config, inputs):
            projection.forward(results)
            results[2][:1].fill_(1)
        else:
            contiguous = [result.new_empty(result.shape) for result in results[:2]]
            self.direct_forward(config, inputs, contiguous)
            for result, computed in zip(results, contiguous, strict=False):
                result.copy_(computed)
            results[2][:1].fill_(0)

    def backward(
        self,
        config: Config,
        inputs: Sequence[Tensor],
        results: Sequence[Tensor],
        grad: Tensor,
        needs: Sequence[bool],
    ) -> Gradients:
        if not is_large(config, inputs):
            grads = self.direct_backward(config, inputs, results, grad, needs)
        elif results[2][0] and (projection := _if_cheaper(self.kernels, config, inputs)):
            grads = projection.backward(results, grad, needs)
        else:
            contiguous = [result.contiguous() for result in results[:2]]
            grads = self.direct_backward(config, inputs, contiguous, grad, needs)
        return [*grads, *[None] * (len(inputs) - 3)]
