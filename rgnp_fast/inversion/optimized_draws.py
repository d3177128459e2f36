"""Weighted draws along a thin, curved valley, by randomize-then-optimize (Bardsley et al., 2014).

Each draw solves the equations of the mode, with a random right side, by Newton's method. So it lands
on the valley's floor however that bends, and its density is known from the equations' Jacobian.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .modes import PosteriorModes
from .posterior import Posterior
from .sampler import WeightedDraws


@dataclass(frozen=True)
class Optimizing:
    """How many draws are made, and how closely each solves its equations."""

    draws: int = 256  # in a round
    evaluations: int = 6_000_000  # of points, with their slopes, after which no round starts
    effective: float = 300.0
    iterations: int = 8
    longest_step: float = 0.7  # in standard units, along any one axis
    solved: float = 0.3  # what may be left of the equations, in deviations
    bounded_width: float = 1.5  # of a uniform prior's deviation: the mode may be at one end of it
    unknown_noise: float = 0.85  # of the precision that is expected; the noise may be larger


OPTIMIZING = Optimizing()


class DrawsByOptimization:
    """Draws about one mode.

    The equations are G(z) = J'W (r(z) - r(mode)) + P (z - mode), with J and W those at the mode.
    """

    def __init__(self, posterior: Posterior, mode: Tensor) -> None:
        self.posterior, self.mode, self.evaluations = posterior, mode, 0
        likelihood, precision = posterior.likelihood, posterior.prior_precision
        self._rows = likelihood.rows(self.mode[None])
        gram = likelihood.density.gram(self._rows)[0]
        self._prior = torch.where(
            posterior.priors.bounded, precision / OPTIMIZING.bounded_width**2, precision
        )
        self._pull, self._trust = gram[1:, 0], 1.0
        if any(noise.is_unknown for noise in likelihood.noises):  # the mode's misfit understates it
            informed = (
                torch.linalg.solve(gram[1:, 1:] + self._prior.diag(), gram[1:, 1:]).trace().item()
            )
            self._trust = OPTIMIZING.unknown_noise * max(1 - informed / self._rows.shape[2], 0.1)
        self._root = torch.linalg.cholesky_ex(self._trust * gram[1:, 1:] + self._prior.diag()).L
        self._whiten = self._root.inverse()

    def _equations(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Whitened, [K, Z]; and their Jacobians [K, Z, Z]."""
        likelihood, size, products = self.posterior.likelihood, len(self.mode), []
        for some in likelihood.pieces(z, 2 + 2 * size):
            rows = torch.cat([self._rows.expand(len(some), -1, -1), likelihood.rows(some)], 1)
            products.append(likelihood.density.gram(rows)[:, 1 : 1 + size, 1 + size :])
        self.evaluations += len(z) * (1 + size) * len(likelihood.measurements.x)
        product = self._trust * torch.cat(products)
        values = product[..., 0] - self._trust * self._pull + self._prior * (z - self.mode)
        return values @ self._whiten.T, self._whiten @ (product[..., 1:] + self._prior.diag())

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Makes `count` draws, and returns those inside the prior with the logarithms of their weights."""
        posterior, target = self.posterior, self.posterior.randn(count, len(self.mode))
        z, draws, log_proposals = posterior.clamp(self.mode + target @ self._whiten), [], []
        for _ in range(OPTIMIZING.iterations):
            values, jacobians = self._equations(z)
            done = (values - target).norm(dim=1) < OPTIMIZING.solved
            draws.append(z[done])
            log_proposals.append(
                jacobians[done].slogdet().logabsdet - values[done].square().sum(1) / 2
            )
            step = torch.linalg.solve_ex(jacobians, target - values).result.nan_to_num()
            step = step / (step.abs().amax(1, keepdim=True) / OPTIMIZING.longest_step).clamp(min=1)
            moved = posterior.clamp(z + step)
            is_outside = ((moved != z + step) & (moved == z)).any(1)  # it pushes against a bound
            z, target = moved[~done & ~is_outside], target[~done & ~is_outside]
            if not len(z):
                break
        z = torch.cat(draws)
        return z, (posterior.log_density(z) if len(z) else z[:, 0]) - torch.cat(log_proposals)


def sample_by_optimization(posterior: Posterior, modes: PosteriorModes) -> WeightedDraws | None:
    """Draws about the best mode; None if none lands inside the prior."""
    valley, rounds, draws = DrawsByOptimization(posterior, modes.best), [], None
    while valley.evaluations < OPTIMIZING.evaluations:
        rounds.append(valley.draw(OPTIMIZING.draws))
        z, log_weights = map(torch.cat, zip(*rounds, strict=True))
        if not len(z):
            break
        if (draws := WeightedDraws(z, log_weights, modes.best)).effective > OPTIMIZING.effective:
            break
    return draws
