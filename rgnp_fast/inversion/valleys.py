"""Weighted draws along a thin, curved valley, by randomize-then-optimize (Bardsley et al., 2014).

Each draw solves the equations of the mode, with a random right side, by Newton's method. So it lands
on the valley's floor however that bends, and its density is known from the equations' Jacobian.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .modes import Modes
from .posterior import Posterior
from .sampler import Draws


@dataclass(frozen=True)
class Valleys:
    draws: int = 256  # in a round
    evaluations: int = 6_000_000  # of points, with their slopes, after which no round starts
    effective: float = 300.0
    iterations: int = 8
    longest_step: float = 0.7  # in standard units, along any one axis
    solved: float = 0.3  # what may be left of the equations, in deviations
    bounded_width: float = 1.5  # of a uniform prior's deviation: the mode may be at one end of it
    unknown_noise: float = 0.85  # of the precision that is expected; the noise may be larger


VALLEYS = Valleys()


class Valley:
    """The equations are G(z) = J'W (r(z) - r(mode)) + P (z - mode), with J and W those at the mode."""

    def __init__(self, posterior: Posterior, modes: Modes) -> None:
        self.posterior, self.mode, self.evaluations = posterior, modes.best, 0
        likelihood, precision = posterior.likelihood, posterior.prior_precision
        self._rows = likelihood.rows(self.mode[None])
        gram = likelihood.gram(self._rows)[0]
        self._prior = torch.where(
            posterior.priors.bounded, precision / VALLEYS.bounded_width**2, precision
        )
        self._pull, self._trust = gram[1:, 0], 1.0
        if any(noise.is_unknown for noise in likelihood.noises):  # the mode's misfit understates it
            informed = (
                torch.linalg.solve(gram[1:, 1:] + self._prior.diag(), gram[1:, 1:]).trace().item()
            )
            self._trust = VALLEYS.unknown_noise * max(1 - informed / self._rows.shape[2], 0.1)
        self._root = torch.linalg.cholesky_ex(self._trust * gram[1:, 1:] + self._prior.diag()).L
        self._whiten = self._root.inverse()

    def _equations(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Whitened, [K, Z]; and their Jacobians [K, Z, Z]."""
        likelihood, size, products = self.posterior.likelihood, len(self.mode), []
        for some in likelihood.pieces(z, 2 + 2 * size):
            rows = torch.cat([self._rows.expand(len(some), -1, -1), likelihood.rows(some)], 1)
            products.append(likelihood.gram(rows)[:, 1 : 1 + size, 1 + size :])
        self.evaluations += len(z) * (1 + size) * len(likelihood.evidence.x)
        product = self._trust * torch.cat(products)
        values = product[..., 0] - self._trust * self._pull + self._prior * (z - self.mode)
        return values @ self._whiten.T, self._whiten @ (product[..., 1:] + self._prior.diag())

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Those of `count` draws that land inside the prior, and the logarithms of their weights."""
        posterior, target = self.posterior, self.posterior.randn(count, len(self.mode))
        z, found, log_proposals = posterior.clamp(self.mode + target @ self._whiten), [], []
        for _ in range(VALLEYS.iterations):
            values, jacobians = self._equations(z)
            done = (values - target).norm(dim=1) < VALLEYS.solved
            found.append(z[done])
            log_proposals.append(
                jacobians[done].slogdet().logabsdet - values[done].square().sum(1) / 2
            )
            step = torch.linalg.solve_ex(jacobians, target - values).result.nan_to_num()
            step = step / (step.abs().amax(1, keepdim=True) / VALLEYS.longest_step).clamp(min=1)
            moved = posterior.clamp(z + step)
            is_outside = ((moved != z + step) & (moved == z)).any(1)  # it pushes against a bound
            z, target = moved[~done & ~is_outside], target[~done & ~is_outside]
            if not len(z):
                break
        z = torch.cat(found)
        return z, (posterior.log_density(z) if len(z) else z[:, 0]) - torch.cat(log_proposals)


def sample_along_valley(posterior: Posterior, modes: Modes) -> Draws | None:
    """None if no draw lands."""
    valley, rounds, draws = Valley(posterior, modes), [], None
    while valley.evaluations < VALLEYS.evaluations:
        rounds.append(valley.draw(VALLEYS.draws))
        z, log_weights = map(torch.cat, zip(*rounds, strict=True))
        if not len(z):
            break
        if (draws := Draws(z, log_weights, modes.best)).effective > VALLEYS.effective:
            break
    return draws
