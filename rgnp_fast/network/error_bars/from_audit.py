"""Chooses the errors that a model's error bars are fitted to: real ones, wherever they are known."""

import torch
from torch import Tensor

from ...forward.cases.cases import EVEN, is_regular
from ...forward.cases.comparison import Comparison, of_kinds
from ...forward.sampling import Sampler
from ..network import Network
from .fitting import BUDGET, Errors, estimated_errors, fit_error_bars
from .scaling import scale_error_bars

_FEWEST_TO_FIT = 6  # solved cases; with fewer, the residual gives the shape and they give the size
_INHERITED = 0.7  # of the solver's estimate: what a taught model's error is taken to be at least
_MOST_POINTS = 200_000  # over all cases


def _real_errors(surrogate: Network, comparison: Comparison, evenly: bool) -> Errors:
    x, params, gaps = comparison.cases.x, comparison.cases.params, comparison.gaps
    if evenly:
        counts = is_regular(surrogate, x, params)[..., None] | comparison.cases.is_flat[:, None]
        gaps = torch.where(counts, gaps, torch.nan)
        x, gaps = of_kinds(x, EVEN), of_kinds(gaps, EVEN)
    points = slice(_MOST_POINTS // len(x))
    fields, outputs = gaps[:, points].permute(2, 0, 1).tensor_split([surrogate.fields])
    parts = x[:, points], params, fields, outputs[..., : BUDGET.output_examples_per_case]
    return Errors(*(part.to(surrogate.device) for part in parts))


def fit_to_best_errors(
    surrogate: Network, comparison: Comparison | None, is_resolved: Tensor, taught: bool, show: bool
) -> None:
    """Fits the error bars to an audit's comparison, if it has one. See `Measurer.is_resolved`."""
    sampler = Sampler(surrogate, surrogate.settings.seed)
    sampler.start(0)
    if comparison is None:
        return fit_error_bars(surrogate, sampler, estimated_errors(surrogate, sampler, show))
    has_enough = len(comparison.cases) >= _FEWEST_TO_FIT or not len(surrogate.priors)
    # A taught model need not have a small residual, which then says little about its error.
    if taught or (has_enough and is_resolved[: surrogate.fields].all()):
        fit_error_bars(surrogate, sampler, _real_errors(surrogate, comparison, False))
    else:
        fit_error_bars(surrogate, sampler, estimated_errors(surrogate, sampler, show))
    errors = _real_errors(surrogate, comparison, True)
    shares = comparison.shares.to(surrogate.device)
    if taught:  # it has learned the solver's error too, which no comparison with the solver shows
        hidden = torch.where(
            is_resolved, 1, (_INHERITED * comparison.solver_errors / comparison.errors).clamp(min=1)
        )
        widening = hidden.nan_to_num(1, 1).to(surrogate.device)
        factors = widening[:, None, None].tensor_split([len(errors.error)])
        errors = errors._replace(
            error=errors.error * factors[0], of_outputs=errors.of_outputs * factors[1]
        )
    scale_error_bars(surrogate, errors, shares, (is_resolved | taught).to(surrogate.device))
