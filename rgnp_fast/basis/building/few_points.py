"""Finds the few points of a quadrature that fix its linear terms everywhere: empirical interpolation."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from ..predicting.projected import Projected
from ..predicting.terms import InterpolatedTerms, QuadratureTerms
from .spans import extended

SAMPLES = 768  # cases from which the terms are learnt; no case is solved for that
_MOST_POINTS = SAMPLES // 3
_WORTH_IT = 0.5  # the share of the points, below which interpolation is quicker
_MOST_NUMBERS = 2e7  # in the matrices, and in the samples


class _FewPoints(NamedTuple):
    """Values at all Q points are those at these M, times `weights`."""

    points: Tensor  # [M]
    weights: Tensor  # [terms + slopes, M, Q]

    def terms_of(self, whole: QuadratureTerms, parameters: int) -> InterpolatedTerms | None:
        """These terms at the few points, unless that takes too much memory."""
        (count, _, modes), points = whole.tests.shape, self.points
        if len(whole.slopes) * len(points) * modes**2 > _MOST_NUMBERS:
            return None
        matrices = list(map(whole.matrices_of, self.weights[count:], whole.slopes.values()))
        at_points = {name: getattr(whole, name)[:, points] for name in ("x", "given", "offsets")}
        tables = {"tests": self.weights[:count] @ whole.tests, "matrices": torch.stack(matrices)}
        return InterpolatedTerms(whole.terms, parameters, **at_points, **tables)


def _few_points(terms: QuadratureTerms, params: Tensor, tolerance: float) -> _FewPoints | None:
    """Points that give the terms to this relative tolerance in cases like these; None if many are needed."""
    count = terms.x.shape[1]
    if not (terms.is_linear and terms.slopes):
        return None
    if len(params) * count * (len(terms.terms) + len(terms.slopes)) > _MOST_NUMBERS:
        return None
    samples = terms.at_rest(params).numpy()
    if not np.isfinite(samples).all():
        return None
    # Each point counts by its own typical size, so that a poor conductor is held as well as a good one.
    sizes = np.sqrt(np.square(samples).mean(1, keepdims=True))
    sizes = np.maximum(sizes, tolerance * sizes.max(2, keepdims=True))
    span, most = np.zeros((0, count)), min(_MOST_POINTS, _WORTH_IT * count)
    for term, size in zip(samples, sizes, strict=True):
        if size.any():
            scaled = term / size
            scaled /= np.linalg.norm(scaled, axis=1, keepdims=True).clip(1e-100)
            if len(span := extended(span, scaled, tolerance * len(term) ** 0.5)) > most:
                return None
    if not len(span):
        return None
    points = linalg.qr(span, mode="r", pivoting=True)[1][: len(span)]
    sizes = np.where(sizes > 0, sizes, 1)
    weights = np.linalg.solve(span[:, points], span) * sizes / sizes[..., points].swapaxes(1, 2)
    return _FewPoints(torch.from_numpy(points.astype(np.int64)), torch.from_numpy(weights))


def at_few_points(whole: Projected, params: Tensor, tolerance: float) -> Projected:
    """The same equations, with each group of linear terms at a few points if those will do."""
    groups = []
    for terms in whole.groups:
        few = _few_points(terms, params, tolerance)
        groups.append((few.terms_of(terms, params.shape[1]) if few else None) or terms)
    return Projected(groups, **dict(whole.named_buffers(recurse=False)))
