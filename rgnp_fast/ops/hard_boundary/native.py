from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from ...symbolic.jets import Layout
from ..extension import empty_like, kernels, launch


@cache
def _table(layout: Layout, device: torch.device) -> list[Tensor]:
    return [torch.from_numpy(array).to(device) for array in layout.product_table]


def _launch_cuda(layout: Layout, *given: Tensor | None) -> None:
    b, _, n = given[:3]
    assert b is not None and n is not None
    single = len(layout), b.numel() // len(layout)
    several = len(n) if n.ndim > b.ndim else 1, *single
    shapes = single, single, several, several, several, single, several
    # Viewing checks each size. The list keeps contiguous copies alive until the launch.
    tensors = [
        t if t is None else t.contiguous().view(s) for t, s in zip(given, shapes, strict=True)
    ]
    if any(t is not None and (t.dtype, t.device) != (b.dtype, b.device) for t in tensors):
        raise ValueError("hard_boundary needs all its tensors in one dtype, on one device")
    table = _table(layout, b.device)
    with torch.cuda.device(b.device):
        kernels(b).hard_boundary_cuda(
            [*several, len(table[0])],
            [0 if t is None else t.data_ptr() for t in (*table, *tensors)],
            torch.cuda.current_stream().cuda_stream,
        )


def _launch(layout: Layout, inputs: Sequence[Tensor], *others: Tensor | None) -> None:
    """Runs the kernel, forward or backward.

    `others` are the output, its gradient, and the gradients of D and N.
    """
    b, d, n = inputs
    if not b.is_cpu:
        return _launch_cuda(layout, b, d, n, *others)
    kernel, (terms, weights) = kernels(b).hard_boundary, layout.product_table
    launch(kernel, terms, weights, b.contiguous(), d.contiguous(), n.contiguous(), *others)


def allocate(layout: Layout, inputs: Sequence[Tensor], keep: bool) -> list[Tensor]:
    return [empty_like(inputs[2])]


def forward(layout: Layout, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    _launch(layout, inputs, results[0], None, None, None)


def backward(
    layout: Layout,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    b, d, n = inputs
    of_d, of_n = empty_like(d) if needs[1] else None, empty_like(n)
    _launch(layout, inputs, None, grad.contiguous(), of_d, of_n)
    of_b = None if not needs[0] else grad if n.ndim == b.ndim else grad.sum(0)
    return [of_b, of_d, of_n]
