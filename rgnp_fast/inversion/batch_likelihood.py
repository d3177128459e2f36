"""The likelihoods of many cases at once, for readings of the fields with a given normal noise.

It is the model of `likelihood.py`, held as a dense whitening matrix for each case.
"""

import torch
from torch import Tensor

from ..forward.model import DIFFERENCE_STEP, ForwardModel, by_differences
from ..observations.observation import Observation
from .likelihood import LocalDensity, error_variances, smooth_basis

_PIECE = 1 << 14  # points that go through the emulator at once, on the CPU
_FAR = 1e30  # the misfit of a prediction that is not finite


class BatchLikelihood:
    """The density of each case's readings, which are flat, [B, M], field by field. Call `set_covariance` first.

    Attributes:
        error: the deviation of the emulator's error.
        weight: one over the deviation of the noise and the rough error; 0 where nothing was read.
    """

    def __init__(self, model: ForwardModel, cases: Observation) -> None:
        self.model, self.x = model, model.domain.to_unit(cases.x)
        self.known, self.y = cases.params[:, model.unknown :], cases.values.mT.flatten(1)
        self.seen = ~self.y.isnan()
        self.noise = cases.noise.expand_as(cases.values).mT.flatten(1).where(self.seen, 0)
        scatter = (cases.values - cases.values.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
        self._scales = scatter.fmax(model.sensitivities())[..., None]

    def _params(self, z: Tensor, case: Tensor | slice) -> Tensor:
        return torch.cat([self.model.unknown_priors.physical(z), self.known[case]], 1)

    def _misfits(self, z: Tensor, case: Tensor) -> Tensor:
        """The misfits [K, M], for unknowns [K, Z] that belong to the cases with these numbers [K]."""
        together = max(1, _PIECE // self.x.shape[1]) * (1 if z.is_cpu else 64)
        found = []
        for some, own in zip(z.split(together), case.split(together), strict=True):
            values = self.model.mean(self.x[own], self._params(some, own)).mT.flatten(1)
            found.append((values - self.y[own]).nan_to_num(_FAR, _FAR, -_FAR) * self.seen[own])
        return torch.cat(found)

    def misfits(self, z: Tensor, which: Tensor) -> Tensor:
        """The misfits [B, K, M] at z [B, K, Z]. It is 0 where the mask `which` [B, K] is False."""
        found = z.new_zeros(*which.shape, self.y.shape[1])
        found[which] = self._misfits(z[which], which.nonzero()[:, 0])
        return found

    def rows(self, z: Tensor, which: Tensor) -> Tensor:
        """[B, K, 1 + Z, M]: the same, and then its derivatives."""
        case = which.nonzero()[:, 0].repeat_interleave(1 + z.shape[2])
        found = z.new_zeros(*which.shape, 1 + z.shape[2], self.y.shape[1])
        found[which] = by_differences(lambda at: self._misfits(at, case), z[which], DIFFERENCE_STEP)
        return found

    def set_covariance(self, z: Tensor) -> None:
        """Sets the readings' covariance: the noise, and the emulator's error at z [B, Z]."""
        model, params = self.model, self._params(z, slice(None))
        error = model.field(self.x, params).stddev.mT.nan_to_num(_FAR).clamp(max=_FAR)
        seen, noise = self.seen.view(error.shape), self.noise.view(error.shape)  # [B, F, N]
        rough, variance = error_variances(
            error.where(seen, torch.nan), noise, self._scales, model.dims
        )
        weight = (noise**2 + rough + 1e-300).rsqrt() * seen
        basis = smooth_basis(model.stretched(self.x, params))
        smooth = ((weight * variance.sqrt())[..., None] * basis[:, None]).nan_to_num()
        unit = torch.eye(error.shape[2], dtype=error.dtype, device=error.device)
        root = torch.linalg.cholesky_ex(unit + smooth @ smooth.mT).L
        self._whitening = torch.linalg.solve_triangular(root, torch.diag_embed(weight), upper=False)
        self.error, self.weight = error.flatten(1) * self.seen, weight.flatten(1)

    def _whitened(self, misfits: Tensor) -> Tensor:
        by_field = misfits.flatten(1, -2).unflatten(2, self._whitening.shape[1:3]).transpose(1, 2)
        return (by_field @ self._whitening.mT).transpose(1, 2).reshape(misfits.shape)

    def log_density(self, misfits: Tensor) -> Tensor:
        """The log-density of misfits, [B, K], up to a constant."""
        return -self._whitened(misfits).square().sum(-1) / 2

    def local(self, rows: Tensor) -> LocalDensity:
        white = self._whitened(rows)
        gram = white @ white.mT
        return LocalDensity(-gram[..., 0, 0] / 2, -gram[..., 1:, 0], gram[..., 1:, 1:])
