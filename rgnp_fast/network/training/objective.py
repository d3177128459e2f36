"""What training ascends: `nn.ELBO`, with the soft conditions, data, solved cases and GICNet as terms."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...forward.sampling import Grids, Sampler
from ...geometry.quadrature import COARSE
from ...nn import ELBO, Jet
from ...nn.passes import draw_noise, gauged
from ...ranks import Ranks
from ..gicnet import sensors
from ..gicnet import training as inverse
from ..network import Network
from .data_term import DataTerm
from .emphasis import Causal, robust
from .solved_cases import SolvedCasesTerm

# Against data, the physics counts as a grid of this many points, whatever `points` is. With
# many, the noise of the data's mini-batches cannot swamp it. With few, the data can overrule it.
_TRUSTED, _DOUBTED = 32768, 512
_POINTS_PER_EDGE_POINT = 4
_INTEGRAL_CASES = 32, 8  # in one coordinate, and in more


class InverseTerm(NamedTuple):
    """GICNet's term. Like every result here, it is this rank's part of a mean over the batch."""

    log_prob: Tensor  # of the true unknown parameters
    moved: Tensor  # [F]: the mean square of each field's anomaly, in units of `spread`


class Bound(NamedTuple):
    """The objective's value, and the statistics that come with it."""

    value: Tensor
    mean_square: Tensor  # the mean's squared residual, over the domain
    inverse_term: InverseTerm | None  # if `coupled`; `value` then includes its `log_prob`
    misfit: Tensor | None  # [F]: the mean squared relative error on any solved cases


def _moved(s: Network, anomaly: Tensor, counts: Tensor | None) -> Tensor:
    square = anomaly.detach().square()
    square = square if counts is None else torch.where(counts, square, 0)
    return square.sum((0, 1)) / (s.spread**2 * anomaly.shape[1])


class _CoupledReader:
    """GICNet as the ELBO's `inverse` for one step: it reads the emulator's draw, as in the paper."""

    def __init__(self, surrogate: Network, grids: Grids) -> None:
        self.surrogate, self.grids = surrogate, grids

    def __call__(self, x: Tensor, drawn: Tensor, known: Tensor) -> "_CoupledReader":
        self.drawn = drawn
        return self

    def log_prob(self, value: Tensor) -> Tensor:
        surrogate, (x, params, inside) = self.surrogate, self.grids
        fields = gauged(surrogate.emulator, self.drawn.permute(2, 0, 1), x, params)
        anomaly = fields.permute(1, 2, 0) - surrogate.typical(x, params).detach()
        counts = None if inside is None else inside[..., None]
        readings = anomaly if counts is None else torch.where(counts, anomaly, torch.nan)
        no_noise = torch.zeros_like(surrogate.spread)
        seen = inverse.Imagined(x, surrogate.scaling(readings), params, no_noise)
        log_prob = inverse.log_prob(surrogate, seen)
        batch = surrogate.settings.batch
        moved = _moved(surrogate, anomaly, counts)
        self.inverse_term = InverseTerm(log_prob.detach().sum() / batch, moved / batch)
        return log_prob


class Objective:
    """The terms that training ascends.

    Its methods change nothing but the generator's state, so a step can be replayed.
    """

    def __init__(
        self,
        surrogate: Network,
        sampler: Sampler,
        data: DataTerm | None,
        ranks: Ranks,
        solved_term: SolvedCasesTerm | None = None,
    ) -> None:
        self.solved_term = solved_term
        self.sampler = sampler
        self.surrogate = surrogate
        self.data = data
        self.ranks = ranks
        s = self.settings = self.surrogate.settings
        self.causal = Causal(self.surrogate)
        self.coupled = s.coupled and self.surrogate.gicnet is not None
        self.elbo = ELBO(
            self.surrogate.emulator,
            None,
            self._residual,
            self.surrogate.system.derivatives,
            residual_noise="learn" if s.residual_noise == "auto" else s.residual_noise,
            coupled=s.coupled,
        )
        self.elbo.training = False  # the trainer moves the noise, once all ranks have reported

    def _residual(self, u: Jet, x: Tensor, params: Tensor) -> Tensor:
        jet = u.streams.permute(1, 0, 4, 2, 3)  # [draws, S, F, B, N]
        residual = self.surrogate.system.residual(jet, x, params).permute(0, 2, 3, 1)
        if self.causal.rate:
            residual = residual * self.causal(x, params)[..., None]
        return robust(residual, self.elbo.noise) if self.settings.robust else residual

    def _soft_conditions(self, params: Tensor) -> Tensor:
        """The sum of their mean squared residuals."""
        surrogate, s, dims = self.surrogate, self.settings, self.surrogate.dims
        count = max(1, s.points // _POINTS_PER_EDGE_POINT) if dims > 1 else 1
        x = self.sampler.placed(self.sampler.rand(s.batch, count, dims), params)
        edges = surrogate.system.edge_points(x, params)
        counted = edges.inside.sum((0, 2)).clamp(min=1)
        residual = surrogate.edge_residual(self.ranks.share(edges), self.ranks.share(params))
        if self.causal.rate:
            weights = self.causal(*map(self.ranks.share, (edges.x, params)))
            first = [surrogate.system.places.index(c.place) for c in surrogate.system.soft]
            by_place = weights.unflatten(1, (-1, count))
            residual = residual * torch.stack([by_place[:, i] for i in first], 1)
        return (residual.square().sum((0, 2)) / counted).sum()

    def _integral_conditions(self, grids: Grids) -> Tensor:
        """The same sum for these. An integral takes many points, so only a few cases are used."""
        surrogate, system = self.surrogate, self.surrogate.system
        cases = max(_INTEGRAL_CASES[surrogate.dims > 1], self.ranks.size)
        x, params = grids.x[:cases, :1], grids.params[:cases]
        source = surrogate.jet
        share = (self.ranks.share(x), self.ranks.share(params))
        rows = [quantity(source, *share, COARSE) for quantity in system.integral.values()]
        return torch.stack(rows).square().sum() / len(x)

    def bound(self, grids: Grids) -> Bound:
        surrogate, s = self.surrogate, self.settings
        draw = self.ranks.share(draw_noise(surrogate.emulator, grids.x, self.sampler.generator))
        shard = self.ranks.share(grids)
        reader = self.elbo.inverse = _CoupledReader(surrogate, shard) if self.coupled else None
        unknown, known = shard.params.tensor_split([surrogate.unknown], 1)
        value = self.elbo(shard.x, unknown, known, inside=shard.inside, draw=draw)
        mean_square = self.elbo.mean_square
        if self.ranks.size > 1:
            share = len(shard.x) / s.batch
            value = value * share
            mean_square = mean_square * (
                share
                if shard.inside is None or grids.inside is None
                else shard.inside.sum().double() / grids.inside.sum().clamp(min=1)
            )
        squares = [self._soft_conditions(grids.params)] if surrogate.system.soft else []
        squares += [self._integral_conditions(grids)] if surrogate.system.integral else []
        for square in squares:  # each counts as much as an equation does over the whole grid
            value = value - square * (grids.x.shape[1] / 2 / self.elbo.noise**2)
            mean_square = mean_square + square.detach() / surrogate.fields
        if self.data is not None:
            grid = _DOUBTED if s.residual_noise == "learn" else _TRUSTED
            weight = 1 if s.coupled else s.points / grid
            value = value + weight * self.data.log_likelihood(self.elbo, self.sampler, self.ranks)
        misfit = None
        if self.solved_term is not None:
            log_likelihood, misfit = self.solved_term.term(self.elbo, self.ranks)
            value = value + log_likelihood
        return Bound(value, mean_square, reader.inverse_term if reader else None, misfit)

    def inverse_term(self, count: int) -> InverseTerm:
        """GICNet's term, on imagined sensors, with `count` readings of the emulator's mean."""
        surrogate, batch = self.surrogate, self.settings.inverse_batch
        drawn = self.ranks.share(sensors.draw(surrogate, self.sampler, count))
        seen, anomaly = inverse.imagined(surrogate, drawn)
        errors = drawn.sensors.errors
        moved = _moved(surrogate, anomaly, None if drawn.inside is None else errors == errors)
        return InverseTerm(inverse.log_prob(surrogate, seen).sum() / batch, moved / batch)
