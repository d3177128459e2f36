"""The readings of many cases at once, where they are of the fields and have a given normal noise."""

import torch
from torch import Tensor

from ..forward.model import DIFFERENCE_STEP, ForwardModel, by_differences
from ..observations.observation import Observation
from .likelihood import MisfitDensity, prediction_error, scale_of, smooth_basis
from .noise import NoiseModel, Normal

_PIECE = 1 << 14  # points that go through the emulator at once, on the CPU
_FAR = 1e30  # the misfit of a prediction that is not finite


class BatchReadings:
    """Each case's readings, which are flat, [B, M], field by field. Call `set_covariance` first.

    Attributes:
        error: the deviation of the emulator's error.
        density: of their misfits.
    """

    def __init__(self, model: ForwardModel, cases: Observation) -> None:
        self.model, self.x = model, model.domain.to_unit(cases.x)
        self.known, self.y = cases.params[:, model.unknown :], cases.values.mT.flatten(1)
        self.seen = ~self.y.isnan()
        self.noise = cases.noise.expand_as(cases.values).mT.flatten(1).where(self.seen, 0)
        self._scales = scale_of(cases.values.mT, model.sensitivities())[..., None]

    def _params(self, z: Tensor, case: Tensor | slice) -> Tensor:
        return torch.cat([self.model.unknown_priors.physical(z), self.known[case]], 1)

    def _misfits(self, z: Tensor, case: Tensor) -> Tensor:
        """The misfits [K, M], for unknowns [K, Z] that belong to the cases with these numbers [K]."""
        together = max(1, _PIECE // self.x.shape[1]) * (1 if z.is_cpu else 64)
        pieces = []
        for some, cases in zip(z.split(together), case.split(together), strict=True):
            values = self.model.mean(self.x[cases], self._params(some, cases)).mT.flatten(1)
            pieces.append((values - self.y[cases]).nan_to_num(_FAR, _FAR, -_FAR) * self.seen[cases])
        return torch.cat(pieces)

    def misfits(self, z: Tensor, which: Tensor) -> Tensor:
        """The misfits [B, K, M] at z [B, K, Z]. It is 0 where the mask `which` [B, K] is False."""
        misfits = z.new_zeros(*which.shape, self.y.shape[1])
        misfits[which] = self._misfits(z[which], which.nonzero()[:, 0])
        return misfits

    def rows(self, z: Tensor, which: Tensor) -> Tensor:
        """[B, K, 1 + Z, M]: the same, and then its derivatives."""
        case = which.nonzero()[:, 0].repeat_interleave(1 + z.shape[2])
        rows = z.new_zeros(*which.shape, 1 + z.shape[2], self.y.shape[1])
        rows[which] = by_differences(lambda at: self._misfits(at, case), z[which], DIFFERENCE_STEP)
        return rows

    def set_covariance(self, z: Tensor) -> None:
        """Sets the readings' covariance: the noise, and the emulator's error at z [B, Z]."""
        model, params, count = self.model, self._params(z, slice(None)), self.x.shape[1]
        error = model.field(self.x, params).stddev.mT.flatten(1).nan_to_num(_FAR).clamp(max=_FAR)
        waves, noises = smooth_basis(model.stretched(self.x, params)), list[NoiseModel]()
        parts = [slice(f * count, (f + 1) * count) for f in range(model.fields)]
        for part, scale in zip(parts, self._scales.unbind(1), strict=True):
            noise, seen = self.noise[:, part], error[:, part].where(self.seen[:, part], torch.nan)
            noises.append(
                Normal(noise, prediction_error(seen, noise, scale, waves, model.dims), 0 * noise)
            )
        self.error, self.density = error * self.seen, MisfitDensity(noises, parts)
