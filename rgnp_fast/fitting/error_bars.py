"""Chooses the errors that a model's error bars are fitted to: real ones, wherever they are known."""

import torch
from torch import Tensor

from ..surrogate.sampling import Sampler
from ..uncertainty.error_bars import BUDGET, Errors, estimated_errors, fit_error_bars
from ..uncertainty.scaling import scale_error_bars
from .cases import EVEN, is_regular
from .comparison import Comparison, of_kinds

_FEWEST_TO_FIT = 6  # solved cases; with fewer, the residual gives the shape and they give the size
_INHERITED = 0.7  # of the solver's estimate: what a taught model's error is taken to be at least
_MOST_POINTS = 200_000  # over all cases


def _real_errors(sampler: Sampler, found: Comparison, evenly: bool) -> Errors:
    surrogate, (x, params), gaps = (
        sampler.surrogate,
        (found.cases.x, found.cases.params),
        found.gaps,
    )
    if evenly:
        gaps = torch.where(
            is_regular(surrogate, x, params)[..., None] | found.cases.is_flat[:, None],
            gaps,
            torch.nan,
        )
        x, gaps = of_kinds(x, EVEN), of_kinds(gaps, EVEN)
    points = slice(_MOST_POINTS // len(x))
    fields, outputs = gaps[:, points].permute(2, 0, 1).tensor_split([surrogate.fields])
    parts = x[:, points], params, fields, outputs[..., : BUDGET.output_examples_per_case]
    return Errors(*(part.to(sampler.device) for part in parts))


def fit_to_best_errors(
    sampler: Sampler, found: Comparison | None, is_resolved: Tensor, taught: bool, show: bool
) -> None:
    """`is_resolved` is as an `Auditor` has it."""
    sampler.start(0)
    if found is None:
        return fit_error_bars(sampler, estimated_errors(sampler, show))
    has_enough = len(found.cases) >= _FEWEST_TO_FIT or not len(sampler.surrogate.priors)
    # A taught model need not have a small residual, which then says little about its error.
    if taught or (has_enough and is_resolved[: sampler.surrogate.fields].all()):
        fit_error_bars(sampler, _real_errors(sampler, found, False))
    else:
        fit_error_bars(sampler, estimated_errors(sampler, show))
    errors, shares = _real_errors(sampler, found, True), found.shares.to(sampler.device)
    if taught:  # it has learned the solver's error too, which no comparison with the solver shows
        hidden = torch.where(
            is_resolved, 1, (_INHERITED * found.solver_errors / found.errors).clamp(min=1)
        )
        factors = (
            hidden.nan_to_num(1, 1)
            .to(sampler.device)[:, None, None]
            .tensor_split([len(errors.error)])
        )
        errors = errors._replace(
            error=errors.error * factors[0], of_outputs=errors.of_outputs * factors[1]
        )
    scale_error_bars(sampler.surrogate, errors, shares, (is_resolved | taught).to(sampler.device))
