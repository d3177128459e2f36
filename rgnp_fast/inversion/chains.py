"""Draws in many dimensions, by Hamiltonian Monte Carlo on a batch of chains.

The chains move in coordinates in which the Gaussian at the mode is standard, and that Gaussian's own
motion is a rotation, which is taken exactly. So a direction that the readings do not inform costs
nothing, and the steps need resolve only how the informed ones depart from a Gaussian.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .modes import PosteriorModes
from .posterior import Posterior
from .sampler import WeightedDraws


@dataclass(frozen=True)
class Chains:
    """How many chains run, and for how long."""

    count: int = 32  # at most; fewer if each has many points to be read at
    fewest: int = 8
    points: int = 2048  # over all chains
    warm_up: int = 12  # trajectories, over which the number of steps in one is tuned
    acceptance: tuple[float, float] = 0.65, 0.9  # that is aimed for
    most_steps: int = 24  # more would mean a curved valley, which chains follow too slowly
    first_length: int = 16  # trajectories; half as many again are added until the draws will do
    most_gradients: int = 2500
    effective: float = 400.0  # for the worst unknown
    r_hat: float = 1.05


CHAINS = Chains()


class _ChainState(NamedTuple):
    """Where each chain is."""

    u: Tensor  # [C, Z], whitened
    excess: Tensor  # [C]: the log-density less the Gaussian's
    force: Tensor  # [C, Z]: its gradient


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Split R-hat for each of [length, chains, Z]."""
    halves = np.concatenate(np.split(draws[len(draws) % 2 :], 2), 1)
    within, between = halves.var(0, ddof=1).mean(0), halves.mean(0).var(0, ddof=1)
    return np.sqrt((within * (1 - 1 / len(halves)) + between) / np.maximum(within, 1e-300))


def effective_samples(draws: np.ndarray) -> np.ndarray:
    """For each of [length, chains, Z], by Geyer's sum of the autocorrelations' positive pairs."""
    length, count = len(draws), draws.shape[0] * draws.shape[1]
    power = np.abs(np.fft.rfft(draws - draws.mean((0, 1)), 2 * length, 0)) ** 2
    covariances = np.fft.irfft(power.mean(1), axis=0)[:length] / np.arange(length, 0, -1)[:, None]
    pairs = (covariances / np.maximum(covariances[0], 1e-300))[: length // 2 * 2]
    pairs = pairs[::2] + pairs[1::2]
    time = 2 * (pairs * (pairs > 0).cumprod(0)).sum(0) - 1
    return count / np.maximum(time, 1)


class _ChainBatch:
    """Chains that advance together."""

    def __init__(self, posterior: Posterior, modes: PosteriorModes, count: int) -> None:
        self.posterior, self.centre, self.steps, self.gradients = posterior, modes.best, 1, 0
        self.spread = posterior.root(self.centre).inverse()
        # Half as wide at first: far out along a curved valley, the Gaussian is no guide.
        u = posterior.randn(count, posterior.size) / 2
        for _ in range(8):
            u = torch.where(posterior.contains(self.z(u))[:, None], u, -u / 2)
        self.state = self._at(u * posterior.contains(self.z(u))[:, None])

    def z(self, u: Tensor) -> Tensor:
        return self.centre + u @ self.spread

    def _at(self, u: Tensor) -> _ChainState:
        self.gradients += 1
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            z = self.posterior.clamp(self.z(u))
            excess = self.posterior.log_density(z) + u.square().sum(1) / 2
            (force,) = torch.autograd.grad(excess.sum(), u)
        u = u.detach()
        return _ChainState(u, excess.detach(), force.nan_to_num(0, 0, 0))

    def advance(self) -> float:
        """One trajectory of about a quarter turn. Returns the share that was accepted."""
        posterior, state = self.posterior, self.state
        angle = (0.7 + 0.6 * posterior.rand(len(state.u), 1)) * math.pi / 2 / self.steps
        p = posterior.randn(*state.u.shape)
        before = (state.u.square() + p.square()).sum(1) / 2 - state.excess
        for _ in range(self.steps):
            p = p + angle / 2 * state.force
            u, p = angle.cos() * state.u + angle.sin() * p, angle.cos() * p - angle.sin() * state.u
            state = self._at(u.nan_to_num().clamp(-1e6, 1e6))
            p = p + angle / 2 * state.force
        gain = before - (state.u.square() + p.square()).sum(1) / 2 + state.excess
        accepted = (posterior.rand(len(gain)).log() < gain) & posterior.contains(self.z(state.u))
        for kept, new in zip(self.state, state, strict=True):
            kept[accepted] = new[accepted]
        return gain.nan_to_num(-math.inf).clamp(max=0).exp().mean().item()

    def warm_up(self, patient: bool) -> bool:
        """Tunes the number of steps. Returns False if that reaches its limit, unless it is `patient`."""
        low, high = CHAINS.acceptance
        for _ in range(CHAINS.warm_up):
            if (share := self.advance()) < low:
                if self.steps == CHAINS.most_steps and not patient:
                    return False
                self.steps = min(
                    math.ceil(self.steps * (2 if share < low / 2 else 1.3)), CHAINS.most_steps
                )
            elif share > high:
                self.steps = max(1, int(0.85 * self.steps))
        return True


def sample_by_chains(
    posterior: Posterior, modes: PosteriorModes, patient: bool
) -> WeightedDraws | None:
    """Draws about the best mode. None if the steps would be very short, unless it is `patient`."""
    affordable = CHAINS.points // len(posterior.likelihood.measurements.x)
    run = _ChainBatch(posterior, modes, min(CHAINS.count, max(CHAINS.fewest, affordable)))
    if not run.warm_up(patient):
        return None
    history, length = list[Tensor](), CHAINS.first_length
    while True:
        while len(history) < length:
            run.advance()
            history.append(run.z(run.state.u))
        draws = torch.stack(history).cpu().numpy()
        worth, mixing = effective_samples(draws).min(), r_hat(draws).max()
        is_enough = worth >= CHAINS.effective and mixing <= CHAINS.r_hat
        if is_enough or run.gradients > CHAINS.most_gradients / 1.5:
            z = torch.cat(history)
            return WeightedDraws(z, z.new_zeros(len(z)), modes.best, float(worth), float(mixing))
        length += length // 2
