"""How likely one case's readings are for given unknowns, counting the emulator's own error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..observations.observation import Observation
from ..surrogate.surrogate import Surrogate

_PIECE = 1 << 16  # points that go through the emulator at once
_STEP = 2e-3  # of a finite difference in a standard parameter; float32 networks resolve it


@dataclass(frozen=True)
class ErrorModel:
    """The emulator's error is a smooth, low-rank part and a rough one. Sizes are variances."""

    waves_per_axis: tuple[int, ...] = (16, 8, 5, 4)  # of the smooth part, by the dimension
    most_waves: int = 48
    # By the dimension, about how many independent values the rough part has. More readings than
    # that do not average it away.
    rough_values: tuple[int, ...] = (1000, 40, 24, 24)
    least_rough_share: float = 0.03
    usual_share: float = 0.3  # of the median error, added where the estimate says next to none
    floor: float = 1e-10  # of the field's spread
    forgiven: float = (
        9.0  # a misfit within three of the emulator's deviations is no sign of trouble
    )


ERROR = ErrorModel()


class Local(NamedTuple):
    """A log-density near each of K points."""

    value: Tensor  # [K]
    gradient: Tensor  # [K, Z]
    information: Tensor  # [K, Z, Z]: the readings' alone, by Gauss-Newton


def _smooth_basis(x: Tensor) -> Tensor:
    """Cosines [N, K] over the unit box, weighted by a falling spectrum to a variance near 1."""
    dims = x.shape[1]
    side = torch.arange(ERROR.waves_per_axis[dims - 1], dtype=x.dtype, device=x.device)
    waves = torch.cartesian_prod(*[side] * dims).view(-1, dims)
    power = (1 + waves.square().sum(1) / 4) ** -(dims / 2 + 1.5)  # Matern 3/2
    power, kept = power.sort(descending=True, stable=True)
    power, waves = power[: ERROR.most_waves], waves[kept[: ERROR.most_waves]]
    basis = math.prod((math.pi * x[:, d, None] * waves[:, d]).cos() for d in range(dims))
    return basis * (power / (power * 0.5 ** (waves > 0).sum(1)).sum()).sqrt()


class Likelihood:
    """Unknowns z are [K, Z], in standard coordinates. Call `weigh` first."""

    def __init__(self, surrogate: Surrogate, case: Observation) -> None:
        self.surrogate, self.noise = surrogate, case.noise
        used = case.measured[0]
        x, values = surrogate.domain.to_unit(case.x[0, used]), case.values[0, used]
        # Sorted, so that the order of the rows cannot change even the rounding.
        order = torch.from_numpy(np.lexsort(torch.cat([x, values], 1).detach().cpu().numpy().T))
        self.x, self.seen, self.y = x[order], ~values[order].isnan(), values[order].nan_to_num()
        self.known = case.params[0, surrogate.unknown :]

    @property
    def requires_grad(self) -> bool:
        return any(t.requires_grad for t in (self.x, self.y, self.known))

    def _params(self, z: Tensor) -> Tensor:
        unknown = self.surrogate.unknown_priors.physical(z)
        return torch.cat([unknown, self.known.expand(len(z), -1)], 1)

    def weigh(self, z: Tensor) -> None:
        """Sets the readings' covariance: the noise, and the emulator's error at one z [Z].

        The error's smooth part enters as |misfit|^2 - |misfit @ smooth|^2, by Woodbury's identity.
        """
        surrogate, params = self.surrogate, self._params(z[None])
        pieces = [surrogate.field(x[None], params).stddev[0] for x in self.x.split(_PIECE)]
        error = torch.cat(pieces).square()
        # The median: one reading beside a singular corner must not cast doubt on all the others.
        usual = torch.where(self.seen, error, torch.nan).nanmedian(0).values.nan_to_num()
        error = error + ERROR.usual_share * usual + ERROR.floor * surrogate.spread**2
        share = self.seen.sum(0) / ERROR.rough_values[surrogate.dims - 1]
        share = share.clamp(min=ERROR.least_rough_share)
        rough = self.noise**2 + share * error + (1e-15 * self.y) ** 2 + 1e-300
        self.weight = self.seen / rough.sqrt()
        self._forgiving = rough / (rough + ERROR.forgiven * error)
        factor = (error.sqrt() * self.weight).T[..., None] * _smooth_basis(
            surrogate.stretched(self.x[None], params)[0]
        )
        values, vectors = torch.linalg.eigh(factor.mT @ factor)
        self.smooth = factor @ (vectors / (1 + values.clamp(min=0)[:, None]).sqrt())  # [F, N, K]

    def _pieces(self, together: int) -> list[slice]:
        size = max(1, _PIECE // together)
        return [slice(n, n + size) for n in range(0, len(self.x), size)]

    def _misfit(self, z: Tensor, rows: slice) -> Tensor:
        mean = self.surrogate.mean(self.x[rows].expand(len(z), -1, -1), self._params(z))
        return ((mean - self.y[rows]) * self.weight[rows]).nan_to_num(1e100)

    def _gram(self, misfits: Callable[[slice], Tensor], together: int) -> Tensor:
        """Inner products [K, M, M] of misfits [K, M, rows, F], under the readings' covariance."""
        gram: Any = 0
        along: Any = 0
        for rows in self._pieces(together):
            r = misfits(rows)
            gram = gram + r.flatten(2) @ r.flatten(2).mT
            along = along + torch.einsum("bknf,fnm->bkfm", r, self.smooth[:, rows]).flatten(2)
        return gram - along @ along.mT

    def log_density(self, z: Tensor) -> Tensor:
        """Up to a constant."""
        return -self._gram(lambda rows: self._misfit(z, rows)[:, None], len(z))[:, 0, 0] / 2

    def local(self, z: Tensor) -> Local:
        step = torch.where(z > 0, -_STEP, _STEP).double()  # towards the inside of the prior
        moved = torch.cat([z[:, None], z[:, None] + torch.diag_embed(step)], 1).flatten(0, 1)

        def misfit_and_slopes(rows: slice) -> Tensor:
            r = self._misfit(moved, rows).unflatten(0, (len(z), -1))
            r[:, 1:] = (r[:, 1:] - r[:, :1]) / step[..., None, None]
            return r

        gram = self._gram(misfit_and_slopes, len(moved))
        return Local(-gram[:, 0, 0] / 2, -gram[:, 1:, 0], gram[:, 1:, 1:])

    def chi_square(self, z: Tensor) -> Tensor:
        """Of the misfits at one z [Z], with the emulator's error forgiven generously."""
        misfit = torch.cat([self._misfit(z[None], rows)[0] for rows in self._pieces(1)])
        return (misfit**2 * self._forgiving).sum()
