"""One case's Bayesian posterior under the emulator, by adaptive importance sampling.

Levenberg-Marquardt from several starts finds the modes. Draws come from a mixture of Student
distributions shaped by the local curvature, first at the modes and then at points drawn from the
posterior so far, which is what follows a curved ridge. Everything is in standard coordinates.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from .._surrogate import Surrogate
from ..physics.priors import NORMAL_SPAN
from .belief import SAMPLES

_PIECE = 1 << 16  # points that go through the emulator at once
# By dimension: about how many independent values the rest of the emulator's error has, beyond its
# smooth part. More readings than that do not average it away.
_INDEPENDENT = (1000, 40, 24, 24)
_ROUNDS = 6
_FREEDOM = 8  # of the Student distributions
_FROM_PRIOR = 0.05  # the share of draws that guard against a missed mode
_POOR = 100  # fewer effective samples than this earn a warning


def _smooth_basis(x: Tensor) -> Tensor:
    """Cosines [N, K] over the unit box, weighted by a falling spectrum to a variance near 1."""
    dims, side = x.shape[1], torch.arange(16, dtype=x.dtype, device=x.device)
    waves = torch.cartesian_prod(*[side[: (16, 8, 5, 4)[dims - 1]]] * dims).view(-1, dims)
    power = (1 + waves.square().sum(1) / 4) ** -(dims / 2 + 1.5)
    power, kept = power.sort(descending=True, stable=True)
    power, waves = power[:48], waves[kept[:48]]
    basis = math.prod((math.pi * x[:, d, None] * waves[:, d]).cos() for d in range(dims))
    return basis * (power / (power * 0.5 ** (waves > 0).sum(1)).sum()).sqrt()


class Mixture(NamedTuple):
    centres: Tensor  # [K, Z]
    roots: Tensor  # [K, Z, Z]: Cholesky factors of the precisions
    shares: Tensor  # [K]

    def log_density(self, z: Tensor) -> Tensor:
        d = z.shape[1]
        square = ((z - self.centres[:, None]) @ self.roots).square().sum(-1)
        constant = (
            math.lgamma((_FREEDOM + d) / 2)
            - math.lgamma(_FREEDOM / 2)
            - d / 2 * math.log(_FREEDOM * math.pi)
        )
        weights = self.shares.log() + self.roots.diagonal(0, 1, 2).log().sum(1) + constant
        return (weights[:, None] - (_FREEDOM + d) / 2 * (square / _FREEDOM).log1p()).logsumexp(0)


class Posterior:
    def __init__(
        self,
        surrogate: Surrogate,
        x: Tensor,
        readings: Tensor,
        params: Tensor,
        noise: Tensor,
        generator: torch.Generator,
    ) -> None:
        self.surrogate, self.priors, self.generator, self.noise = (
            surrogate,
            surrogate.unknown_priors,
            generator,
            noise,
        )
        used = ~readings.isnan().all(1)
        x, readings = x[used], readings[used]
        # Sorted, so that the order of the rows cannot change even the rounding.
        order = torch.from_numpy(np.lexsort(torch.cat([x, readings], 1).detach().cpu().numpy().T))
        self.x, self.seen, self.y = x[order], ~readings[order].isnan(), readings[order].nan_to_num()
        self.known, self.size = params[surrogate.unknown :], surrogate.unknown
        self.limit = torch.where(self.priors.bounded, 1.0, 4.0).double()
        self.prior_precision = torch.where(self.priors.bounded, 3.0, NORMAL_SPAN**2).double()
        self.doubts: list[str] = []

    def _random(self, normal: bool, *shape: int) -> Tensor:
        draw = torch.randn if normal else torch.rand
        return draw(shape, generator=self.generator, dtype=torch.float64, device=self.x.device)

    def _params(self, z: Tensor) -> Tensor:
        return torch.cat([self.priors.physical(z), self.known.expand(len(z), -1)], 1)

    def _weigh(self, z: Tensor) -> None:
        """Sets the readings' covariance: the noise, and the emulator's error at z.

        That error is mostly smooth, so many readings do not average it away as they do noise. Its
        smooth part is low-rank, and enters as |misfit|^2 - |misfit @ smooth|^2.
        """
        params = self._params(z[None])
        pieces = [self.surrogate.field(x[None], params).stddev[0] for x in self.x.split(_PIECE)]
        own = torch.cat(pieces).square()
        counts = self.seen.sum(0).clamp(min=1)
        # The median: one reading beside a singular corner must not cast doubt on all the others.
        usual = torch.where(self.seen, own, torch.nan).nanmedian(0).values.nan_to_num()
        own = own + 0.3 * usual
        own = own + (1e-5 * self.surrogate.spread) ** 2
        share = (counts / _INDEPENDENT[self.surrogate.dims - 1]).clamp(min=0.03)
        rough = self.noise**2 + share * own + (1e-15 * self.y) ** 2 + 1e-300
        self.weight = self.seen / rough.sqrt()
        self.lenient = rough / (rough + 9 * own)
        factor = (own.sqrt() * self.weight).T[..., None] * _smooth_basis(self.x)
        values, vectors = torch.linalg.eigh(factor.mT @ factor)
        self.smooth = factor @ (vectors / (1 + values.clamp(min=0)[:, None]).sqrt())  # [F, N, K]

    def _gram(self, misfits: Callable[[slice], Tensor], together: int) -> Tensor:
        """Inner products [B, K, K] of misfits [B, K, rows, F], under the readings' covariance."""
        gram: Any = 0
        along: Any = 0
        for rows in self._pieces(together):
            r = misfits(rows)
            gram = gram + r.flatten(2) @ r.flatten(2).mT
            along = along + torch.einsum("bknf,fnm->bkfm", r, self.smooth[:, rows]).flatten(2)
        return gram - along @ along.mT

    def _misfit(self, z: Tensor, rows: slice = slice(None)) -> Tensor:
        x = self.x[rows]
        mean = self.surrogate.mean(x.expand(len(z), -1, -1), self._params(z))
        return ((mean - self.y[rows]) * self.weight[rows]).nan_to_num(1e100)

    def _pieces(self, together: int) -> list[slice]:
        size = max(1, _PIECE // together)
        return [slice(n, n + size) for n in range(0, len(self.x), size)]

    def _log_prior(self, z: Tensor) -> Tensor:
        normal = math.log(NORMAL_SPAN / math.sqrt(2 * math.pi)) - (NORMAL_SPAN * z) ** 2 / 2
        return torch.where(self.priors.bounded, -math.log(2), normal).sum(1)

    def _log_density(self, z: Tensor) -> Tensor:
        square = self._gram(lambda rows: self._misfit(z, rows)[:, None], len(z))[:, 0, 0]
        return self._log_prior(z) - square / 2

    def _local(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-density, its gradient and the readings' information matrix at each z."""
        # A step that float32 networks resolve, taken towards the inside of the prior.
        h = torch.where(z > 0, -2e-3, 2e-3).double()
        moved = torch.cat([z[:, None], z[:, None] + torch.diag_embed(h)], 1).flatten(0, 1)

        def misfit_and_slopes(rows: slice) -> Tensor:
            r = self._misfit(moved, rows).unflatten(0, (len(z), self.size + 1))
            r[:, 1:] = (r[:, 1:] - r[:, :1]) / h[..., None, None]
            return r

        gram = self._gram(misfit_and_slopes, len(moved))
        pull = torch.where(self.priors.bounded, 0, NORMAL_SPAN**2 * z)
        return self._log_prior(z) - gram[:, 0, 0] / 2, -gram[:, 1:, 0] - pull, gram[:, 1:, 1:]

    def _pinned(self, z: Tensor, gradient: Tensor) -> Tensor:
        return (z.abs() >= self.limit) & (gradient * z > 0)

    def _climb(self, z: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        value, gradient, information = self._local(z)
        damping = torch.full_like(value, 1e-4)
        for _ in range(iterations):
            free = ~self._pinned(z, gradient)
            diagonal = self.prior_precision + damping[:, None] * information.diagonal(0, 1, 2)
            matrix = information * free[:, None] * free[..., None] + torch.diag_embed(diagonal)
            step = torch.linalg.solve_ex(matrix, gradient * free).result.nan_to_num()
            if ((step * gradient).sum(1) < 0.02 + 0.01 * (value.max() - value)).all():
                break
            trial = (z + step).clamp(-self.limit, self.limit)
            found = self._local(trial)
            better = found[0] > value
            for kept, new in zip((z, value, gradient, information), (trial, *found), strict=True):
                kept[better] = new[better]
            damping = torch.where(better, damping / 10, (damping * 10).clamp(min=1e-5)).clamp(
                min=1e-12
            )
        return z, value

    def _shaped(self, z: Tensor, modes: bool) -> Mixture:
        value, gradient, information = self._local(z)
        # Against a bound, the density falls off as fast as its slope says.
        diagonal = self.prior_precision + self._pinned(z, gradient) * gradient**2 / 2
        diagonal = diagonal + 1e-12 * information.diagonal(0, 1, 2)
        roots = torch.linalg.cholesky_ex(information + torch.diag_embed(diagonal)).L
        shares = torch.ones_like(value)
        if modes:  # by each mode's mass, split among the starts that found it
            twins = (((z - z[:, None]) @ roots).square().sum(-1) < 1).sum(1)
            shares = ((value - roots.diagonal(0, 1, 2).log().sum(1)) / 2).softmax(0) / twins + 1e-12
        return Mixture(z, roots, shares / shares.sum())

    def _draw(self, mixture: Mixture, count: int) -> tuple[Tensor, int]:
        """About `count` draws inside the prior, and how many it took to get them."""
        tries = 8 * count
        kind, which = self._random(False, 2, tries)
        k = torch.searchsorted(mixture.shares.cumsum(0), which).clamp(max=len(mixture.shares) - 1)
        normal = self._random(True, tries, self.size + _FREEDOM)
        steps = (
            normal[:, : self.size] * normal[:, self.size :].square().mean(1, keepdim=True).rsqrt()
        )
        z = torch.empty_like(steps)
        for i, (centre, inverse) in enumerate(
            zip(mixture.centres, mixture.roots.inverse(), strict=True)
        ):
            z[k == i] = centre + steps[k == i] @ inverse
        wide = self.priors.from_uniform(self._random(False, tries, self.size))
        z = torch.where(kind[:, None] < _FROM_PRIOR, wide, z)
        inside = (z.abs() <= self.limit).all(1).nonzero()[:count, 0]
        return z[inside], int(inside[-1]) + 1 if len(inside) == count else tries

    def _resample(self, weights: Tensor, count: int) -> Tensor:
        marks = (torch.arange(count, device=weights.device) + self._random(False, 1)) / count
        return torch.searchsorted(weights.cumsum(0), marks).clamp(max=len(weights) - 1)

    def _modes(self, guess: Tensor | None) -> tuple[Tensor, Tensor]:
        z = self.priors.from_uniform(self._random(False, 96, self.size))
        self._weigh(0 * z[0] if guess is None else guess.clamp(-self.limit, self.limit))
        # The best few of the prior's draws, and as many others: a narrow mode has poor neighbours.
        starts = z[self._log_density(z).argsort(descending=True)[[0, 1, 2, 4, 8, 16, 32, 64]]]
        if guess is not None:
            starts[3] = guess.clamp(-self.limit, self.limit)
        z, value = self._climb(starts, 20)
        self._weigh(z[value.argmax()])
        return self._climb(z, 20)

    def _diagnose(self, best: Tensor, z: Tensor, weights: Tensor) -> None:
        names = list(self.surrogate.problem.unknown)
        misfit = torch.cat([self._misfit(best[None], rows)[0] for rows in self._pieces(1)])
        if (misfit**2 * self.lenient).sum() > chdtri(int(self.seen.sum()), 1e-5):
            self.doubts.append(
                "the readings fit no parameters in the prior, so the result is not to be trusted. "
                "Check the noise, the units, the known parameters and the equations"
            )
        variance = weights @ (z - weights @ z).square() * self.prior_precision
        loose = variance > 0.75
        whitened = (
            self._local(best[None])[2][0] / self.prior_precision.outer(self.prior_precision).sqrt()
        )
        values, vectors = torch.linalg.eigh(whitened)
        if loose.any():
            listed = ", ".join(name for name, flag in zip(names, loose, strict=True) if flag)
            self.doubts.append(
                f"the readings do not determine {listed}: the result is as wide as the prior"
            )
        elif (
            self.size > 1 and values[0] < 0.2 and (involved := vectors[:, 0].abs() > 0.2).sum() > 1
        ):
            listed = ", ".join(name for name, flag in zip(names, involved, strict=True) if flag)
            self.doubts.append(
                f"the readings do not determine {listed} separately, only in combination"
            )
        if weights.square().sum() > 1 / _POOR:
            self.doubts.append(
                f"the refinement has fewer than {_POOR} effective samples, so its error bars are unreliable"
            )

    def solve(self, guess: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean and deviation [Z] and samples [S, Z] in the user's units, and their worth."""
        count = min(1536, max(400, 120_000 // len(self.x)))
        with torch.no_grad():
            modes, heights = self._modes(guess)
            mixtures, tried = [self._shaped(modes, True)], []
            z, value = modes[:0], heights[:0]
            for _ in range(_ROUNDS):
                new, tries = self._draw(mixtures[-1], count)
                z, value = torch.cat([z, new]), torch.cat([value, self._log_density(new)])
                tried.append(tries)
                parts = [
                    m.log_density(z) + math.log(n * (1 - _FROM_PRIOR))
                    for m, n in zip(mixtures, tried, strict=True)
                ]
                parts.append(self._log_prior(z) + math.log(sum(tried) * _FROM_PRIOR))
                log_weights = value - torch.stack(parts).logsumexp(0)
                weights = log_weights.softmax(0)
                if weights.square().sum() < 2 / count:
                    break
                mixtures.append(self._shaped(z[self._resample(weights, 32)], False))
            best = modes[heights.argmax()] if heights.max() > value.max() else z[value.argmax()]
            self._diagnose(best, z, weights)
        if torch.is_grad_enabled() and any(t.requires_grad for t in (self.x, self.y, self.known)):
            again = self._log_density(z)  # the gradient flows through the weights
            weights = (log_weights + again - again.detach()).softmax(0)
        values = self.priors.physical(z)
        mean = weights @ values
        shuffle = self._random(False, SAMPLES).argsort()
        samples = values[self._resample(weights.detach(), SAMPLES)[shuffle]]
        return (
            mean,
            (weights @ (values - mean).square()).sqrt(),
            samples,
            1 / weights.detach().square().sum(),
        )
