"""The density of one column's misfits [K, M], under each model of the noise.

An unknown size or correlation length is integrated out, so the posterior is over the problem's own
unknowns alone. Beside the noise stands the prediction's error: a rough part, which adds to each
reading's variance, and a smooth part of low rank.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..limits import require_memory
from ..observations.records import Records

FREEDOM = 4  # of the heavy-tailed noise


@dataclass(frozen=True)
class Marginalising:
    """The quadrature by which an unknown noise is integrated out."""

    cells: int = 16  # over the noise's logarithm
    reach: float = 4.5  # the cells span this many of its deviations each way
    tail: float = 7.0  # upwards they span this much more, over the number of readings
    iterations: int = 8  # of the search for its peak
    lengths: int = 32  # cells over the correlation length's logarithm
    trial_lengths: int = 256  # the lengths that are tried, to place those cells
    shortest: float = 0.1  # of the usual gap between readings
    longest: float = 3.0  # of the longest record
    negligible: float = 1e-5  # a smooth error's variance, beside the noise's


MARGINAL = Marginalising()


class PredictionError(NamedTuple):
    """The covariance of a prediction's error at one column's readings."""

    rough: Tensor  # [M]: a variance
    smooth: Tensor  # [M, R]: a factor of a covariance


class Sizes(NamedTuple):
    """Nodes [..., G] of the quadrature over an unknown noise."""

    ratio: Tensor  # of the variance to the one at which the model was set up
    deviation: Tensor
    log_mass: Tensor  # under the prior


class NoiseModel(ABC):
    """The density of one column's misfits.

    Args:
        given: each reading's deviation [M]; or, if that is unknown, its least and its greatest. With a
            `Normal` noise of a given size, every array may have a leading axis over the cases of a batch.
        misfit: [M], at a likely point. An unknown noise is set up for misfits of about this size.

    Attributes:
        weight: [M], one over the deviation of the noise and the rough error together.
    """

    def __init__(
        self, given: Tensor | tuple[float, float], error: PredictionError, misfit: Tensor
    ) -> None:
        self.given, self.error = given, error
        if isinstance(given, Tensor):
            self._set_up(given**2, misfit)
            return
        self._rough = error.rough.median()
        variance = misfit.square().mean()
        for _ in range(2):
            self._variance = variance.clamp(given[0] ** 2, given[1] ** 2)
            self._set_up(self._variance, misfit)
            variance = self.deviation(misfit[None])[0] ** 2

    def _set_up(self, variance: Tensor, misfit: Tensor) -> None:
        self.weight = (variance + self.error.rough + 1e-300).rsqrt()
        factor = self.error.smooth * self.weight[..., None]
        if factor.square().sum() > MARGINAL.negligible:
            values, vectors = torch.linalg.eigh(factor.mT @ factor)
            counts = values > MARGINAL.negligible
            factor = (factor @ vectors * counts[..., None, :])[
                ..., counts.view(-1, counts.shape[-1]).any(0)
            ]
        else:
            factor = factor[..., :0]
        self._prepare(factor, misfit * self.weight)

    @abstractmethod
    def _prepare(self, smooth: Tensor, weighted: Tensor) -> None:
        """Sets up what the density needs, from the smooth error's factor, with orthogonal columns, and
        the misfit; both weighted.
        """

    @abstractmethod
    def _joint(self, weighted: Tensor) -> tuple[Tensor, Sizes]:
        """The log-density [K, ...] at each node of the quadrature, for an unknown noise."""

    @abstractmethod
    def _log_density(self, weighted: Tensor) -> Tensor:
        """The log-density [K], for a noise of a given size."""

    @abstractmethod
    def gram(self, rows: Tensor) -> Tensor:
        """Inner products [K, J, J] of a misfit and its derivatives [K, J, M], under the precision
        that this misfit implies."""

    @property
    def is_unknown(self) -> bool:
        return not isinstance(self.given, Tensor)

    @property
    def deviations_alone(self) -> Tensor:
        """[M]: about the deviation of the noise, without the prediction's error."""
        if isinstance(self.given, Tensor):
            return self.given
        return self._variance.sqrt().expand_as(self.weight)

    def _sizes(self, ratio: Tensor, count: Tensor | float) -> Sizes:
        """Nodes about the likeliest `ratio`, which `count` normal readings' worth of evidence fix."""
        whole = self._variance + self._rough
        least, most = (((end**2 + self._rough) / whole).log() for end in self.given)
        centre, reach = ratio.log().clamp(least, most), MARGINAL.reach * (2 / count) ** 0.5
        low = (centre - reach).clamp(min=least)
        high = (centre + reach + 2 * MARGINAL.tail / count).clamp(max=most)
        shares = torch.linspace(0, 1, 2 * MARGINAL.cells + 1, dtype=low.dtype, device=low.device)
        ratios = torch.lerp(low[..., None], high[..., None], shares).exp()
        variances = (ratios * whole - self._rough).clamp(min=self.given[0] ** 2)
        masses = variances[..., ::2].log().diff().clamp(min=1e-300)
        return Sizes(ratios[..., 1::2], variances[..., 1::2].sqrt(), masses.log())

    def log_density(self, misfit: Tensor) -> Tensor:
        """The log-density [K], up to a constant."""
        if not self.is_unknown:
            return self._log_density(misfit * self.weight[..., None, :])
        return self._joint(misfit * self.weight)[0].flatten(1).logsumexp(1)

    def deviation(self, misfit: Tensor, quantiles: Tensor | None = None) -> Tensor:
        """[K]: the noise's mean for each misfit, or its values at these quantiles [K]."""
        if isinstance(self.given, Tensor):
            return self.given.mean().expand(len(misfit))
        joint, sizes = self._joint(misfit * self.weight)
        chances, deviations = joint.flatten(1).softmax(1), sizes.deviation.flatten(1)
        if quantiles is None:
            return (chances * deviations).sum(1)
        picks = (chances.cumsum(1) < quantiles[:, None]).sum(1, keepdim=True)
        return deviations.gather(1, picks.clamp(max=chances.shape[1] - 1))[:, 0]


class Normal(NoiseModel):
    """Independent normal noise. Its sums of squares have an axis of hypotheses, for `Correlated`."""

    def _prepare(self, smooth: Tensor, weighted: Tensor) -> None:
        self._excess = smooth.square().sum(-2)[..., None, :]  # [L, R]: the smooth error's variances
        self._directions = (smooth / (self._excess + 1e-300).sqrt())[..., None, :, :]  # [L, M, R]
        self._log_weights = smooth.new_zeros(1)

    def _squares(self, weighted: Tensor) -> Tensor:
        """The sum of squares under each hypothesis, [K, L]."""
        return weighted.square().sum(-1, keepdim=True)

    def _parts(self, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """The squares along the smooth error's directions [K, L, R], and the rest [K, L]."""
        along = (weighted[..., None, :, :] @ self._directions).transpose(-3, -2).square()
        return along, (self._squares(weighted) - along.sum(-1)).clamp(min=0)

    def _by_hypothesis(self, weighted: Tensor) -> Tensor:
        (along, rest), excess = self._parts(weighted), self._excess[..., None, :, :]
        return self._log_weights - (rest + (along / (1 + excess) + excess.log1p()).sum(-1)) / 2

    def _log_density(self, weighted: Tensor) -> Tensor:
        return self._by_hypothesis(weighted).logsumexp(-1)

    def _likeliest(self, along: Tensor, rest: Tensor, readings: int) -> tuple[Tensor, Tensor]:
        """The ratio [K, L], by MacKay's iteration, and how many readings are left to fix it."""
        ratio, count = (rest + along.sum(2)) / readings + 1e-200, torch.full_like(rest, readings)
        for _ in range(MARGINAL.iterations if along.shape[2] else 0):
            kept = ratio[..., None] / (ratio[..., None] + self._excess)
            count = (readings - (1 - kept).sum(2)).clamp(min=0.05)
            ratio = (rest + (along * kept**2).sum(2)) / count + 1e-200
        return ratio, count

    def _joint(self, weighted: Tensor) -> tuple[Tensor, Sizes]:
        (along, rest), readings = self._parts(weighted), weighted.shape[1]
        sizes = self._sizes(*self._likeliest(along.detach(), rest.detach(), readings))
        variances = sizes.ratio[..., None] + self._excess[:, None]
        terms = (along[:, :, None] / variances + variances.log()).sum(3)
        terms = (
            terms + rest[..., None] / sizes.ratio + (readings - along.shape[2]) * sizes.ratio.log()
        )
        return self._log_weights[:, None] + sizes.log_mass - terms / 2, sizes

    def _whitened(self, rows: Tensor, hypothesis: Tensor) -> Tensor:
        return rows

    def gram(self, rows: Tensor) -> Tensor:
        rows, ratio = rows * self.weight[..., None, None, :], rows.new_ones(())
        best: Tensor = rows.new_zeros(1, dtype=torch.long)
        if self.is_unknown:
            joint, sizes = self._joint(rows[:, 0])
            ratio = 1 / (joint.flatten(1).softmax(1) / sizes.ratio.flatten(1)).sum(1)[:, None, None]
            best = joint.logsumexp(2).argmax(1) if len(self._log_weights) > 1 else best
        elif len(self._log_weights) > 1:
            best = self._by_hypothesis(rows[:, 0]).argmax(1)
        along, excess = rows @ self._directions[..., best, :, :], self._excess[..., best, None, :]
        rows = self._whitened(rows, best)
        return (rows @ rows.mT - (along * (excess / (ratio + excess))) @ along.mT) / ratio


class Correlated(Normal):
    """Normal noise that is correlated exponentially along each record. Each hypothesis is a length."""

    def __init__(
        self,
        given: Tensor | tuple[float, float],
        error: PredictionError,
        misfit: Tensor,
        records: Records,
    ) -> None:
        gaps = records.gaps[np.isfinite(records.gaps) & (records.gaps > 0)]
        spans = [
            np.where(np.isfinite(g), g, 0).sum()
            for g in np.split(records.gaps, np.flatnonzero(np.isinf(records.gaps)))
        ]
        self._ends = (
            math.log(MARGINAL.shortest * np.median(gaps)),
            math.log(MARGINAL.longest * max(spans)),
        )
        # Two readings at one moment would otherwise have to be equal.
        self._gaps = misfit.new_tensor(np.r_[np.inf, np.maximum(records.gaps, gaps.min() / 2)])
        self._before = torch.empty(len(misfit), dtype=torch.long, device=misfit.device)
        order = torch.from_numpy(records.order).to(misfit.device)
        self._before[order], self._gaps[order] = order.roll(1), self._gaps.clone()
        super().__init__(given, error, misfit)

    def _try(self, edges: Tensor) -> None:
        """Cells with these edges, in the length's logarithm."""
        self.lengths = ((edges[1:] + edges[:-1]) / 2).exp()
        self._memory = (-self._gaps / self.lengths[:, None]).exp()  # [L, M]
        self._fresh = -(-2 * self._gaps / self.lengths[:, None]).expm1()  # the variance that is new
        self._log_weights = edges.diff().log() - self._fresh.log().sum(1) / 2

    def _edges(self, weighted: Tensor) -> Tensor:
        """The edges of the cells over the length's logarithm.

        Half of the cells go where this misfit puts the length.
        """
        edges = torch.linspace(*self._ends, MARGINAL.trial_lengths + 1).to(weighted)
        self._try(edges)
        squares = self._squares(weighted[None])[0] + 1e-200
        fit = (
            self._log_weights - (len(weighted) * squares.log() if self.is_unknown else squares) / 2
        )
        shares = ((fit / 9).softmax(0) + 1 / len(fit)).cumsum(0) / 2
        marks = np.linspace(0, 1, MARGINAL.lengths + 1)
        return edges.new_tensor(np.interp(marks, [0, *shares.tolist()], edges.tolist()))

    def _prepare(self, smooth: Tensor, weighted: Tensor) -> None:
        size = (
            8 * len(smooth) * (4 * MARGINAL.lengths * smooth.shape[1] + 6 * MARGINAL.trial_lengths)
        )
        require_memory(size, "correlated noise in this many readings", "thin the records")
        self._try(self._edges(weighted))
        every = torch.arange(MARGINAL.lengths, device=smooth.device)
        white = self._whitened(smooth.T.expand(len(every), -1, -1), every)  # [L, R, M]
        self._excess, vectors = torch.linalg.eigh(white @ white.mT)
        self._excess = self._excess.clamp(min=1e-6 * MARGINAL.negligible)
        # Back through the whitening's transpose, so that they apply to misfits as they are.
        back = vectors.mT @ white / (self._excess[..., None] * self._fresh[:, None]).sqrt()
        self._directions = back.index_add(2, self._before, -self._memory[:, None] * back).mT

    def _squares(self, weighted: Tensor) -> Tensor:
        before, memory = weighted[:, self._before], self._memory
        # Of the change from the reading before, which keeps its digits when the memory is long.
        change, lost, precision = weighted - before, 1 - memory, 1 / self._fresh
        squares = change.square() @ precision.T + before.square() @ (lost**2 * precision).T
        return squares + 2 * (change * before) @ (lost * precision).T

    def _whitened(self, rows: Tensor, hypothesis: Tensor) -> Tensor:
        memory, fresh = self._memory[hypothesis, None], self._fresh[hypothesis, None]
        return (rows - memory * rows[..., self._before]) / fresh.sqrt()


class Student(NoiseModel):
    """Heavy-tailed noise. The deviation is the distribution's scale.

    The smooth error is taken at its likeliest.
    """

    def _prepare(self, smooth: Tensor, weighted: Tensor) -> None:
        self._smooth, trust = smooth, torch.ones_like(weighted)
        unit = torch.eye(smooth.shape[1]).to(smooth)
        for _ in range(3):
            trusted = smooth.T * trust
            self._estimator = torch.linalg.solve(unit + trusted @ smooth, trusted).T
            trust = (FREEDOM + 1) / (FREEDOM + self._parts(weighted)[0] ** 2)

    def _parts(self, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """What is left for the noise, and the smooth error's coefficients."""
        coefficients = weighted @ self._estimator
        return weighted - coefficients @ self._smooth.T, coefficients

    @staticmethod
    def _terms(squares: Tensor, ratio: Tensor | float) -> Tensor:
        return -(FREEDOM + 1) / 2 * (squares / (FREEDOM * ratio)).log1p().sum(1)

    def _log_density(self, weighted: Tensor) -> Tensor:
        left, coefficients = self._parts(weighted)
        return self._terms(left**2, 1.0) - coefficients.square().sum(1) / 2

    def _likeliest(self, squares: Tensor) -> Tensor:
        ratio = 1.8 * squares.median(1, keepdim=True).values + 1e-3 * squares.mean(1, keepdim=True)
        for _ in range(MARGINAL.iterations):
            shares = squares / (FREEDOM * ratio + squares + 1e-200)
            ratio = ratio * ((FREEDOM + 1) * shares.mean(1, keepdim=True)) ** 1.5
        return ratio[:, 0] + 1e-200

    def _joint(self, weighted: Tensor) -> tuple[Tensor, Sizes]:
        (left, coefficients), readings = self._parts(weighted), weighted.shape[1]
        squares = left**2
        sizes = self._sizes(self._likeliest(squares.detach()), readings * FREEDOM / (FREEDOM + 3))
        terms = torch.stack([self._terms(squares, ratio[:, None]) for ratio in sizes.ratio.T], 1)
        terms = terms - (readings * sizes.ratio.log() + coefficients.square().sum(1, True)) / 2
        return sizes.log_mass + terms, sizes

    def gram(self, rows: Tensor) -> Tensor:
        left, coefficients = self._parts(rows * self.weight)
        squares, ratio = left[:, 0] ** 2, rows.new_ones(1)
        if self.is_unknown:
            ratio = self._sizes(self._likeliest(squares), math.inf).ratio[:, 0]
        trust = (FREEDOM + 1) / (FREEDOM * ratio[:, None] + squares)
        return (left * trust[:, None]) @ left.mT + coefficients @ coefficients.mT
