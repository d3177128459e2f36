"""Sums finite-element modes at points, for many cases at once. Private to the package."""

import torch
from torch import Tensor

from ..backends import ON_CPU, preferring
from ..dispatch import is_plain
from . import native, reference


def mode_sum(
    weights: Tensor,
    rows: Tensor,
    in_time: Tensor,
    modes: Tensor,
    coefficients: Tensor,
    backend: str | None = None,
) -> Tensor:
    """out[b, n, f] = sum of weights[b, n, l] modes[rows[b, n, l], f, r] in_time[b, n, k] coefficients[b, k, r].

    The kernel gives values only, so gradients go through the reference. All is in float64.

    Args:
        weights, rows: each point's shape functions and their nodes, [B or 1, N, L].
        in_time: the modes in time at each point, [B or 1, N, K].
        modes: the modes in space, [nodes, F, R].
        coefficients: [B, K, R].
    """
    is_native = (preferring(backend, "mode_sum", modes) or ON_CPU) == "native"
    kernel = native if is_native and is_plain(weights, in_time, modes, coefficients) else reference
    return kernel.apply(weights, rows.to(torch.int32), in_time, modes, coefficients)
