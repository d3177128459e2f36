"""The data's term of the bound, a mini-batch at a time."""

import hashlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...errors import InputError, warn
from ...forward.sampling import Sampler
from ...forward.surrogate import Surrogate
from ...geometry.quadrature import COARSE
from ...nn import ELBO
from ...nn.gaussian import LOG_ROOT_2PI
from ...nn.passes import draw_noise
from ...observations.arrays import deviations
from ...observations.data import Data
from ...observations.observation import Observation, observe_data, observe_indirect
from ...ranks import Ranks
from ..network import Network
from .indirect import Field

_MOST_POINTS = 512  # of one case in one step; a longer case is subsampled and weighted up
_OUTPUT_READINGS = 256, 16  # of one output in one step; and of one with an integral
_CHECKED = 256  # cases, and points of each, on which the trained model's misfit is measured
_LARGE_MISFIT = 2.0  # in units of the noise


class MiniBatch(NamedTuple):
    """The cases of the data that one step reads."""

    x: Tensor  # [B, N, D], in unit coordinates
    values: Tensor
    params: Tensor
    weight: Tensor  # [B]: how much of the data each case stands for


class OutputReadings(NamedTuple):
    """The readings of one output, each as a case of its own."""

    name: str
    x: Tensor  # [M, 1, D], in unit coordinates
    values: Tensor  # [M]
    params: Tensor  # [M, P]
    noise: Tensor


def _strata(sampler: Sampler, total: int, batch: int) -> Tensor:
    """One index from each of `batch` equal strata, so that a small data set is taken whole."""
    strata = (torch.arange(batch, device=sampler.device) + sampler.rand(batch)) * (total / batch)
    return strata.long().clamp(max=total - 1)


def _of_outputs(surrogate: Surrogate, cases: Observation) -> list[OutputReadings]:
    readings, x = [], surrogate.domain.to_unit(cases.x.detach())
    for column, name in enumerate(cases.names):
        values = cases.values[..., column].detach()
        case, point = (~values.isnan()).nonzero().T
        if name in surrogate.pde.outputs and len(case):
            parts = x[case, point, None], values[case, point], cases.params.detach()[case]
            readings.append(OutputReadings(name, *parts, cases.noise[column]))
    return readings


class DataTerm:
    """(cases / mini-batch) times the mini-batch's log-likelihood.

    Direct readings have the closed form N(y; mean, K + noise^2 I). Indirect ones, and noisy
    parameters and positions, take Jensen's bound with one draw. Outputs are those of the mean.
    """

    def __init__(self, surrogate: Surrogate, data: Data, noise: Any) -> None:
        pde, device = surrogate.pde, surrogate.device
        self.surrogate, self.observe = surrogate, data.observe
        read = observe_data if data.observe is None else observe_indirect
        observation = read(pde, data, noise).to(device)
        if observation.noise.ndim > 1 or observation.noise.isnan().any():
            raise InputError("the data's noise must be one number, or one for each column")
        if not (observation.noise > 0).all():
            raise InputError(
                "the data's noise must be above 0; for solved cases, give the solver's error"
            )
        self.outputs = _of_outputs(surrogate, observation)
        observation = observation.columns(pde.fields)
        self.x, self.noise = pde.domain.to_unit(observation.x.detach()), observation.noise
        self.values, self.params = observation.values.detach(), observation.params.detach()
        x_noise = deviations(data.x_noise, pde.domain.names, "x_noise").to(device)
        self.x_noise = x_noise / pde.domain.box(device).length
        unknown_noise = deviations(data.unknown_noise, list(pde.unknown), "unknown_noise")
        known_noise = deviations(data.known_noise, list(pde.known), "known_noise")
        self.params_noise = torch.cat([unknown_noise, known_noise]).to(device)
        self.jitters = bool(self.x_noise.any() or self.params_noise.any())
        if data.observe is None:  # measured points first, so that subsampling can skip the padding
            self.counts = observation.measured.sum(1)
            order = (~observation.measured).int().argsort(dim=1, stable=True)[..., None]
            self.x = self.x.take_along_dim(order, 1)
            self.values = self.values.take_along_dim(order, 1)

    def digest(self) -> str:
        """A run is resumed only with the same data."""
        parts = [self.x, self.values, self.params, self.noise, self.x_noise, self.params_noise]
        parts += [part for readings in self.outputs for part in readings[1:]]
        contents = b"".join(part.cpu().nan_to_num().numpy().tobytes() for part in parts)
        return hashlib.sha256(contents).hexdigest()

    @torch.no_grad()
    def warn_if_unexplained(self) -> None:
        if self.observe is not None or self.jitters:
            return
        x, y = self.x[:_CHECKED, :_CHECKED], self.values[:_CHECKED, :_CHECKED]
        mean = self.surrogate.mean(x, self.params[:_CHECKED])
        misfits = [((mean - y) / self.noise).flatten()]
        for name, *parts, noise in self.outputs:
            x, y, params = (part[:_CHECKED] for part in parts)
            misfits.append((self.surrogate.output(name, x, params)[:, 0] - y) / noise)
        misfit = torch.cat(misfits).square().nanmean().sqrt()
        if misfit > _LARGE_MISFIT:
            warn(
                f"the model misses the data by {misfit:.2g} times their noise. Check the noise, the "
                'units and the parameters; if the equations lack something, use residual_noise="learn"'
            )

    def _mini_batch(self, sampler: Sampler, batch: int) -> MiniBatch:
        total, points, device = *self.x.shape[:2], self.x.device
        chosen = _strata(sampler, total, batch)
        params = self.params.index_select(0, chosen)
        weight = torch.full((batch,), total / batch, dtype=torch.float64, device=device)
        if self.observe is None and points > _MOST_POINTS:
            stride = (self.counts[chosen, None].double() / _MOST_POINTS).clamp(min=1)
            slots = torch.arange(_MOST_POINTS, device=device) + sampler.rand(batch, _MOST_POINTS)
            at = chosen[:, None], (slots * stride).long().clamp(max=points - 1)
            x, values, weight = self.x[at], self.values[at], weight * stride[:, 0]
        else:
            x, values = self.x.index_select(0, chosen), self.values.index_select(0, chosen)
        return self._jittered(MiniBatch(x, values, params, weight), sampler)

    def _jittered(self, batch: MiniBatch, sampler: Sampler) -> MiniBatch:
        if not self.jitters:
            return batch
        x = (batch.x + self.x_noise * sampler.randn(*batch.x.shape)).clamp(0, 1)
        moved = batch.params + self.params_noise * sampler.randn(*batch.params.shape)
        params = torch.where(self.surrogate.priors.logarithmic, moved.abs(), moved)
        return batch._replace(x=x, params=params)

    def _of_output(self, readings: OutputReadings, sampler: Sampler, ranks: Ranks) -> Tensor:
        surrogate, total = self.surrogate, len(readings.values)
        quantity = surrogate.quantities[readings.name]
        batch = max(min(total, _OUTPUT_READINGS[bool(quantity.integrals)]), ranks.size)
        chosen = _strata(sampler, total, batch)
        parts = (part.index_select(0, chosen) for part in readings[1:4])
        whole = MiniBatch(*parts, readings.values.new_full((batch,), total / batch))  # type: ignore[call-arg, arg-type]
        x, values, params, weight = ranks.share(self._jittered(whole, sampler))
        predicted = quantity(surrogate.jet, x, params, COARSE)[:, 0]
        misfit = (predicted - values) / readings.noise
        terms = -0.5 * misfit**2 - readings.noise.log() - LOG_ROOT_2PI
        return (weight * terms).sum()

    def log_likelihood(self, elbo: ELBO, sampler: Sampler, ranks: Ranks) -> Tensor:
        """This rank's part of the data's term."""
        assert isinstance(self.surrogate, Network)
        s, emulator = self.surrogate.settings, self.surrogate.emulator
        whole = self._mini_batch(sampler, max(min(len(self.x), s.data_batch), ranks.size))
        x, values, params, weight = ranks.share(whole)
        if self.observe is None:
            of_outputs = sum(self._of_output(readings, sampler, ranks) for readings in self.outputs)
            return elbo.data_term(x, values, params, noise=self.noise, weight=weight) + of_outputs
        noise = ranks.share(draw_noise(emulator, whole.x, sampler.generator))
        seen, y = self.observe(Field(self.surrogate, x, params, noise)), values[:, 0]
        seen = seen[:, None] if seen.ndim == 1 else seen
        if seen.shape != y.shape:
            raise InputError(f"observe returned {list(seen.shape)} for readings of {list(y.shape)}")
        terms = -0.5 * ((seen - y.nan_to_num()) / self.noise) ** 2 - self.noise.log() - LOG_ROOT_2PI
        return (weight * torch.where(y.isnan(), 0, terms).sum(1)).sum()
