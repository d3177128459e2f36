from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from .._extension import launch, kernels, workspace
from .._jets import Layout


@cache
def _table(layout: Layout, device: torch.device) -> list[Tensor]:
    return [torch.from_numpy(array).to(device) for array in layout.product_table]


def _launch(layout: Layout, inputs: Sequence[Tensor], *others: Tensor | None) -> None:
    """`others` are the output, its gradient, and the gradients of B, D and N."""
    b, _, n = inputs
    tensors = [t if t is None else t.contiguous() for t in (*inputs, *others)]
    single = len(layout), b.numel() // len(layout)
    several = len(n) if n.ndim > b.ndim else 1, *single
    shapes = single, single, several, several, several, single, single, several
    # Reshaping checks every size, on either device.
    pairs = list(zip(tensors, shapes, strict=True))
    if b.is_cpu:
        arrays = [t if t is None else t.numpy(force=True).reshape(shape) for t, shape in pairs]
        launch(kernels(b).hard_boundary, 
            *arrays[:3], *layout.product_table, *arrays[3:]
        )
        return
    if any(t is not None and (t.dtype, t.device) != (b.dtype, b.device) for t in tensors):
        raise ValueError("hard_boundary needs all its tensors in one dtype, on one device")
    table = _table(layout, b.device)
    pointers = [0 if t is None else t.view(shape).data_ptr() for t, shape in pairs]
    with torch.cuda.device(b.device):
        kernels(b).hard_boundary_cuda(
            [*several, len(table[0])],
            [t.data_ptr() for t in table] + pointers,
            torch.cuda.current_stream().cuda_stream,
        )


def allocate(layout: Layout, inputs: Sequence[Tensor], keep: bool) -> list[Tensor]:
    return [workspace(inputs[2], inputs[2].shape)]


def forward(layout: Layout, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    _launch(layout, inputs, results[0], None, None, None, None)


def backward(
    layout: Layout,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    wanted = zip(inputs, (*needs[:2], True), strict=True)
    grads = [workspace(t, t.shape) if need else None for t, need in wanted]
    _launch(layout, inputs, None, grad, *grads)
    return grads
