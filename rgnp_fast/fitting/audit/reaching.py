"""Gives an audited model its `Reach`, from the cases that the audit solved."""

import torch
from torch import Tensor

from ...basis.basis import Basis
from ...forward.cases.cases import EVEN, is_regular
from ...forward.cases.comparison import Comparison, of_kinds, rms
from ...forward.cases.search import features_of
from ...forward.cases.source import MOST_INTEGRALS
from ...forward.reach import Reach
from ...forward.surrogate import Surrogate
from ...forward.verdict import WORST_ALLOWED

# A case's error bars are wrong if its root mean square error is this many deviations.
_TOO_NARROW = 2.5
_OWN = 0.6  # of a case's error: the most that the solver's own may be, for it to count


def _shortfall(model: Surrogate, comparison: Comparison) -> Tensor:
    """[B, columns]: each case's error over its error bar."""
    cases, some = comparison.cases, slice(8 * MOST_INTEGRALS)
    x, params = (part.to(model.device) for part in (cases.x[:, some], cases.params))
    bars = torch.full_like(gaps := comparison.gaps[:, some], torch.nan)
    bars[..., : model.fields] = model.field(x, params).stddev.cpu()
    for column, (name, quantity) in enumerate(model.quantities.items(), model.fields):
        few = slice(MOST_INTEGRALS if quantity.integrals else None)
        few = few if quantity.varies_along else slice(1)
        bars[:, few, column] = model.output_stddev(name, x[:, few], params).cpu()
    counts = is_regular(model, cases.x[:, some], cases.params)[..., None] | cases.is_flat[:, None]
    counts = counts & gaps.isfinite() & bars.isfinite()
    gaps, bars = (
        rms(of_kinds(torch.where(counts, part, torch.nan), EVEN), 1) for part in (gaps, bars)
    )
    return (gaps / bars).nan_to_num(1, 1).clamp(1, 1e30)


@torch.no_grad()
def fit_reach(model: Surrogate, comparison: Comparison | None) -> None:
    """`comparison` has the audit's draws, and then the cases that it searched out, which have no weight."""
    model.reach = None
    if comparison is None:
        return
    if not isinstance(model, Basis):
        model.lifting = features_of(model)
    count, priors = len(model.priors), model.priors
    columns = [i for i in model.varied if i >= count or not model.pde.priors[i].is_term]
    if not columns:
        return
    z = model.lifted(comparison.cases.params.to(model.device)).cpu().nan_to_num()[:, columns]
    ones = z.new_ones(len(model.lifting.features))
    is_closed = torch.cat([priors.bounded.cpu(), ones > 0])[columns]
    low, high = z.amin(0), z.amax(0)
    ends = (
        torch.cat([end.cpu(), sign * ones])[columns]
        for end, sign in ((priors.low, -1), (priors.high, 1))
    )
    low, high = (
        # A normal prior may be cut off well inside the bulk.
        torch.where(is_closed | (end.abs() < 1), end, reached)
        for end, reached in zip(ends, (low, high), strict=True)
    )
    errors, factors = comparison.by_case, _shortfall(model, comparison)
    is_wrong = (factors > _TOO_NARROW) & (comparison.cases.errors < _OWN * errors)
    errors = (errors * (comparison.cases.errors < _OWN * errors)).amax(1)
    is_spot = (comparison.cases.weights == 0) & (
        is_wrong.any(1) | (errors > WORST_ALLOWED * model.settings.tolerance)
    )
    model.reach = Reach(
        columns=torch.tensor(columns),
        low=low.minimum(z.amin(0)),
        high=high.maximum(z.amax(0)),
        good=z[~is_spot],
        spots=z[is_spot],
        factors=torch.where(is_wrong, factors, 1)[is_spot],
        errors=errors[is_spot],
    ).to(model.device)
