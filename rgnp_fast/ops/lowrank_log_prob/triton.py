"""The low-rank density in Triton, one program per case and in float64 throughout.
`csrc/lowrank_log_prob/cpu.h` explains the arithmetic."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from ...errors import BackendError
from .._triton import launch, pieces
from . import TRITON_RANK
from .native import allocate
from .reference import refuse_diagonal

__all__ = ["allocate", "backward", "forward"]


@triton.jit
def _read(
    value: tensor,
    loc: tensor,
    factor: tensor,
    diag: tensor,
    at: tensor,
    real: tensor,
    rank: tensor,
    R: constexpr,
) -> tuple[tensor, tensor, tensor]:
    k = tl.arange(0, R)[None, :]
    gap = tl.load(value + at, real, 0.0).to(tl.float64) - tl.load(loc + at, real, 0.0).to(
        tl.float64
    )
    rows = tl.load(factor + at[:, None] * rank + k, real[:, None] & (k < rank), 0.0).to(tl.float64)
    return gap, rows, tl.load(diag + at, real, 1.0).to(tl.float64)


@triton.jit
def _forward(
    value: tensor,
    loc: tensor,
    factor: tensor,
    diag: tensor,
    out: tensor,
    saved: tensor,
    n: tensor,
    rank: tensor,
    R: constexpr,
    BLOCK: constexpr,
) -> None:
    b, k = tl.program_id(0).to(tl.int64), tl.arange(0, R)
    row, column = k[:, None], k[None, :]
    inverse = (row == column).to(tl.float64)
    capacitance, projected = inverse, tl.zeros([R], tl.float64)
    for start in range(0, n, BLOCK):
        i = start + tl.arange(0, BLOCK)
        gap, rows, variance = _read(value, loc, factor, diag, b * n + i, i < n, rank, R)
        weighted = rows / variance[:, None]
        capacitance += tl.sum(weighted[:, :, None] * rows[:, None, :], 0)
        projected += tl.sum(weighted * gap[:, None], 0)

    # Cholesky by columns. The same eliminations turn `inverse` into L^-1, and `projected` into L^-1 b.
    energy = tl.zeros([BLOCK], tl.float64)
    for j in range(rank):
        pivots = tl.sum(tl.where(column == j, capacitance, 0.0), 1)
        pivot = tl.maximum(tl.sum(tl.where(k == j, pivots, 0.0)), 1.0, tl.PropagateNan.ALL)
        energy += tl.log(pivot) / BLOCK
        root = tl.sqrt(pivot)
        below = tl.where(k > j, pivots / root, 0.0)
        capacitance -= below[:, None] * below[None, :]
        done = tl.sum(tl.where(row == j, inverse, 0.0), 0) / root
        inverse = tl.where(row == j, done[None, :], inverse - below[:, None] * done[None, :])
        entry = tl.sum(tl.where(k == j, projected, 0.0)) / root
        projected = tl.where(k == j, entry, projected - below * entry)
    mean = tl.sum(inverse * projected[:, None], 0)
    base = saved + b * (rank + 1) * rank
    tl.store(base + row * rank + column, inverse, (row < rank) & (column < rank))
    tl.store(base + rank * rank + k, mean, k < rank)

    for start in range(0, n, BLOCK):
        i = start + tl.arange(0, BLOCK)
        gap, rows, variance = _read(value, loc, factor, diag, b * n + i, i < n, rank, R)
        left = gap - tl.sum(rows * mean[None, :], 1)
        log_two_pi = tl.full([BLOCK], 1.8378770664093453, tl.float64)
        energy += tl.where(i < n, left * left / variance + tl.log(variance) + log_two_pi, 0.0)
    tl.store(out + b, (-0.5 * (tl.sum(energy) + tl.sum(mean * mean))).to(out.dtype.element_ty))


@triton.jit
def _backward(
    value: tensor,
    loc: tensor,
    factor: tensor,
    diag: tensor,
    saved: tensor,
    grad: tensor,
    grad_loc: tensor,
    grad_factor: tensor,
    grad_diag: tensor,
    n: tensor,
    rank: tensor,
    R: constexpr,
    BLOCK: constexpr,
) -> None:
    program, blocks, k = tl.program_id(0).to(tl.int64), tl.cdiv(n, BLOCK), tl.arange(0, R)
    b, i = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    row, column, at = k[:, None], k[None, :], b * n + i
    base = saved + b * (rank + 1) * rank
    inverse = tl.load(base + row * rank + column, (row < rank) & (column < rank), 0.0)
    mean = tl.load(base + rank * rank + k, k < rank, 0.0)
    gap, rows, variance = _read(value, loc, factor, diag, at, i < n, rank, R)
    g = tl.load(grad + b).to(tl.float64)
    alpha = (gap - tl.sum(rows * mean[None, :], 1)) / variance
    half = tl.sum(rows[:, None, :] * inverse[None, :, :], 2)
    solved = tl.sum(half[:, :, None] * inverse[None, :, :], 1) / variance[:, None]
    of_diag = 0.5 * (alpha * alpha - (1 - tl.sum(half * half, 1) / variance) / variance)
    of_factor = alpha[:, None] * mean[None, :] - solved
    dtype = grad_loc.dtype.element_ty
    tl.store(grad_loc + at, (g * alpha).to(dtype), i < n)
    tl.store(grad_diag + at, (g * of_diag).to(dtype), i < n)
    tl.store(
        grad_factor + at[:, None] * rank + column,
        (g * of_factor).to(dtype),
        (i < n)[:, None] & (column < rank),
    )


def _constants(rank: int) -> dict[str, int]:
    if rank > TRITON_RANK:
        raise BackendError(
            f"lowrank_log_prob on 'triton' holds ranks up to {TRITON_RANK}, not {rank}"
        )
    size = next(size for size in (2, 8, 16, 64) if rank <= size)
    return {"R": size, "BLOCK": max(2, min(256, 4096 // size**2))}


def forward(config: object, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    batch, n, rank = inputs[2].shape
    if inputs[3].is_cpu and (inputs[3] <= 0).any():
        refuse_diagonal(inputs[3])
    launch(
        _forward, batch, *(t.contiguous() for t in inputs), *results, n, rank, **_constants(rank)
    )


def backward(
    config: object,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    batch, n, rank = inputs[2].shape
    grads, constants = [t.new_empty(t.shape) for t in inputs[1:]], _constants(rank)
    tensors = [t.contiguous() for t in (*inputs, results[1], grad)]
    launch(_backward, batch * pieces(n, constants["BLOCK"]), *tensors, *grads, n, rank, **constants)
    return [-grads[0], *grads]
