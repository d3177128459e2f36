"""Tells when a variance rests on so few draws that most of it may lie beyond the farthest."""

from collections.abc import Sequence

from torch import Tensor

from ..errors import warn
from .inputs import Inputs

_HEAVY = 0.04  # of the variance, in one draw beyond what a normal distribution would put there
_SEVERAL = 6
_NORMAL = 16.0  # variances in the farthest of some thousand normal draws


def share_of_farthest(draws: Tensor) -> Tensor:
    """[M], for draws [S, M]: how much more of the variance the farthest holds than it would if they were normal."""
    squares = (draws - draws.mean(0)).square()
    largest = squares.topk(min(_SEVERAL, len(draws)), 0).values
    stands_out = largest[0] > 2 * largest[-1]  # the draws of a rare plateau are alike
    return (stands_out * largest[0] / squares.sum(0)).nan_to_num() - _NORMAL / len(draws)


def warn_of_heavy_tails(shares: Tensor, names: Sequence[str], inputs: Inputs) -> Tensor:
    """Which of [N, F] have one, from their `share_of_farthest`. Warns of each name that does."""
    is_heavy = (shares > _HEAVY) & bool(inputs.dims)
    for name in (name for name, heavy in zip(names, is_heavy.any(0), strict=True) if heavy):
        warn(
            f"{name} has so heavy a tail that a few draws hold much of its variance. Its mean and its "
            "deviation may be far too small; its quantiles, and `exceeds`, still hold"
        )
    return is_heavy
