"""Sets the overall size of the error bars from real errors."""

import torch
from torch import Tensor

from ...forward.coverage import covering_factor, margin
from ..network import Network
from .fitting import REGRESSION, Errors

_FEWEST_HELD = 10  # cases
_MOST_UNRESOLVED = 3.0  # widening, by errors that may be the solver's
_FRONT_ALLOWANCE = 1.2  # how much wider on the whole the error bars may be, for following a front


def _factors(errors: Tensor, deviations: Tensor, shares: Tensor) -> Tensor:
    """For each row of [rows, B, N]. The error bars' shape was fitted to all but the first cases, and
    so flatters the others."""
    held, whole = slice(len(shares) // REGRESSION.held_out), _covering(errors, deviations, shares)
    if held.stop < _FEWEST_HELD:
        return whole
    return whole.maximum(_covering(errors[:, held], deviations[:, held], shares[held]))


def _covering(errors: Tensor, deviations: Tensor, shares: Tensor) -> Tensor:
    """The covering factor, with an allowance for how few the cases are."""
    widening = margin(errors, deviations)
    return (widening * covering_factor(errors, deviations, shares)).nan_to_num(1.0).clamp(min=1e-9)


def _trusted(factors: Tensor, is_resolved: Tensor) -> Tensor:
    halfway = factors.sqrt().clamp(max=_MOST_UNRESOLVED)
    return torch.where(is_resolved, factors, factors.minimum(halfway))


@torch.no_grad()
def scale_error_bars(
    surrogate: Network, errors: Errors, shares: Tensor, is_resolved: Tensor
) -> None:
    """Multiplies each field's and output's deviation, so that two of them cover these errors.

    Args:
        shares: [B], the weights of the cases.
        is_resolved: False for a field or an output whose errors may be mostly the solver's. Those are
            an upper bound, so they widen its error bars only part of the way.
    """
    x, params, of_fields, of_outputs = errors
    resolved = is_resolved.tensor_split([surrogate.fields])
    # The widening at fronts is kept for a field only if it makes the error bars narrower on the whole.
    fronts, trials = torch.stack([surrogate.front, 0 * surrogate.front]), []
    for front in fronts:
        surrogate.front.copy_(front)
        scale = surrogate.error_scale(x, params).permute(2, 0, 1)
        factors = _trusted(_factors(of_fields, scale, shares), resolved[0])
        square = torch.where(of_fields.isnan(), torch.nan, scale).square().nanmean((1, 2))
        trials.append(torch.stack([factors * square.sqrt(), factors, front]))
    _, factors, front = torch.where(trials[0][0] <= _FRONT_ALLOWANCE * trials[1][0], *trials)
    surrogate.front.copy_(front)
    surrogate.error_unit.mul_(factors)
    if names := surrogate.quantities:
        some = x[:, : of_outputs.shape[2]]
        deviations = torch.stack([surrogate.output_stddev(name, some, params) for name in names])
        surrogate.output_unit.mul_(_trusted(_factors(of_outputs, deviations, shares), resolved[1]))
