"""The factor by which deviations must grow for two of them to cover the errors."""

import torch
from torch import Tensor

COVERED = 0.96  # the share of the errors that two deviations are to cover
_SMALL_SAMPLE = 3.0  # over the number of cases: the margin for each e-fold by which they differ
_SCATTER = 0.1, 1.0  # the least of that which is added, and the most that counts


def covering_factor(errors: Tensor, deviations: Tensor, weights: Tensor | None = None) -> Tensor:
    """For each row of errors and deviations [rows, B, N]; NaN for a row with no usable value.

    A value is left out if its error is NaN, or its deviation is 0.

    Args:
        weights: of the cases, [B] or [rows, B]. One row of errors may go with many of weights.
    """
    ratios = torch.where(deviations > 0, errors.abs() / deviations, torch.nan)
    weights = ratios.new_ones(ratios.shape[1]) if weights is None else weights
    weights = torch.where(ratios.isnan(), 0, weights[..., None]).flatten(1)
    ratios, order = (part.expand_as(weights) for part in ratios.flatten(1).sort(1))
    cumulative = weights.gather(1, order).cumsum(1)
    return ratios.gather(1, torch.searchsorted(cumulative, COVERED * cumulative[:, -1:]))[:, 0] / 2


def margin(errors: Tensor, deviations: Tensor) -> Tensor:
    """For each row of [rows, B, N]: the further factor that new cases need.

    They hold larger errors than a few have shown, and the more so the more those few differ.
    """
    squares = torch.where(errors.isnan(), torch.nan, deviations).square().nanmean(2)
    logs = (errors.square().nanmean(2) / squares).log() / 2
    logs = torch.where(logs.isfinite(), logs, torch.nan)
    count = logs.isfinite().sum(1)
    scatter = ((logs - logs.nanmean(1, keepdim=True)).square().nansum(1) / (count - 1)).sqrt()
    allowance = _SMALL_SAMPLE / count * (scatter + _SCATTER[0]).clamp(max=_SCATTER[1])
    return 1 + torch.where(count > 1, allowance, 0)
