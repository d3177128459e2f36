"""torch's operations, each in terms of the few that a `Graph` has. They are named and called as ATen's are."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .graph import Unexportable

Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


def _real(x: Any) -> Any:
    return x.double() if isinstance(x, Tensor) else torch.tensor(float(x), dtype=torch.float64)


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = _real(x) if min is None else torch.maximum(_real(x), _real(min))
    return x if max is None else torch.minimum(x, _real(max))


def _finite(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Tensor:
    most = torch.finfo(x.dtype).max
    x = torch.where(
        x == math.inf,
        _real(most if posinf is None else posinf),
        torch.where(x == x, x, _real(nan or 0)),
    )
    return torch.where(x == -math.inf, _real(-most if neginf is None else neginf), x)


def _angle(y: Tensor, x: Tensor) -> Tensor:
    turned = torch.where(y >= 0, _real(math.pi), _real(-math.pi)) * (x < 0)
    return torch.where(y == 0, turned, torch.atan(y / x) + turned)


RULES |= {
    "neg": lambda x: -1 * x,
    "rsub": lambda a, b, alpha=1: _real(b) - a * alpha,
    "reciprocal": lambda x: torch.div(_real(1), x),
    "cos": lambda x: torch.sin(x + math.pi / 2),
    "tan": lambda x: x.sin() / x.cos(),
    "sinh": lambda x: x.tanh() * x.cosh(),
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asin": lambda x: torch.atan(x / (1 - x * x).sqrt()),
    "acos": lambda x: math.pi / 2 - x.asin(),
    "atan2": _angle,
    "erfc": lambda x: 1 - x.erf(),
    "log1p": lambda x: torch.where(x.abs() < 1e-5, x - x * x / 2, (1 + x).log()),
    "sigmoid": lambda x: 1 / (1 + (-x).exp()),
    "silu": lambda x: x / (1 + (-x).exp()),
    "softplus": lambda x, beta=1, threshold=20: (
        (x * beta).clamp(min=0) / beta + (-(x * beta).abs()).exp().log1p() / beta
    ),
    "_softmax": lambda x, dim, _: (e := (x - x.amax(dim, True)).exp()) / e.sum(dim, True),
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "remainder": lambda a, b: a - (a / b).floor() * b,
    "lt": lambda a, b: torch.gt(_real(b), a),
    "le": lambda a, b: torch.ge(_real(b), a),
    "ne": lambda a, b: 1 - _real(a == b),
    "isnan": lambda x: x != x,
    **dict.fromkeys(("bitwise_not", "logical_not"), lambda x: x == 0),
    **dict.fromkeys(("bitwise_and", "logical_and"), lambda a, b: _real(a) * _real(b)),
    **dict.fromkeys(("bitwise_or", "logical_or"), lambda a, b: torch.maximum(_real(a), _real(b))),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "nan_to_num": _finite,
    "masked_fill": lambda x, mask, value: torch.where(mask, _real(value), _real(x)),
    "fill": lambda x, value: _real(value).expand_as(x),
    "copy": lambda x, source, *_: source.expand_as(x),
    "mm": lambda a, b: torch.bmm(a[None], b[None])[0],
    "mv": lambda a, b: (a * b).sum(1),
    "dot": lambda a, b: (a * b).sum(),
    "addmm": lambda x, a, b, beta=1, alpha=1: x * beta + (a @ b) * alpha,
    "stack": lambda parts, dim=0: torch.cat([part.unsqueeze(dim) for part in parts], dim),
    "repeat": lambda x, counts: _moved(x, lambda at: at.repeat(counts)),
    "flip": lambda x, dims: _moved(x, lambda at: at.flip(dims)),
    "mean": lambda x, dim=None, keepdim=False, **_: (
        (sums := x.sum(dim, keepdim)) * (sums.numel() / x.numel())
    ),
    "amin": lambda x, dim=(), keepdim=False: -(-_real(x)).amax(dim, keepdim),
    "argmin": lambda x, dim=None, keepdim=False: (-_real(x)).argmax(dim, keepdim),
    "any": lambda x, dim=(), keepdim=False: _real(x != 0).amax(dim, keepdim),
    "all": lambda x, dim=(), keepdim=False: _real(x != 0).amin(dim, keepdim),
    "linalg_vector_norm": lambda x, ord=2, dim=None, keepdim=False, **_: (
        (x.abs() ** ord).sum(dim, keepdim) ** (1 / ord)
    ),
    "searchsorted": lambda line, x, right=False, **_: (torch.ge if right else torch.gt)(
        x[..., None], line[..., None, :]
    ).sum(-1),
    "index_select": lambda x, dim, index: x[(slice(None),) * (dim % x.ndim) + (index,)],
}


def _moved(x: Tensor, move: Callable[[Tensor], Tensor]) -> Tensor:
    """An operation that only moves numbers about, in a way that never changes."""
    return x.take(move(torch.arange(x.numel()).view(x.shape)))


@_rule("max")
def _greatest(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    return x.amax() if dim is None else (x.amax(dim, keepdim), x.argmax(dim, keepdim))


@_rule("min")
def _least(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    return x.amin() if dim is None else (x.amin(dim, keepdim), x.argmin(dim, keepdim))


@_rule("sort")
def _sorted(x: Tensor, dim: int = -1, descending: bool = False, **_: Any) -> tuple[Tensor, Tensor]:
    order = (_real(x) if descending else -_real(x)).topk(x.shape[dim], dim).indices
    return x.gather(dim, order), order


@_rule("constant_pad_nd")
def _padded(x: Tensor, pad: Sequence[int], value: float = 0) -> Tensor:
    for axis, ends in enumerate(zip(pad[::2], pad[1::2], strict=True), 1):
        before, after = (
            x.new_full((*x.shape[:-axis], n, *x.shape[x.ndim - axis + 1 :]), value) for n in ends
        )
        x = torch.cat([before, x, after], -axis)
    return x


@_rule("gather")
def _gathered(x: Tensor, dim: int, index: Tensor, **_: Any) -> Tensor:
    ranges = [
        torch.arange(n).view(-1, *[1] * (x.ndim - 1 - axis)) for axis, n in enumerate(index.shape)
    ]
    ranges[dim] = index
    return x[tuple(ranges)]


def _positions(shape: Sequence[int], indices: Sequence[Tensor | None]) -> Tensor:
    """Where `x[indices]` reads a contiguous x."""
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    if any(index.dtype == torch.bool for index in given.values()):
        return torch.ops.aten.index(torch.arange(math.prod(shape)).view(*shape), indices)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    picked = reduce(
        torch.add,
        ((index + shape[axis] * (index < 0)) * strides[axis] for axis, index in given.items()),
    )
    others = [axis for axis in range(len(shape)) if axis not in given]
    before = min(given) if max(given) - min(given) < len(given) else 0
    positions = picked[(None,) * before + (...,) + (None,) * (len(others) - before)]
    for place, axis in enumerate(others):
        after = positions.ndim - 1 - place - picked.ndim * (place >= before)
        positions = positions + (torch.arange(shape[axis]) * strides[axis]).view(-1, *[1] * after)
    return positions


@_rule("index")
def _indexed(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    return x.take(_positions(x.shape, indices).long())


@_rule("index_put", "_index_put_impl")
def _with_values(
    x: Tensor, indices: Sequence[Tensor | None], values: Tensor, accumulate: bool = False, *_: Any
) -> Tensor:
    if accumulate:
        raise Unexportable("it adds into an array, which the export cannot")
    at = _positions(x.shape, indices).long()
    return x.put(at, values.expand_as(at))


def _solved(matrix: Tensor, sides: Tensor) -> Tensor:
    """Gauss and Jordan's elimination with partial pivoting, for [..., n, n] and [..., n, k]. No row is moved."""
    size, pivots = matrix.shape[-1], list[Tensor]()
    table = torch.cat([matrix.expand(*sides.shape[:-1], size), sides], -1)
    is_free = torch.ones_like(table[..., 0])
    for _ in range(size):
        column, table = table[..., 0], table[..., 1:]
        pivots.append(((column.abs() + 1e-300) * is_free).argmax(-1, keepdim=True))
        is_pivot = _real(torch.arange(size) == pivots[-1])
        row = (
            table.take_along_dim(pivots[-1][..., None], -2)
            / column.gather(-1, pivots[-1])[..., None]
        )
        table, is_free = table - (column - is_pivot)[..., None] * row, is_free - is_pivot
    return table.take_along_dim(torch.cat(pivots, -1)[..., None], -2)


def _cofactors(a: Tensor) -> Tensor:
    """Of a matrix of two or three rows."""
    if a.shape[-1] == 2:
        return a.flip(-1, -2) * a.new_tensor([[1, -1], [-1, 1]])
    next_, last = [1, 2, 0], [2, 0, 1]
    return (
        a[..., next_, :][..., next_] * a[..., last, :][..., last]
        - a[..., next_, :][..., last] * a[..., last, :][..., next_]
    )


@_rule("_linalg_det")
def _determinant(a: Tensor) -> tuple[Tensor, None, None]:
    return (a[..., 0, :] * _cofactors(a)[..., 0, :]).sum(-1), None, None


@_rule("linalg_inv_ex")
def _inverse(a: Tensor, **_: Any) -> tuple[Tensor, None]:
    if a.shape[-1] not in (2, 3):
        return _solved(a, torch.eye(a.shape[-1], dtype=a.dtype).expand_as(a)), None
    cofactors = _cofactors(a)
    return cofactors.mT / (a[..., :1, :] * cofactors[..., :1, :]).sum(-1, keepdim=True), None


@_rule("_linalg_solve_ex")
def _solution(a: Tensor, b: Tensor, **_: Any) -> tuple[Tensor, None, None, None]:
    return _solved(a, b), None, None, None


# An inverse stands for the factors.
RULES["linalg_lu_factor_ex"] = lambda a, **_: (_inverse(a)[0], None, None)
RULES["linalg_lu_solve"] = lambda inverse, pivots, b, **_: inverse @ b
RULES["_linalg_check_errors"] = lambda *_, **__: None
