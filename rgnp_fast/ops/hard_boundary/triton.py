"""The product rule as a generated kernel, for installs without the CUDA one."""

from collections.abc import Sequence
from functools import cache

from torch import Tensor

from ...symbolic.graph import symbol
from ...symbolic.jets import Layout
from ..pointwise import Program
from ..pointwise import triton as pointwise


@cache
def _program(layout: Layout, draws: int) -> Program:
    b, d = ([symbol(name, s) for s in range(len(layout))] for name in ("b", "d"))
    n, u = [symbol("n", row) for row in range(draws * len(layout))], b * draws
    for first in range(0, len(n), len(layout)):
        for (out, i, j), weight in layout.product_terms.items():
            u[first + out] += weight * d[i] * n[first + j]
    return Program([b, d, n], u)


def _flat(layout: Layout, inputs: Sequence[Tensor], last: Tensor) -> tuple[Program, list[Tensor]]:
    """B, D, N and a tensor like N, each as [rows, 1, values]."""
    b, _, n = inputs
    draws, size = len(n) if n.ndim > b.ndim else 1, b[0].numel()
    rows = len(layout), len(layout), draws * len(layout), draws * len(layout)
    pairs = zip([*inputs, last], rows, strict=True)
    return _program(layout, draws), [t.reshape(count, 1, size) for t, count in pairs]


def allocate(layout: Layout, inputs: Sequence[Tensor], keep: bool) -> list[Tensor]:
    return [inputs[2].new_empty(inputs[2].shape)]


def forward(layout: Layout, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    program, (*rows, out) = _flat(layout, inputs, results[0])
    pointwise.forward(program, rows, [out])


def backward(
    layout: Layout,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    program, (*rows, seed) = _flat(layout, inputs, grad)
    gradients = pointwise.backward(program, rows, [], seed, needs)
    return [g if g is None else g.view(t.shape) for g, t in zip(gradients, inputs, strict=True)]
