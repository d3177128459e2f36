"""The factor by which deviations must grow for two of them to cover the errors."""

import torch
from torch import Tensor

COVERED = 0.96  # the share of the errors that two deviations are to cover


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
