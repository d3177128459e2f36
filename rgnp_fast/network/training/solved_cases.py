"""Solved cases as a term of the bound: the paper's ELBO with data, at a noise that follows the fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...forward.sampling import Sampler
from ...nn import ELBO
from ...ranks import Ranks
from ..network import Network

_ROWS, _POINTS = 256, 4  # in a step: cases, and points of each
_WEIGHT = 16.0  # of a solved value, beside one residual. The solver is the more reliable guide.
_FIRST_MISFIT, _MEMORY = 0.3, 0.95
_LEAST_MISFIT = 0.05  # of the tolerance; the solved values are no better than about this


class SolvedCases(NamedTuple):
    """The solver's solutions at random points, as training data.

    Every case has the same number of points: one that falls in a cut is replaced by a copy of another.
    """

    x: Tensor  # [B, N, D], in unit coordinates
    params: Tensor  # [B, P]
    values: Tensor  # [B, N, F]
    units: Tensor  # [B, F]: what each field's error is measured against

    def joined(self, more: "SolvedCases") -> "SolvedCases":
        return SolvedCases(
            *(torch.cat([a.cpu(), b.cpu()]) for a, b in zip(self, more, strict=True))
        )


class SolvedCasesTerm:
    """The solved cases' term of the objective.

    Attributes:
        misfit: [F], the running relative error on the solved cases, which serves as their noise.
    """

    def __init__(self, surrogate: Network, sampler: Sampler, solved_cases: SolvedCases) -> None:
        self.sampler, self.surrogate = sampler, surrogate
        self.solved_cases = SolvedCases(*(part.to(sampler.device) for part in solved_cases))
        self.misfit = torch.full_like(self.solved_cases.units[0], _FIRST_MISFIT)

    def _mini_batch(self) -> SolvedCases:
        (x, params, values, units), rand = self.solved_cases, self.sampler.rand
        cases = (rand(_ROWS) * len(x)).long()
        at = cases[:, None], (rand(_ROWS, _POINTS) * x.shape[1]).long()
        return SolvedCases(
            x[at], params.index_select(0, cases), values[at], units.index_select(0, cases)
        )

    def term(self, elbo: ELBO, ranks: Ranks) -> tuple[Tensor, Tensor]:
        """This rank's part of the weighted log-likelihood, and of the mean squared misfit [F]."""
        s = self.surrogate.settings
        x, params, values, units = ranks.share(self._mini_batch())
        field = elbo.field(x, params)
        log_prob = field.log_prob(values, (units * self.misfit)[:, None]).sum()
        square = ((field.mean.detach() - values) / units[:, None]).square().sum((0, 1))
        return log_prob * (_WEIGHT * s.points / (_ROWS * _POINTS)), square / (_ROWS * _POINTS)

    def update(self, mean_square: Tensor) -> None:
        moved = (_MEMORY * self.misfit**2 + (1 - _MEMORY) * mean_square).sqrt()
        self.misfit.copy_(moved.clamp(min=_LEAST_MISFIT * self.surrogate.settings.tolerance))
