"""A model beside solved cases: its errors, as a verdict and its error bars need them."""

import math

import torch
from torch import Tensor

from ...problem.priors import Priors
from ...symbolic.jets import VALUE
from ..model import ForwardModel
from .cases import EVEN, KINDS, STRETCHED, Cases, is_regular
from .rings import point_weights
from .search import tail_share
from .source import MOST_INTEGRALS

_PIECE = 1 << 15  # points that go through the network at once


def rms(values: Tensor, dim: int) -> Tensor:
    return values.square().nanmean(dim).sqrt()


def of_kinds(values: Tensor, kinds: tuple[int, ...]) -> Tensor:
    """The points of these kinds, from values [B, N, ...]."""
    return values.unflatten(1, (-1, KINDS))[:, :, list(kinds)].flatten(1, 2)


@torch.no_grad()
def predicted(model: ForwardModel, points: Tensor, parameters: Tensor, columns: int) -> Tensor:
    """The model's values, [B, N, columns].

    An output with an integral is found at the first points only.
    """
    values = points.new_full((*points.shape[:2], columns), torch.nan)
    together = max(1, _PIECE // points.shape[1])
    outputs = list(model.quantities.items())[: values.shape[2] - model.fields]
    for rows, x, params in zip(
        *(t.split(together) for t in (values, points, parameters)), strict=True
    ):
        x, params = x.to(model.device), params.to(model.device)
        rows[..., : model.fields] = model.mean(x, params)
        for column, (name, quantity) in enumerate(outputs, model.fields):
            some = slice(MOST_INTEGRALS if quantity.integrals else None)
            rows[:, some, column] = model.output(name, x[:, some], params)
    return values


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """[B, columns], of values [B, N, columns] that are NaN where there is none."""
    weights = weights[..., None] * ~values.isnan()
    return torch.where(weights > 0, weights * values, 0).sum(1) / weights.sum(1)


def units_of(
    model: ForwardModel, cases: Cases, values: Tensor, variation: Tensor | None = None
) -> Tensor:
    """[B, columns]: what an error is divided by, given the cases' values at some of their points."""
    variation = rms(values - values.nanmean(1, keepdim=True), 1) if variation is None else variation
    typical = (cases.weights @ rms(values, 1).nan_to_num().square() / cases.weights.sum()).sqrt()
    if (is_zero := cases.is_zero.all(0)).any():  # the size that the problem's terms give it
        x, params = (t[:8].to(model.device) for t in (cases.x, cases.params))
        scale = rms(model.system.boundary(x, params, VALUE)[1][0].flatten(1), 1).cpu()
        scale = torch.cat([scale, rms(cases.terms, 0)[len(scale) :]])
        typical = torch.where(is_zero, scale, typical)
    # Far out in a tail, a number may be thousands of times its typical size.
    is_far = (cases.weights == 0) & (tail_share(Priors(model.pde.priors), cases.params) < 1)
    typical = typical.maximum(rms(values, 1).nan_to_num() * is_far[:, None])
    return torch.where(cases.is_flat | cases.is_zero, typical, variation)


class Comparison:
    """A model's errors in some solved cases.

    Args:
        has_rings: their points are from `CaseStream.points_with_rings`.

    Attributes:
        gaps: [B, N, columns], the model less the solver.
        shares: [B], of the prior, for which each case stands.
        is_trivial: the solution is zero in every case.
        relative: [measures, B, columns], each case's error: evenly over the domain, and then in any
            stretched coordinates. An entry of a vector has that of the whole vector.
        lost: the entries that are smaller than their vector's error.
        apart: as `relative`, but with each entry against its own variation.
    """

    def __init__(self, model: ForwardModel, cases: Cases, has_rings: bool = False) -> None:
        emulated = predicted(model, cases.x, cases.params, cases.values.shape[2])
        self.cases, gaps = cases, emulated.nan_to_num(1e100) - cases.values
        regular = is_regular(model, cases.x, cases.params)[..., None] | cases.is_flat[:, None]
        values, counted = (torch.where(regular, t, torch.nan) for t in (cases.values, gaps))
        self.shares = cases.weights / cases.weights.sum()
        self.gaps, self.is_trivial = gaps, bool(cases.is_zero[:, : model.fields].all())
        measures = (EVEN, STRETCHED)[: 1 + bool(model.ansatz.stretched)]
        sizes = torch.stack([rms(of_kinds(counted, kinds), 1) for kinds in measures])
        units = torch.stack([units_of(model, cases, of_kinds(values, kinds)) for kinds in measures])
        if has_rings and model.ansatz.singular:
            is_even = torch.isin(torch.arange(cases.x.shape[1]) % KINDS, torch.tensor(EVEN))
            weights = point_weights(model, cases.x, cases.params, is_even)
            variation = _mean((values - _mean(values, weights)[:, None]).square(), weights).sqrt()
            sizes[0] = _mean(counted.square(), weights).sqrt()
            units[0] = units_of(model, cases, of_kinds(values, EVEN), variation)
        self.apart = (sizes / units).nan_to_num(0.0, 1e100)
        self.relative, self.lost = self.apart.clone(), list[int]()
        for group in model.pde.groups_in([*model.pde.fields, *model.pde.outputs][: gaps.shape[2]]):
            is_zero = cases.is_zero[:, group].all(0)
            unit = (units[..., group] * (~is_zero | is_zero.all())).norm(dim=2, keepdim=True)
            error = sizes[..., group].norm(dim=2, keepdim=True)
            self.relative[..., group] = (error / unit).nan_to_num(0.0, 1e100)
            is_lost = self._over_prior(units[..., group] / unit) < self._over_prior(error / unit)
            self.lost += [
                column for column, lost in zip(group, is_lost & ~is_zero, strict=True) if lost
            ]

    def _over_prior(self, relative: Tensor) -> Tensor:
        return (self.shares @ relative.square()).sqrt().amax(0)

    @property
    def errors_apart(self) -> Tensor:
        return self._over_prior(self.apart)

    @property
    def errors(self) -> Tensor:
        """[columns]: the relative error over the prior."""
        return self._over_prior(self.relative)

    @property
    def solver_errors(self) -> Tensor:
        return rms(self.cases.errors, 0)

    def shortfall(self, underestimate: float) -> Tensor:
        """[columns]: the factor by which `errors` fall short, if the model has the solver's own error too.

        A model that is made of the solver's solutions does. See `ErrorEstimate.underestimate`.
        """
        ratios = underestimate * self.solver_errors / self.errors
        return ratios.nan_to_num(1.0).clamp(1, underestimate)

    @property
    def by_case(self) -> Tensor:
        """[B, columns]: the larger of each case's measures."""
        return self.relative.amax(0)

    def bounds(self) -> tuple[float, float]:
        """The bounds between which the largest error over the whole prior lies.

        Errors are heavy-tailed, so the sample's own spread is widened.
        """
        squares, count = self.relative.square(), len(self.cases)
        mean = self.shares @ squares
        doubt = 2 * (self.shares.square() @ (squares - mean[:, None]).square()).sqrt()
        low, high = (mean - doubt).clamp(min=0).sqrt().max(), (mean + doubt).sqrt().max()
        return low.item() / (1 + 1 / count), high.item() * (1 + 2 / math.sqrt(count))
