from collections.abc import Sequence

import torch
from torch import Tensor

from ..extension import empty_like, kernels, launch, view
from .reference import refuse_diagonal


def _cases(tensor: Tensor) -> Tensor | None:
    """What is broadcast over the batch stays one copy."""
    if tensor.is_contiguous():
        return tensor
    return view(tensor[:1] if tensor.stride(0) == 0 else tensor)


def allocate(config: object, inputs: Sequence[Tensor], keep: bool) -> list[Tensor]:
    batch, _, rank = inputs[2].shape
    saved = inputs[0].new_empty((batch, rank + 1, rank), dtype=torch.float64)
    return [inputs[0].new_empty(batch), saved]


def forward(config: object, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    if not launch(
        kernels(inputs[0]).lowrank_log_prob,
        *map(_cases, inputs),
        view(results[1]),
        view(results[0]),
        None,
        [],
    ):
        refuse_diagonal(inputs[3])


def backward(
    config: object,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    grads = [empty_like(t) if need else None for t, need in zip(inputs, needs, strict=True)]
    launch(
        kernels(grad).lowrank_log_prob,
        *map(_cases, inputs),
        view(results[1]),
        None,
        view(grad),
        [view(g) for g in grads],
    )
    return grads
