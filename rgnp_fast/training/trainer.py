"""One training step, and the state that resuming needs."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._surrogate import Surrogate
from ..nn import ELBO, Jet
from ..ops import _extension
from ..ops._jets import VALUE
from . import sensors
from .optimiser import Optimiser, schedule
from .ranks import Ranks
from .replay import Replay
from .sampling import Sampler

# Against data, the physics counts as a grid of this many points, whatever `points` is. With
# many, the noise of the data's mini-batches cannot swamp it. With few, the data can overrule it.
_TRUSTED, _DOUBTED = 32768, 512


def _gradient(loss: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    return list(torch.autograd.grad(loss, parameters, materialize_grads=True))


class Trainer:
    """Every step seeds its own draws, so a resumed run repeats an uninterrupted one exactly."""

    def __init__(self, surrogate: Surrogate, data: Any = None, ranks: Ranks | None = None) -> None:
        self.surrogate, self.data, self.ranks = surrogate, data, ranks or Ranks()
        s = self.settings = surrogate.settings
        for name in ("batch", "inverse_batch"):
            if getattr(s, name) < self.ranks.size:
                raise InputError(
                    f"{name} is {getattr(s, name)}, too few to share among {self.ranks.size} ranks"
                )
        self.generator = torch.Generator(
            "cpu" if surrogate.device.type == "meta" else surrogate.device
        )
        self.sampler = Sampler(surrogate, self.generator)
        self.elbo = ELBO(
            surrogate.emulator,
            None,
            self._residual,
            [],
            residual_noise="learn" if s.residual_noise == "auto" else s.residual_noise,
            coupled=s.coupled,
        )
        self.elbo._layout = surrogate.system.layout
        networks = [surrogate.emulator] + [surrogate.gicnet] * (surrogate.gicnet is not None)
        self.groups = [
            [p for p in network.parameters() if p.requires_grad] for network in networks if network
        ]
        self.optimisers = [
            Optimiser(g, s.optimizer, every, s.backend)
            for g, every in zip(self.groups, (20, 50), strict=False)
        ]
        self.every = 1 if s.coupled else s.inverse_every
        self.physics: Callable[..., list[Tensor]] = self._physics
        self.inverse: Callable[..., list[Tensor]] = self._inverse
        # A user's own code may do anything, so it is never replayed.
        if (
            surrogate.device.type == "cpu"
            and s.backend in (None, "native")
            and not _extension.failure
        ):
            own_head = not isinstance(s.head, str)
            if not (own_head and s.coupled) and (data is None or data.observe is None):
                self.physics = Replay(self._physics, self.generator)
            if not own_head:
                self.inverse = Replay(self._inverse, self.generator)
        self.done = 0
        self.latest = torch.zeros(
            3, dtype=torch.float64, device=surrogate.device
        )  # sums for the history

    def _residual(self, u: Jet, x: Tensor, params: Tensor) -> Tensor:
        return self.surrogate.system.residual(u._data, x, params).permute(0, 2, 3, 1)

    def seed(self, step: int) -> None:
        digest = hashlib.blake2b(f"{self.settings.seed} {step}".encode(), digest_size=7).digest()
        self.generator.manual_seed(int.from_bytes(digest))

    def _moved(self, anomaly: Tensor, valid: Tensor | None = None) -> Tensor:
        """The mean square of each field's anomaly, in units of `spread`, summed over cases."""
        square = anomaly.detach().square()
        square = square if valid is None else torch.where(valid, square, 0)
        return square.sum((0, 1)) / (self.surrogate.spread**2 * anomaly.shape[1])

    def _inverse_term(self, x: Tensor, anomaly: Tensor, params: Tensor, noise: Tensor) -> Tensor:
        surrogate = self.surrogate
        belief = surrogate.read(x, anomaly, params, noise)
        truth = surrogate.priors.standard(params)[:, : surrogate.unknown]
        return belief.log_prob(truth.to(belief.mean.dtype)).sum()

    def _inverse(self, count: int) -> list[Tensor]:
        """GICNet's gradient on imagined sensors, then log p(z | readings) and the anomalies' size."""
        surrogate, batch = self.surrogate, self.settings.inverse_batch
        x, params, noise, errors = self.ranks.share(sensors.draw(self.sampler, count))
        with torch.no_grad():
            anomaly = surrogate.mean(x, params) - surrogate.typical(x, params)
        moved = self._moved(anomaly, errors == errors if surrogate.system.region.has_cuts else None)
        noise = noise * surrogate.spread
        term = (
            self._inverse_term(x, torch.addcmul(anomaly, noise[:, None], errors), params, noise)
            / batch
        )
        return [*_gradient(-term, self.groups[1]), term.detach(), moved / batch]

    def _coupled(self, u: Jet, x: Tensor, params: Tensor, valid: Tensor | None) -> list[Tensor]:
        """The same two statistics when GICNet reads the emulator's own draw, as in the paper."""
        surrogate = self.surrogate
        shift = surrogate.emulator._gauge_shift(x, params)
        drawn = u.value[0] if shift is None else u.value[0] + shift.permute(1, 2, 0)
        anomaly = drawn - surrogate.typical(x, params).detach()
        seen = None if valid is None else valid[..., None]
        readings = anomaly if seen is None else torch.where(seen, anomaly, torch.nan)
        term = self._inverse_term(x, readings, params, torch.zeros_like(surrogate.spread))
        return [term / self.settings.batch, self._moved(anomaly, seen) / self.settings.batch]

    def _physics(
        self, key: None, x: Tensor, params: Tensor, valid: Tensor | None = None
    ) -> list[Tensor]:
        """The emulator's gradient, then the mean's squared residual."""
        surrogate, s = self.surrogate, self.settings
        x, params, valid, *noise = self.ranks.share(
            [x, params, valid, *surrogate.emulator._noise(x, self.generator)]
        )
        fit, entropy, u, mean_square = self.elbo._physics(x, params, (noise[0], noise[1]), valid)
        bound = fit + entropy
        if surrogate.system.soft:
            count = max(1, s.points // 4) if surrogate.dims > 1 else 1
            (at,) = self.ranks.share([self.sampler.rand(s.batch, count, surrogate.dims)])
            square = surrogate.edge_residual(at, params).square().mean(2).sum(0)
            bound = bound - square * (x.shape[1] / 2 / self.elbo.noise**2)
            mean_square = mean_square + square.detach() / surrogate.fields
        total, statistics = bound.sum() / s.batch, [mean_square.sum() / s.batch]
        if self.data is not None:
            likelihood = self.data.log_likelihood(surrogate, self.generator, self.ranks)
            virtual = _DOUBTED if s.residual_noise == "learn" else _TRUSTED
            total = total + likelihood * (1 if s.coupled else s.points / virtual)
        if not s.coupled or surrogate.gicnet is None:
            return _gradient(-total, self.groups[0]) + statistics
        term, moved = self._coupled(u, x, params, valid)
        return (
            _gradient(-total - term, self.groups[0] + self.groups[1])
            + statistics
            + [term.detach(), moved]
        )

    def gradients(self, step: int) -> list[Tensor]:
        """This rank's part of minus the bound's gradient, then of the statistics."""
        surrogate, s = self.surrogate, self.settings
        self.seed(step)
        x, params, valid = self.sampler.physics(step)
        if step == 1:  # a first guess, which the anomalies then move
            d = surrogate.system.boundary(x, params, VALUE)[1][0]
            surrogate.spread.copy_(0.1 * d.square().mean((1, 2)).sqrt())
        found = self.physics(None, x, params, *([] if valid is None else [valid]))
        if s.coupled or surrogate.gicnet is None or (step - 1) % self.every:
            return found
        *grads, term, moved = self.inverse(sensors.count_at(step // self.every, s.readings))
        return [*found[:-1], *grads, found[-1], term, moved]

    def step(self, stop: bool = False) -> tuple[Tensor | bool, bool]:
        """Returns whether the step was finite, and whether any rank has asked to stop."""
        step, surrogate = self.done + 1, self.surrogate
        found = self.gradients(step)
        if self.ranks.size > 1:
            *found, votes = self.ranks.add_up([*found, found[0].new_full((), float(stop))])
            stop = (votes.is_cpu or step % 50 == 0) and bool(votes)
        s, share = self.settings, schedule(step, self.settings.steps)
        count = len(self.groups[0])
        finite = self.optimisers[0].step(found[:count], share * s.learning_rate, step)
        if finite is False:
            return finite, stop
        if len(found) > count + 1:
            *grads, mean_square, term, moved = found[count:]
            finite = finite & self.optimisers[1].step(
                grads, share * s.inverse_rate, 1 + (step - 1) // self.every
            )
            factor = (0.97 + 0.03 * moved.nan_to_num(1.0).clamp(1e-4, 1e4)).sqrt()
            surrogate.spread.mul_(factor).clamp_(min=1e-100)
            self.latest[1:].add_(torch.stack([term, torch.ones_like(term)]))
        else:
            mean_square = found[count]
        self.elbo._observe(mean_square)
        self.latest[0].add_(mean_square)
        self.done = step
        return finite, stop

    def _optimiser_state(self) -> dict[str, Tensor]:
        return {
            f"optimiser{i}.{k}": t
            for i, o in enumerate(self.optimisers)
            for k, t in o.tensors().items()
        }

    def tensors(self) -> dict[str, Tensor]:
        pool = {f"pool.{name}": tensor for name, tensor in self.sampler.pool.items()}
        return {**self._optimiser_state(), **pool, "noise": self.elbo.noise}

    def restore(self, tensors: dict[str, Tensor], done: int) -> None:
        for name, live in self._optimiser_state().items():
            live.copy_(tensors[name])
        device = self.surrogate.device
        self.sampler.pool = {
            k[5:]: v.to(device) for k, v in tensors.items() if k.startswith("pool.")
        }
        if self.elbo.learns:
            self.elbo.noise.copy_(tensors["noise"])
            self.elbo._set_level()
        self.done = done
