"""The cases in which a model may be wrong though draws from the prior show nothing.

They lie at the problem's switches and narrow peaks, far out in the tails of its priors, and wherever the model
meets its equations much worse than it usually does.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.lifting import Lifting, far_apart, lifting_of, rough_parts
from ...problem.prior_search import stated_by
from ...problem.priors import NORMAL_REACH, NORMAL_SPAN, Priors
from ..misfit import misfits
from ..model import ForwardModel
from .stream import CaseStream


@dataclass(frozen=True)
class SearchLimits:
    """How far the search goes. Distances are in standard coordinates, and work as `forward.effort` counts it."""

    bulk: float = 0.95  # an unbounded parameter beyond this, 2.4 deviations, is in a tail
    tails: tuple[float, ...] = NORMAL_REACH, 1.3  # the second serves if the first has no solution
    most_at_switches: int = 10
    distinct: float = 0.15  # along the features, between two cases that are both worth solving
    ranking_work: float = 0.15
    candidates: tuple[int, int] = 64, 4096  # the fewest and the most cases to rank
    points: int = 64
    work_per_point: float = 4e-7
    work_per_product: float = 3e-10
    widening: float = 2.0  # of an unbounded prior, for half of the candidates
    usual: float = 0.9  # the quantile of a residual that is its usual level
    outlying: float = 10.0  # a case worth solving has this many times the usual residual
    least_misfit: float = 1e-3  # its residual is also this share of the equation's terms
    most_outliers: int = 2


SEARCH = SearchLimits()


def features_of(model: ForwardModel) -> Lifting:
    """A lifting by all of the problem's switches and peaks."""
    search, terms = model.searches.of_solution, model.priors.is_term.nonzero()[:, 0].tolist()
    return lifting_of(search, rough_parts(search, stated_by(model.pde), terms))


def tail_share(priors: Priors, params: Tensor) -> Tensor:
    """[B]: about how much of the prior is as far out as each case; 1 for one in the bulk."""
    z = priors.standard(params) * ~(priors.bounded | priors.is_term)
    farthest = torch.nn.functional.pad(z.abs(), (0, 1)).amax(1)
    return torch.where(farthest > SEARCH.bulk, torch.special.ndtr(-NORMAL_SPAN * z.norm(dim=1)), 1)


def at_switches(draws: CaseStream, lifting: Lifting, known: Tensor, most: int) -> Tensor:
    """Cases that differ most in their features from the `known` ones, and from each other."""
    if not lifting.features:
        return known[:0]
    cases, priors = draws.model.searches.of_solution.cases_near(draws.seed), draws.priors
    z, taken = (lifting(priors, some)[:, len(priors) :] for some in (cases, known))
    return cases[far_apart(z, min(most, SEARCH.most_at_switches), taken, SEARCH.distinct)]


def in_tails(draws: CaseStream, columns: list[int], reach: float) -> Tensor:
    """For each of these parameters that has no bounds, a case at each end. The others are drawn."""
    priors, ends = draws.priors, []
    low, high = priors.low.clamp(min=-reach), priors.high.clamp(max=reach)
    for column in (i for i in columns if not priors.bounded[i] and not priors.is_term[i]):
        for end in (end[column] for end in (low, high) if end[column].abs() > SEARCH.bulk):
            z = priors.standard(draws.parameters(1))
            z = torch.where(priors.bounded | priors.is_term, z, (z / 2).clamp(low, high))
            z[0, column] = end
            ends.append(priors.physical(z))
    return torch.cat([torch.zeros(0, len(priors), dtype=torch.float64), *ends])


def spread_out(draws: CaseStream, count: int) -> Tensor:
    """Draws from the prior, of which half reach out into its tails."""
    priors = draws.priors
    z, is_open = priors.standard(draws.parameters(count)), ~(priors.bounded | priors.is_term)
    wide = SEARCH.widening * z * is_open
    wide = wide * (NORMAL_REACH / wide.norm(dim=1, keepdim=True)).clamp(max=1)
    z[::2] = torch.where(is_open, wide.clamp(*priors.searched), z)[::2]
    return priors.physical(z)


def of_outlying_residual(draws: CaseStream) -> Tensor:
    """The few cases, among thousands, whose residuals stand far above the usual."""
    model = draws.model
    products = model.cost_of_a_case + model.cost_of_a_read
    each = len(model.pde.equations) * (
        SEARCH.points * len(model.system.layout) * SEARCH.work_per_point
        + SEARCH.work_per_product * products
    )
    count = min(max(int(SEARCH.ranking_work / each), SEARCH.candidates[0]), SEARCH.candidates[1])
    params = torch.cat([spread_out(draws, count), model.own_suspects()])
    search = model.searches.of_solution
    if search.anchors:
        params = torch.cat([params, search.cases_near(draws.seed + 1)[:count]])
    is_doubted = torch.zeros(len(params), dtype=torch.bool)
    for doubt in model.doubts_about(params.to(model.device)):
        is_doubted |= doubt.cases.cpu()
    x = draws.points(params[:1], SEARCH.points)
    sizes = draws.ranks.from_first(misfits(model, x.to(model.device), params.to(model.device)))
    usual = sizes[:, 1:count:2].quantile(SEARCH.usual, 1, keepdim=True)
    scores = (
        torch.where(sizes > SEARCH.least_misfit, sizes / (usual + 1e-12), 0).amax(0) * ~is_doubted
    )
    order = scores.argsort(descending=True)
    outliers = params[order[scores[order] > SEARCH.outlying]]
    if not len(outliers):
        return outliers
    z = draws.priors.standard(outliers)
    return outliers[[0, *far_apart(z, SEARCH.most_outliers - 1, z[:1], 1.0)]]
