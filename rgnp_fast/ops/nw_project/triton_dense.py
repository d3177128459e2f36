"""Triton kernels for any projection kernel. `csrc/nw_project/dense.h` explains the arithmetic."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor


@triton.jit
def locate(count: tensor, channels: tensor, TILE: constexpr) -> tuple[tensor, tensor, tensor]:
    """This program's case, channel and tile of `count` items, all in 64 bits."""
    program = tl.program_id(0).to(tl.int64)
    tiles = tl.cdiv(count, TILE)
    return (
        program // tiles // channels,
        program // tiles % channels,
        program % tiles * TILE + tl.arange(0, TILE),
    )


@triton.jit
def gaps(
    x: tensor,
    at: tensor,
    live: tensor,
    nodes: tensor,
    g: tensor,
    real: tensor,
    d: constexpr,
    DIMS: constexpr,
    STRIDE: constexpr,
) -> tensor:
    """Node minus point along one axis, [points, nodes]."""
    return (
        tl.load(nodes + g * STRIDE + d, real, 0.0)[None, :]
        - tl.load(x + at * DIMS + d, live, 0.0)[:, None]
    )


@triton.jit
def squares(
    x: tensor,
    at: tensor,
    live: tensor,
    nodes: tensor,
    g: tensor,
    real: tensor,
    DIMS: constexpr,
    STRIDE: constexpr,
) -> tensor:
    gap = gaps(x, at, live, nodes, g, real, 0, DIMS, STRIDE)
    total = gap * gap
    for d in tl.static_range(1, STRIDE):
        gap = gaps(x, at, live, nodes, g, real, d, DIMS, STRIDE)
        total += gap * gap
    return total


@triton.jit
def unmasked(used: tensor, b: tensor, n: tensor, points: tensor) -> tuple[tensor, tensor]:
    at = b * points + n
    return at, tl.load(used + at, n < points, 0) != 0


@triton.jit
def _rate(length: tensor, KERNEL: constexpr) -> tensor:
    rate = (
        0.5 / (length * length)
        if KERNEL == 0
        else tl.sqrt(tl.zeros_like(length) + (2 * KERNEL - 1)) / length
    )
    return rate


@triton.jit
def _profile(a: tensor, KERNEL: constexpr) -> tuple[tensor, tensor]:
    """k and -dk/da, each over exp(-a)."""
    if KERNEL < 2:
        value = tl.zeros_like(a) + 1
        descent = value
    elif KERNEL == 2:
        value, descent = 1 + a, a
    else:
        value, descent = 1 + a + a * a / 3, a * (1 + a) / 3
    return value, descent


@triton.jit
def forward(
    v: tensor,
    x: tensor,
    lengthscale: tensor,
    used: tensor,
    eps: tensor,
    out: tensor,
    scale: tensor,
    nodes: tensor,
    shifts: tensor,
    points: tensor,
    channels: tensor,
    count: tensor,
    DIMS: constexpr,
    TILE: constexpr,
    KERNEL: constexpr,
    SHIFTED: constexpr,
) -> None:
    b, c, g = locate(count, channels, TILE)
    real = g < count
    rate = _rate(tl.load(lengthscale + c), KERNEL)
    top = tl.zeros([TILE], out.dtype.element_ty)
    shift = tl.zeros_like(top)
    bottom = shift + tl.load(eps)
    if SHIFTED:
        shift += float("inf")
        for start in range(0, points, TILE):
            at, live = unmasked(used, b, start + tl.arange(0, TILE), points)
            r = squares(x, at, live, nodes, g, real, DIMS, DIMS)
            shift = tl.minimum(shift, tl.min(tl.where(live[:, None], r, float("inf")), 0))
        shift = tl.where(shift == float("inf"), 0.0, shift)
        if KERNEL > 0:
            shift = tl.sqrt(shift)
        tl.store(shifts + b * count + g, shift, g < tl.where(c == 0, count, 0))
        bottom = tl.exp(tl.minimum(bottom + rate * shift, 80.0))  # here eps holds its logarithm
    for start in range(0, points, TILE):
        at, live = unmasked(used, b, start + tl.arange(0, TILE), points)
        r = squares(x, at, live, nodes, g, real, DIMS, DIMS)
        if KERNEL > 0:
            r = tl.sqrt(r)
        k, _ = _profile(rate * r, KERNEL)
        k = tl.where(
            live[:, None],
            k * tl.exp(tl.minimum(rate * (shift[None, :] - r), 0.0, tl.PropagateNan.ALL)),
            0.0,
        )
        top += tl.sum(k * tl.load(v + at * channels + c, live, 0.0)[:, None], 0)
        bottom += tl.sum(k, 0)
    inverse = tl.where(bottom == 0, 0.0, 1 / tl.where(bottom == 0, 1.0, bottom))
    tl.store(out + (b * count + g) * channels + c, top * inverse, real)
    tl.store(scale + (b * count + g) * channels + c, inverse, real)


@triton.jit
def backward(
    v: tensor,
    x: tensor,
    lengthscale: tensor,
    used: tensor,
    eps: tensor,
    out: tensor,
    scale: tensor,
    nodes: tensor,
    shifts: tensor,
    points: tensor,
    channels: tensor,
    count: tensor,
    grad: tensor,
    grad_v: tensor,
    grad_length: tensor,
    grad_x: tensor,
    DIMS: constexpr,
    TILE: constexpr,
    KERNEL: constexpr,
    SHIFTED: constexpr,
) -> None:
    b, c, n = locate(points, channels, TILE)
    at, live = unmasked(used, b, n, points)
    length = tl.load(lengthscale + c)
    rate = _rate(length, KERNEL)
    value = tl.load(v + at * channels + c, live, 0.0)
    of_v, of_length = tl.zeros_like(value), tl.zeros_like(value)
    axis, of_x = tl.arange(0, 4)[None, :], tl.zeros([TILE, 4], value.dtype)
    for start in range(0, count, TILE):
        g = start + tl.arange(0, TILE).to(tl.int64)
        real, node = g < count, (b * count + g) * channels + c
        r = squares(x, at, live, nodes, g, real, DIMS, DIMS)
        if KERNEL > 0:
            r = tl.sqrt(r)
        exponent = -rate * r
        if SHIFTED:
            exponent = rate * (tl.load(shifts + b * count + g, real, 0.0)[None, :] - r)
        weight = tl.load(grad + node, real, 0.0) * tl.load(scale + node, real, 0.0)
        e = tl.exp(tl.minimum(exponent, 0.0, tl.PropagateNan.ALL)) * weight[None, :]
        k, descent = _profile(rate * r, KERNEL)
        closer = e * descent * (value[:, None] - tl.load(out + node, real, 0.0)[None, :]) * rate
        of_v += tl.sum(e * k, 1)
        of_length += tl.sum(closer * r, 1)
        pull = (
            2 * closer if KERNEL == 0 else tl.where(r == 0, 0.0, closer / tl.where(r == 0, 1.0, r))
        )
        for d in tl.static_range(DIMS):
            along = tl.sum(pull * gaps(x, at, live, nodes, g, real, d, DIMS, DIMS), 1)
            of_x += tl.where(axis == d, along[:, None], 0.0)
    if KERNEL == 0:
        of_length *= 2
    write(
        grad_v,
        grad_length,
        grad_x,
        at * channels + c,
        n < points,
        live,
        of_v,
        of_length / length,
        of_x,
        DIMS,
    )


@triton.jit
def write(
    grad_v: tensor,
    grad_length: tensor,
    grad_x: tensor,
    at: tensor,
    exists: tensor,
    live: tensor,
    of_v: tensor,
    of_length: tensor,
    of_x: tensor,
    DIMS: constexpr,
) -> None:
    axis = tl.arange(0, 4)[None, :]
    tl.store(grad_v + at, tl.where(live, of_v, 0.0), exists)
    tl.store(grad_length + at, tl.where(live, of_length, 0.0), exists)
    tl.store(
        grad_x + at[:, None] * DIMS + axis,
        tl.where(live[:, None], of_x, 0.0),
        exists[:, None] & (axis < DIMS),
    )
