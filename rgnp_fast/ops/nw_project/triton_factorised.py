"""Triton kernels for the RBF projection in two or more dimensions, as matrix products between the
kernel's factor along the last axis (columns) and its factor along the others (rows)."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .triton_dense import gaps, locate, squares, unmasked, write


@triton.jit
def dot(a: tensor, b: tensor) -> tensor:
    # The default precision, TF32, keeps 3 digits.
    return tl.dot(a, b, input_precision="ieee", out_dtype=a.dtype)


@triton.jit
def forward(
    v: tensor,
    x: tensor,
    lengthscale: tensor,
    used: tensor,
    eps: tensor,
    out: tensor,
    scale: tensor,
    row_nodes: tensor,
    last: tensor,
    points: tensor,
    channels: tensor,
    rows: tensor,
    columns: tensor,
    DIMS: constexpr,
    TILE: constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    down, across = tl.cdiv(rows, TILE), tl.cdiv(columns, TILE)
    j = program % across * TILE + tl.arange(0, TILE)
    i = program // across % down * TILE + tl.arange(0, TILE)
    b, c = program // across // down // channels, program // across // down % channels
    length = tl.load(lengthscale + c)
    rate = -0.5 / (length * length)
    top = tl.zeros([TILE, TILE], out.dtype.element_ty)
    bottom = top + tl.load(eps)
    for start in range(0, points, TILE):
        at, live = unmasked(used, b, start + tl.arange(0, TILE), points)
        left = tl.trans(tl.exp(rate * squares(x, at, live, row_nodes, i, i < rows, DIMS, DIMS - 1)))
        gap = gaps(x + (DIMS - 1), at, live, last, j, j < columns, 0, DIMS, 1)
        right = tl.where(live[:, None], tl.exp(rate * gap * gap), 0.0)
        top += dot(left, right * tl.load(v + at * channels + c, live, 0.0)[:, None])
        bottom += dot(left, right)
    node = ((b * rows + i[:, None]) * columns + j[None, :]) * channels + c
    real = (i < rows)[:, None] & (j < columns)[None, :]
    tl.store(out + node, top / bottom, real)
    tl.store(scale + node, 1 / bottom, real)


@triton.jit
def backward(
    v: tensor,
    x: tensor,
    lengthscale: tensor,
    used: tensor,
    eps: tensor,
    out: tensor,
    scale: tensor,
    row_nodes: tensor,
    last: tensor,
    points: tensor,
    channels: tensor,
    rows: tensor,
    columns: tensor,
    grad: tensor,
    grad_v: tensor,
    grad_length: tensor,
    grad_x: tensor,
    DIMS: constexpr,
    TILE: constexpr,
) -> None:
    b, c, n = locate(points, channels, TILE)
    at, live = unmasked(used, b, n, points)
    length = tl.load(lengthscale + c)
    rate = -0.5 / (length * length)
    value = tl.load(v + at * channels + c, live, 0.0)
    of_v, of_length = tl.zeros_like(value), tl.zeros_like(value)
    axis, of_x = tl.arange(0, 4)[None, :], tl.zeros([TILE, 4], value.dtype)
    for first_row in range(0, rows, TILE):
        i = first_row + tl.arange(0, TILE).to(tl.int64)
        square = squares(x, at, live, row_nodes, i, i < rows, DIMS, DIMS - 1)
        left = tl.exp(rate * square)
        of_left = tl.zeros_like(left)
        for first_column in range(0, columns, TILE):
            j = first_column + tl.arange(0, TILE).to(tl.int64)
            gap = gaps(x + (DIMS - 1), at, live, last, j, j < columns, 0, DIMS, 1)
            right = tl.exp(rate * gap * gap)
            node = ((b * rows + i[:, None]) * columns + j[None, :]) * channels + c
            real = (i < rows)[:, None] & (j < columns)[None, :]
            of_top = tl.load(grad + node, real, 0.0) * tl.load(scale + node, real, 0.0)
            of_bottom = -of_top * tl.load(out + node, real, 0.0)
            through_top = dot(left, of_top) * right
            of_log = through_top * value[:, None] + dot(left, of_bottom) * right
            of_v += tl.sum(through_top, 1)
            of_length += tl.sum(of_log * gap * gap, 1)
            of_x += tl.where(axis == DIMS - 1, tl.sum(of_log * gap, 1)[:, None], 0.0)
            of_left += dot(right, tl.trans(of_top)) * value[:, None] + dot(
                right, tl.trans(of_bottom)
            )
        of_left *= left
        of_length += tl.sum(of_left * square, 1)
        for d in tl.static_range(DIMS - 1):
            along = tl.sum(
                of_left * gaps(x, at, live, row_nodes, i, i < rows, d, DIMS, DIMS - 1), 1
            )
            of_x += tl.where(axis == d, along[:, None], 0.0)
    write(
        grad_v,
        grad_length,
        grad_x,
        at * channels + c,
        n < points,
        live,
        of_v,
        -2 * rate * of_length / length,
        -2 * rate * of_x,
        DIMS,
    )
