"""Triton kernels for the projection in linear time. See `linear.Kernels` for what each does.

Places come in float64, and their differences are rounded. `numbers` holds a launch's real scalars,
since Triton would pass those as float32, and then its axes.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .triton_factorised import dot


@triton.jit
def _profile(
    square: tensor, limit: tensor, series: tensor, terms: tensor, RADIAL: constexpr
) -> tuple[tensor, tensor, tensor]:
    """At squared distances in widths: the weight, minus its slope over the distance, and its
    derivative by the width's logarithm."""
    if RADIAL:
        a = tl.minimum(tl.sqrt(square), limit)
        twice = a * (4 / limit) - 2
        before, now = twice / 2, tl.zeros_like(a) + 1
        weight, descent, growth = tl.zeros_like(a), tl.zeros_like(a), tl.zeros_like(a)
        for k in range(terms):
            weight += tl.load(series + 3 * k) * now
            descent += tl.load(series + 3 * k + 1) * now
            growth += tl.load(series + 3 * k + 2) * now
            before, now = now, twice * now - before
        decay = tl.where(a < limit, tl.exp(-a), 0.0)
        weight, growth = weight * decay, growth * decay
        pull = tl.where(a > 0, descent * decay / tl.where(a > 0, a, 1.0), 0.0)
    else:
        weight = tl.exp(-0.5 * square)
        pull, growth = weight, weight * square
    return weight, pull, growth


@triton.jit
def spread(
    values: tensor,
    x: tensor,
    numbers: tensor,
    series: tensor,
    sizes: tensor,
    members: tensor,
    ranges: tensor,
    starts: tensor,
    sums: tensor,
    terms: tensor,
    columns: tensor,
    batch: tensor,
    nodes: tensor,
    blocks: tensor,
    runs: tensor,
    tiles: tensor,
    DIMS: constexpr,
    TILE: constexpr,
    COLUMNS: constexpr,
    RADIAL: constexpr,
) -> None:
    """A program owns one block of nodes of one case, and visits the `runs` of sorted points near it."""
    program = tl.program_id(0).to(tl.int64)
    b, block, column = program // blocks, program % blocks, tl.arange(0, COLUMNS)
    node = tl.load(members + block * TILE + tl.arange(0, TILE))  # negative for none
    unit, limit = tl.load(numbers), tl.load(numbers + 1).to(sums.dtype.element_ty)
    total = tl.zeros([TILE, COLUMNS], sums.dtype.element_ty)
    for run in range(runs):
        at = ranges + (block * runs + run) * 2
        begin = tl.load(starts + b * tiles + tl.load(at))
        end = tl.load(starts + b * tiles + tl.load(at + 1))
        for first in range(begin, end, TILE):
            n = first + tl.arange(0, TILE)
            square, rest = tl.zeros([TILE, TILE], total.dtype), tl.maximum(node, 0)
            for d in tl.static_range(DIMS - 1, -1, -1):
                size = tl.load(sizes + 3 * d)
                place = tl.load(numbers + tl.load(sizes + 3 * d + 1) + rest % size)
                gap = (
                    place[:, None] - tl.load(x + n * DIMS + d, n < end, 0.0).to(tl.float64)[None, :]
                )
                gap = (gap * unit).to(total.dtype)
                square += gap * gap
                rest = rest // size
            weight, _, _ = _profile(square, limit, series, terms, RADIAL)
            exists = (n < end)[:, None] & (column < columns)[None, :]
            total += dot(
                weight, tl.load(values + n[:, None] * columns + column[None, :], exists, 0.0)
            )
    real = (node >= 0)[:, None] & (column < columns)[None, :]
    tl.store(sums + (column[None, :] * batch + b) * nodes + node[:, None], total, real)


@triton.jit
def gather(
    values: tensor,
    x: tensor,
    numbers: tensor,
    series: tensor,
    sizes: tensor,
    chosen: tensor,
    corners: tensor,
    grad: tensor,
    grad_values: tensor,
    grad_x: tensor,
    grad_width: tensor,
    terms: tensor,
    columns: tensor,
    batch: tensor,
    nodes: tensor,
    points: tensor,
    count: tensor,
    window: tensor,
    DIMS: constexpr,
    TILE: constexpr,
    COLUMNS: constexpr,
    RADIAL: constexpr,
) -> None:
    """A program owns some of the `count` sorted points. Each has a window of nodes from its own corner."""
    n = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    live, column, axis = n < count, tl.arange(0, COLUMNS)[None, :], tl.arange(0, 4)[None, :]
    b = tl.load(chosen + n, live, 0) // points
    unit, limit = tl.load(numbers), tl.load(numbers + 1).to(grad.dtype.element_ty)
    of_values = tl.zeros([TILE, COLUMNS], grad.dtype.element_ty)
    of_x, of_width = tl.zeros([TILE, 4], of_values.dtype), tl.zeros([TILE], of_values.dtype)
    for first in range(0, window, TILE):
        q = (first + tl.arange(0, TILE)).to(tl.int64)
        square, node = tl.zeros([TILE, TILE], of_x.dtype), tl.zeros([TILE, TILE], tl.int64)
        for d in tl.static_range(DIMS):
            index, gap = _in_window(x, numbers, sizes, corners, n, live, q, d, DIMS)
            gap = (gap * unit).to(of_x.dtype)
            square += gap * gap
            node = node * tl.load(sizes + 3 * d) + index
        weight, pull, growth = _profile(square, limit, series, terms, RADIAL)
        real, both = live[:, None] & (q < window)[None, :], tl.zeros_like(square)
        for k in range(columns):
            incoming = tl.load(grad + (k * batch + b[:, None]) * nodes + node, real, 0.0)
            of_values += tl.where(column == k, tl.sum(incoming * weight, 1)[:, None], 0.0)
            both += incoming * tl.load(values + n * columns + k, live, 0.0)[:, None]
        of_width += tl.sum(both * growth, 1)
        for d in tl.static_range(DIMS):
            _, gap = _in_window(x, numbers, sizes, corners, n, live, q, d, DIMS)
            along = tl.sum(both * pull * (gap * unit * unit).to(of_x.dtype), 1)
            of_x += tl.where(axis == d, along[:, None], 0.0)
    tl.store(
        grad_values + n[:, None] * columns + column, of_values, live[:, None] & (column < columns)
    )
    tl.store(grad_x + n[:, None] * DIMS + axis, of_x, live[:, None] & (axis < DIMS))
    tl.store(grad_width + n, of_width, live)


@triton.jit
def _in_window(
    x: tensor,
    numbers: tensor,
    sizes: tensor,
    corners: tensor,
    n: tensor,
    live: tensor,
    q: tensor,
    d: constexpr,
    DIMS: constexpr,
) -> tuple[tensor, tensor]:
    """Along axis d, [points, places in the window]: the node's index, and the node less the point."""
    for later in tl.static_range(d + 1, DIMS):
        q = q // tl.load(sizes + 3 * later + 2)
    index = (
        tl.load(corners + n * DIMS + d, live, 0)[:, None]
        + (q % tl.load(sizes + 3 * d + 2))[None, :]
    )
    place = tl.load(numbers + tl.load(sizes + 3 * d + 1) + index)
    return index, place - tl.load(x + n * DIMS + d, live, 0.0).to(tl.float64)[:, None]


@triton.jit
def blur(
    values: tensor,
    numbers: tensor,
    out: tensor,
    lines: tensor,
    sources: tensor,
    targets: tensor,
    after: tensor,
    adds: tensor,
    TILE: constexpr,
) -> None:
    """`numbers`: 1 / width, the two coefficients, the sources, the targets, and each block's band."""
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(targets, TILE)
    block, line = program % blocks, program // blocks * TILE + tl.arange(0, TILE)
    i, band = block * TILE + tl.arange(0, TILE), numbers + 3 + sources + targets + 2 * block
    target = tl.load(numbers + 3 + sources + i, i < targets, 0.0)
    total = tl.zeros([TILE, TILE], out.dtype.element_ty)
    constant, quadratic = tl.load(numbers + 1).to(total.dtype), tl.load(numbers + 2).to(total.dtype)
    end = tl.load(band + 1).to(tl.int64)
    for first in range(tl.load(band).to(tl.int64), end, TILE):
        j = first + tl.arange(0, TILE)
        gap = (target[:, None] - tl.load(numbers + 3 + j, j < end, 0.0)[None, :]) * tl.load(numbers)
        square = (gap * gap).to(total.dtype)
        at = (line[None, :] // after * sources + j[:, None]) * after + line[None, :] % after
        read = tl.load(values + at, (j < end)[:, None] & (line < lines)[None, :], 0.0)
        total += dot((constant + quadratic * square) * tl.exp(-0.5 * square), read)
    at = (line[None, :] // after * targets + i[:, None]) * after + line[None, :] % after
    real = (i < targets)[:, None] & (line < lines)[None, :]
    if adds != 0:
        total += tl.load(out + at, real, 0.0)
    tl.store(out + at, total, real)
