"""A sparse polynomial through a few hundred of a model's predictions, to stand for very many more."""

from typing import NamedTuple

import torch
from torch import Tensor

_LOGARITHMIC = 1.5  # a positive parameter whose ends have this ratio is taken by its logarithm
_CASES_PER_TERM = 2.2
_GROWTH, _PATIENCE = 0.25, 4  # of the terms, in one round; and rounds that may bring no gain
_MOST_TRIED = 1500  # new terms in a round
_SKETCH = 12  # random combinations of the values, on which those terms are judged
_EXACT = 1e-9
_POOL = 4096  # of a cloud's cases, among which those to be evaluated are chosen


class Coordinates(NamedTuple):
    """Maps a cloud of parameters onto [-1, 1] along each that varies."""

    columns: Tensor
    is_logarithmic: Tensor
    centre: Tensor
    radius: Tensor

    @classmethod
    def around(cls, cloud: Tensor) -> "Coordinates":
        low, high = cloud.amin(0), cloud.amax(0)
        columns = (high > low).nonzero()[:, 0]
        is_logarithmic = ((low > 0) & (high > _LOGARITHMIC * low))[columns]
        low, high = (
            torch.where(is_logarithmic, end[columns].log(), end[columns]) for end in (low, high)
        )
        return cls(columns, is_logarithmic, (low + high) / 2, (high - low) / 2)

    def __call__(self, params: Tensor) -> Tensor:
        values = params[:, self.columns]
        return (
            torch.where(self.is_logarithmic, values.clamp(min=1e-300).log(), values) - self.centre
        ) / self.radius


def chebyshev_terms(t: Tensor, degrees: Tensor) -> Tensor:
    """[B, T]: products of Chebyshev's polynomials of these degrees [T, P], at coordinates [B, P]."""
    table = [torch.ones_like(t), t]
    for _ in range(int(degrees.max()) - 1 if degrees.numel() else 0):
        table.append(2 * t * table[-1] - table[-2])
    terms = t.new_ones(len(t), len(degrees))
    for by_degree, along in zip(torch.stack(table, 2).unbind(1), degrees.T, strict=True):
        terms = terms * by_degree[:, along]
    return terms


def spread_among(cloud: Tensor, count: int) -> Tensor:
    """Some of a cloud's cases: a third as they come, and then always the farthest from those chosen."""
    t = Coordinates.around(cloud)(cloud)
    rows = torch.randperm(len(t), generator=torch.Generator().manual_seed(0))[:_POOL]
    rows = torch.cat(
        [rows, t.square().sum(1).topk(min(len(t), _POOL // 8)).indices, t.argmin(0), t.argmax(0)]
    )
    t, chosen = t[rows], list(range(min(max(count // 3, 1), len(rows))))
    gaps = torch.cdist(t, t[chosen]).amin(1)
    while len(chosen) < count and gaps.max() > 1e-7:
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum((t - t[chosen[-1]]).norm(dim=1))
    return cloud[rows[chosen]].unique(dim=0)


def _left_out(q: Tensor, values: Tensor) -> Tensor:
    """Each case's error in a least-squares fit to the others, for orthonormal terms q."""
    return (values - q @ (q.T @ values)) / (1 - q.square().sum(1, keepdim=True)).clamp(min=1e-6)


def _degrees(t: Tensor, values: Tensor) -> Tensor:
    """Adds the terms beside those that it has which explain the most, while the left-out errors fall."""
    steps = torch.eye(t.shape[1], dtype=torch.long)
    degrees = best = steps.new_zeros(1, t.shape[1])
    least, waited = torch.inf, 0
    while waited < _PATIENCE and least > _EXACT and len(degrees) * _CASES_PER_TERM <= len(t):
        q = torch.linalg.qr(chebyshev_terms(t, degrees)).Q
        error = _left_out(q, values).square().mean().sqrt().item()
        best, least, waited = (degrees, error, 0) if error < least else (best, least, waited + 1)
        # Two steps as well as one, since a function may be even in a parameter.
        beside = (degrees[:, None] + torch.cat([steps, 2 * steps])).flatten(0, 1)
        new = beside.unique(dim=0)
        new = new[new.sum(1).argsort(stable=True)[:_MOST_TRIED]]
        terms = chebyshev_terms(t, new)
        terms = terms - q @ (q.T @ terms)
        sizes = terms.square().sum(0)
        gains = (values.T @ terms).square().sum(0) / sizes * (sizes > 1e-10 * len(t))
        picks = gains.nan_to_num().topk(min(max(2, int(_GROWTH * len(degrees))), len(new)))
        if not picks.values.any():
            break
        degrees = torch.cat([degrees, new[picks.indices[picks.values > 0]]])
    return best


class Polynomial:
    """A least-squares fit to values [B, M] at parameters [B, P].

    Args:
        weights: [M], how much each column counts in the choice of terms.

    Attributes:
        errors: [M], the root mean square error in a case that is left out.
    """

    def __init__(self, params: Tensor, values: Tensor, weights: Tensor) -> None:
        self.coordinates = Coordinates.around(params)
        t, scaled = self.coordinates(params), (values - values.mean(0)) * weights
        if scaled.shape[1] > _SKETCH:
            generator = torch.Generator().manual_seed(0)
            scaled = scaled @ torch.randn(
                scaled.shape[1], _SKETCH, generator=generator, dtype=t.dtype
            )
        self.degrees = _degrees(t, scaled / (scaled.square().mean().sqrt() + 1e-300))
        terms = chebyshev_terms(t, self.degrees)
        self.coefficients = torch.linalg.lstsq(terms, values, driver="gelsd").solution
        self.errors = _left_out(torch.linalg.qr(terms).Q, values).square().mean(0).sqrt()

    def terms(self, params: Tensor) -> Tensor:
        """[B, T], to be multiplied by `coefficients`."""
        return chebyshev_terms(self.coordinates(params), self.degrees)
