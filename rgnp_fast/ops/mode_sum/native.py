"""`mode_sum` on the C++ kernel."""

from torch import Tensor

from .. import extension
from ..extension import launch, view


def apply(
    weights: Tensor, rows: Tensor, in_time: Tensor, modes: Tensor, coefficients: Tensor
) -> Tensor:
    out = modes.new_empty(len(coefficients), weights.shape[1], modes.shape[1])
    inputs = (view(part.detach()) for part in (weights, rows, in_time, modes, coefficients))
    launch(extension.native.mode_sum, *inputs, out)
    return out
