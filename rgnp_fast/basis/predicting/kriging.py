"""Interpolates vectors over the parameters, from their values and slopes in a few cases.

This is kriging with gradients. Its kernel is the rational quadratic, whose poles suit a solution that is
analytic in the parameters, but not entire.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...forward.arrays import Arrays

_LEAST_RATIO = 1e-3  # of a positive parameter to its prior's centre


class Kernel(NamedTuple):
    """(1 + r^2 / (2 tail))^-tail, where r is measured in log(1 + warp z) / warp / length along each axis."""

    lengths: Tensor  # [P]
    warps: Tensor  # [P]; 0 is no warp
    tail: Tensor  # []

    def _warped(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates in which it is isotropic, and their slopes."""
        ratio = (1 + self.warps * z).clamp(min=_LEAST_RATIO)
        warped = torch.where(self.warps > 0, ratio.log() / self.warps.clamp(min=1e-9), z)
        return warped / self.lengths, 1 / (ratio * self.lengths)

    def between(self, z: Tensor) -> Tensor:
        """[B, B]: the covariance of the values at z."""
        at = self._warped(z)[0]
        squares = torch.cdist(at, at, compute_mode="donot_use_mm_for_euclid_dist").square_()
        return squares.div_(2 * self.tail).log1p_().mul_(-self.tail).exp_()

    def with_data(self, z: Tensor, cases: Tensor) -> Tensor:
        """[B, N, 1 + P]: the covariance of the values at z with the values and the slopes at the cases."""
        (here, _), (there, slopes) = self._warped(z), self._warped(cases)
        gaps = here[:, None] - there
        base = 1 + gaps.square().sum(-1, keepdim=True) / (2 * self.tail)
        value = (-self.tail * base.log()).exp()
        return torch.cat([value, value / base * gaps * slopes], -1)

    def among(self, cases: Tensor) -> Tensor:
        """[N (1 + P), N (1 + P)]: the covariance of the values and the slopes at the cases."""
        (at, slopes), first = self._warped(cases), self.with_data(cases, cases)
        gaps = at[:, None] - at
        base = 1 + gaps.square().sum(-1)[..., None, None] / (2 * self.tail)
        outer = (1 + 1 / self.tail) / base * gaps[..., None] * gaps[..., None, :]
        second = (torch.eye(at.shape[1], dtype=at.dtype) - outer) * base ** (-self.tail - 1)
        second = second * slopes[:, None, :, None] * slopes[None, :, None, :]
        lower = torch.cat([first[..., 1:].transpose(0, 1)[..., None], second], 3)
        return torch.cat([first[:, :, None], lower], 2).transpose(1, 2).flatten(2).flatten(0, 1)


class Kriging(Arrays):
    """A function from standard coordinates z [B, P] to vectors [B, M], with the size of its error."""

    cases: Tensor  # [N, P]
    used: Tensor  # [n]: which of the N (1 + P) values and slopes are data
    lengths: Tensor
    warps: Tensor
    tail: Tensor
    mean: Tensor  # [M]
    weights: Tensor  # [n, M]
    whitening: Tensor  # [n, n]: the inverse of the Cholesky factor of the data's covariance
    amplitudes: Tensor  # [N]: near each case, the error's norm over the kernel's deviation

    @property
    def kernel(self) -> Kernel:
        return Kernel(self.lengths, self.warps, self.tail)

    def covariances(self, z: Tensor) -> Tensor:
        """Those with the data, [B, n]."""
        return self.kernel.with_data(z, self.cases).flatten(1)[:, self.used]

    def forward(self, z: Tensor) -> Tensor:
        return self.mean + self.covariances(z) @ self.weights

    def amplitude(self, z: Tensor) -> Tensor:
        """[B]: `amplitudes`, weighted by nearness."""
        nearness = (((z[:, None] - self.cases) / self.lengths).square().sum(-1) + 1e-12) ** -2
        return (nearness @ self.amplitudes.square() / nearness.sum(1)).sqrt()

    def expected_error(self, z: Tensor) -> Tensor:
        """[B]: the expected norm of the error."""
        explained = (self.covariances(z) @ self.whitening.T).square().sum(1)
        return (1 - explained).clamp(min=1e-16).sqrt() * self.amplitude(z)
