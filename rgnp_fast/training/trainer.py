"""One training step, and the state that resuming needs."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._surrogate import Surrogate
from ..nn import ELBO, Jet
from ..ops._jets import VALUE
from . import sensors
from .optimiser import Optimiser, schedule
from .ranks import Ranks
from .sampling import Grids, Sampler


class Trainer:
    """Every step seeds its own draws, so a resumed run repeats an uninterrupted one exactly."""

    def __init__(self, surrogate: Surrogate, data: Any = None, ranks: Ranks | None = None) -> None:
        self.surrogate, self.data, self.ranks = surrogate, data, ranks or Ranks()
        s = self.settings = surrogate.settings
        for name in ("batch", "inverse_batch"):
            if getattr(s, name) < self.ranks.size:
                raise InputError(f"{name} is {getattr(s, name)}, too few to share among {self.ranks.size} ranks")
        self.generator = torch.Generator("cpu" if surrogate.device.type == "meta" else surrogate.device)
        self.sampler = Sampler(surrogate, self.generator)
        self.elbo = ELBO(surrogate.emulator, None, self._residual, [], residual_noise=s.residual_noise, coupled=s.coupled)
        self.elbo._layout = surrogate.system.layout
        networks = [surrogate.emulator] + [surrogate.gicnet] * (surrogate.gicnet is not None)
        groups = [[p for p in network.parameters() if p.requires_grad] for network in networks if network]
        self.optimiser = Optimiser(groups, s.optimizer, (10, 40), s.backend)
        self.done = 0
        self.latest = torch.zeros(2, dtype=torch.float64, device=surrogate.device)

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

    def _inverse(self, step: int, grids: Grids, u: Jet) -> tuple[Tensor, Tensor]:
        """log p(z | readings) and the anomalies' size, as this rank's part of a mean over cases."""
        surrogate, s = self.surrogate, self.settings
        if s.coupled:
            x, params, valid = grids
            shift = surrogate.emulator._gauge_shift(x, params)
            drawn = u.value[0] if shift is None else u.value[0] + shift.permute(1, 2, 0)
            anomaly = drawn - surrogate.typical(x, params).detach()
            seen = None if valid is None else valid[..., None]
            moved, count = self._moved(anomaly, seen), s.batch
            anomaly = anomaly if seen is None else torch.where(seen, anomaly, torch.nan)
            noise = torch.zeros_like(surrogate.spread)
        else:
            x, params, noise, errors = self.ranks.share(sensors.draw(self.sampler, step))
            with torch.no_grad():
                anomaly = surrogate.mean(x, params) - surrogate.typical(x, params)
            seen = errors == errors if surrogate.system.region.has_cuts else None
            moved, count = self._moved(anomaly, seen), s.inverse_batch
            noise = noise * surrogate.spread
            anomaly = torch.addcmul(anomaly, noise[:, None], errors)
        truth = surrogate.priors.standard(params)[:, : surrogate.unknown]
        belief = surrogate.read(x, anomaly, params, noise)
        return belief.log_prob(truth.to(belief.mean.dtype)).sum() / count, moved / count

    def gradients(self, step: int) -> list[Tensor]:
        """The gradient of minus the bound, then the statistics that the ranks must agree on."""
        surrogate, s = self.surrogate, self.settings
        self.seed(step)
        whole = self.sampler.physics(step)
        if step == 1:  # a first guess, which the anomalies then move
            d = surrogate.system.boundary(whole.x, whole.params, VALUE)[1][0]
            surrogate.spread = 0.1 * d.square().mean((1, 2)).sqrt()
        x, params, valid, *noise = self.ranks.share([*whole, *surrogate.emulator._noise(whole.x, self.generator)])
        fit, entropy, u, mean_square = self.elbo._physics(x, params, (noise[0], noise[1]), valid)
        bound = fit + entropy
        if surrogate.system.soft:
            count = max(1, s.points // 4) if surrogate.dims > 1 else 1
            (at,) = self.ranks.share([self.sampler.rand(s.batch, count, surrogate.dims)])
            square = surrogate.edge_residual(at, params).square().mean(2).sum(0)
            bound = bound - square * (x.shape[1] / 2 / self.elbo.noise**2)
            mean_square = mean_square + square.detach() / surrogate.fields
        total = bound.sum() / s.batch
        statistics = [mean_square.sum() / s.batch]
        if surrogate.gicnet is not None:
            inverse, moved = self._inverse(step, Grids(x, params, valid), u)
            total = total + inverse
            statistics += [inverse.detach(), moved]
        if self.data is not None:
            total = total + self.data.log_likelihood(surrogate, self.generator, self.ranks)
        grads = torch.autograd.grad(-total, self.optimiser.parameters, materialize_grads=True)
        return [*grads, *statistics]

    def step(self, stop: bool = False) -> tuple[Tensor | bool, bool]:
        """Returns whether the step was finite, and whether any rank has asked to stop."""
        step, surrogate = self.done + 1, self.surrogate
        found = self.gradients(step)
        if self.ranks.size > 1:
            *found, votes = self.ranks.add_up([*found, found[0].new_full((), float(stop))])
            stop = (votes.is_cpu or step % 50 == 0) and bool(votes)
        count = len(self.optimiser.parameters)
        rate = self.settings.learning_rate * schedule(step, self.settings.steps)
        finite = self.optimiser.step(found[:count], [rate, rate], step)
        if finite is False:
            return finite, stop
        mean_square, *inverse = found[count:]
        self.elbo._observe(mean_square)
        if inverse:
            factor = (0.98 + 0.02 * inverse[1].nan_to_num(1.0).clamp(1e-4, 1e4)).sqrt()
            surrogate.spread = (surrogate.spread * factor).clamp(min=1e-100)
        self.latest += torch.stack([mean_square, inverse[0].double() if inverse else 0 * mean_square])
        self.done = step
        return finite, stop

    def tensors(self) -> dict[str, Tensor]:
        pool = {f"pool.{name}": tensor for name, tensor in self.sampler.pool.items()}
        return {**self.optimiser.tensors(), **pool, "noise": self.elbo.noise}

    def restore(self, tensors: dict[str, Tensor], done: int) -> None:
        for name, live in self.optimiser.tensors().items():
            live.copy_(tensors[name])
        device = self.surrogate.device
        self.sampler.pool = {k[5:]: v.to(device) for k, v in tensors.items() if k.startswith("pool.")}
        if self.elbo.learns:
            self.elbo.noise = tensors["noise"].to(device)
            self.elbo._set_level()
        self.done = done
