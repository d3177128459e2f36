"""The log-density of a Gaussian whose covariance is diagonal plus low-rank."""

import math
from types import SimpleNamespace

import torch
from torch import Tensor

from ..dispatch import Op, floating
from . import reference

TRITON_RANK = 64  # the largest that its kernels hold
_CONFIG = SimpleNamespace(key="")
op = Op("lowrank_log_prob", reference.apply, lambda key: _CONFIG)


def lowrank_log_prob(
    value: Tensor, loc: Tensor, cov_factor: Tensor, cov_diag: Tensor, *, backend: str | None = None
) -> Tensor:
    """Log-density of N(loc, diag(cov_diag) + V V^T) in O(n r^2), accumulated in float64.

    Args:
        value, loc, cov_diag: [..., n]. The leading axes broadcast.
        cov_factor: V, [..., n, r], with r from 0 up.

    A `cov_diag` of 0 or below is an error on the CPU. On a GPU, where looking would stall the
    stream, it gives NaN.
    """
    value, loc, factor, diag = floating(
        value=value, loc=loc, cov_factor=cov_factor, cov_diag=cov_diag
    )
    shape = value.shape
    if backend is None and value.is_cuda and factor.shape[-1] > TRITON_RANK:
        backend = "reference"
    if len(shape) == 2 and shape == loc.shape == diag.shape == factor.shape[:-1]:
        return op(_CONFIG, backend, value, loc, factor, diag)
    shapes = [shape, loc.shape, factor.shape[:-1], diag.shape]
    problem = "expected value, loc and cov_diag [..., n] and cov_factor [..., n, r], not {}"
    given = [tuple(t.shape) for t in (value, loc, diag, factor)]
    if not all(shapes) or any(s[-1] != shape[-1] for s in shapes):
        raise ValueError(problem.format(given))
    try:
        *batch, n = torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise ValueError(problem.format(given) + ": they do not broadcast") from None
    count, rank = math.prod(batch), factor.shape[-1]
    value, loc, diag = (t.expand(*batch, n).reshape(count, n) for t in (value, loc, diag))
    factor = factor.expand(*batch, n, rank).reshape(count, n, rank)
    return op(_CONFIG, backend, value, loc, factor, diag).reshape(batch)
