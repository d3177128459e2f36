"""The inverse network (the paper's beta-net)."""

import math
from functools import cache

import torch
from torch import Tensor

from ..ops import pointwise
from ..ops.backends import preferring
from ..ops.dispatch import eager
from ..ops.nw_project import op as nw_project
from ..ops.nw_project.config import KERNELS, Config
from ..symbolic.graph import apply, symbol
from . import heads, trend
from .gaussian import Gaussian
from .mlp import MLP

MOST_NOISE = 100.0  # beyond this the readings say nothing, and the network is told no more


@cache
def _encoders(
    fields: int, dims: int, known: int, most: int, dtype: torch.dtype
) -> list[pointwise.Program]:
    """The lift's input at each point, and what the head is told of the whole case."""
    u, seen, noise, count = (
        [symbol(name, f) for f in range(fields)] for name in ("u", "seen", "noise", "count")
    )
    x, w = [symbol("x", i) for i in range(dims)], [symbol("w", i) for i in range(known)]
    told, local = list(w), []
    for f in range(fields):
        # Readings beyond the most that training saw count as less noise.
        usable = (count[f] + most - apply("abs", count[f] - most)) / 2
        sd = noise[f] * apply("sqrt", (usable + 1e-9) / (count[f] + 1e-9))
        sd = sd / (1 + sd / MOST_NOISE)
        told += [
            (0.5 + apply("log", sd + 0.004) / 3) * usable / (usable + 1e-9),
            apply("log", usable + 1) / 2 - 1.5,
        ]
        value = u[f] / apply("sqrt", 1 + sd * sd)
        # A large value grows only as its square root, so that a rare case cannot swamp a batch.
        local.append(value / apply("sqrt", apply("sqrt", 1 + value * value / 4)))
    local += (seen if fields > 1 else []) + [2 * c - 1 for c in x] + told
    return [
        pointwise.Program([u, seen, x, noise, count, w], local, dtype),
        pointwise.Program([noise, count, w], told, dtype),
    ]


class GICNet(torch.nn.Module):
    """Maps readings at any points to a Gaussian over the unknown parameters, [B, Z].

    It lifts each reading to `channels` numbers, projects each channel onto a lattice with its own
    learned lengthscale, and passes the lattice to a head. Give it readings of about unit size.

    Args:
        lattice: nodes along each axis of the unit box.
        rank: of the output's covariance, beyond its diagonal.
        head: "conv", "dense", "fourier", or a module from [B, C, *nodes] to features [B, K].
        kernel: of the projection; see `ops.nw_project`.
    """

    axis: Tensor

    def __init__(
        self,
        dims: int,
        fields: int,
        unknown: int,
        known: int = 0,
        *,
        channels: int = 16,
        lattice: int = 10,
        width: int = 96,
        rank: int = 0,
        head: str | torch.nn.Module = "conv",
        kernel: str = "rbf",
        backend: str | None = None,
        _most_readings: int = 10**9,
        _degree: int = 0,
    ) -> None:
        super().__init__()
        if kernel not in KERNELS:
            raise ValueError(f"unknown kernel {kernel!r}; choose from {', '.join(KERNELS)}")
        self.dims, self.fields, self.unknown, self.known = dims, fields, unknown, known
        self.rank, self.kernel, self.backend, self._most = rank, kernel, backend, _most_readings
        self._degree = _degree
        local, told = (
            len(p.outputs) for p in _encoders(fields, dims, known, self._most, torch.float32)
        )
        self.lift = MLP([local, 32, channels], backend)
        self.log_lengthscale = torch.nn.Parameter(
            torch.linspace(math.log(0.5 / lattice), math.log(0.5), channels)
        )
        self.register_buffer("axis", (torch.arange(lattice) + 0.5) / lattice, persistent=False)
        self.head = heads.build(head, dims, channels, lattice) if isinstance(head, str) else head
        like = next(self.head.parameters(), self.axis)
        with torch.no_grad():
            features = self.head(like.new_zeros(2, channels, *[lattice] * dims))
        if features.ndim != 2:
            raise ValueError(f"a head must return features [B, K], not {list(features.shape)}")
        # Only now, since the head was tried on the CPU, where a GPU's back end cannot run.
        for part in self.head.modules() if isinstance(head, str) else ():
            if isinstance(part, MLP):
                part.backend = backend
        told += fields * trend.count(dims, _degree)
        self.readout = MLP(
            [features.shape[1] + told, width, width, width, unknown * (2 + rank)], backend, 0.1
        )

    @eager
    def forward(
        self, x: Tensor, u: Tensor, known: Tensor | None = None, noise: Tensor | float = 0.0
    ) -> Gaussian:
        """The belief about the unknown parameters, given readings.

        Args:
            x: [B, N, D], in the unit box.
            u: [B, N, F], NaN where not measured.
            known: [B, W]
            noise: the readings' standard deviation, broadcasting to [B, F].
        """
        if x.ndim != 3 or u.shape != (*x.shape[:2], self.fields) or x.shape[2] != self.dims:
            raise ValueError(
                f"expected x [B, N, {self.dims}] and u [B, N, {self.fields}], not {x.shape} and {u.shape}"
            )
        batch, points, dtype = *x.shape[:2], self.axis.dtype
        known = x.new_zeros(batch, 0) if known is None else known
        if known.shape != (batch, self.known):
            raise ValueError(f"expected known [{batch}, {self.known}], not {known.shape}")
        noise = noise if isinstance(noise, Tensor) else x.new_full((), noise)
        seen = u == u
        mask, flags = seen.any(-1), seen.to(dtype)
        u, x = u.nan_to_num(), x.nan_to_num().to(dtype)
        case = [t.T[..., None] for t in (noise.expand(batch, self.fields), flags.sum(1), known)]
        per_point, per_case = _encoders(self.fields, self.dims, self.known, self._most, dtype)
        local = pointwise.run(
            per_point, *(t.permute(2, 0, 1) for t in (u, flags, x)), *case, backend=self.backend
        )
        told = pointwise.run(per_case, *case, backend=self.backend)

        channels = len(self.log_lengthscale)
        v = self.lift(local.flatten(1).T).view(batch, points, channels)
        backend = preferring(self.backend, "nw_project", v)
        axes = [self.axis] * self.dims
        nodes = nw_project(
            Config(self.kernel, 1e-6), backend, v, x, self.log_lengthscale.exp(), *axes, mask
        )
        lattice = nodes.reshape(batch, *[len(self.axis)] * self.dims, channels).movedim(-1, 1)
        features = [self.head(lattice), told[..., 0].T]
        if self._degree:
            noise = noise.expand(batch, self.fields)
            fitted = trend.coefficients(x, u, flags, noise, self._degree, self.backend)
            features.append(fitted.to(dtype))
        out = self.readout(torch.cat(features, 1))
        mean, spread, factor = out.split([self.unknown, self.unknown, self.unknown * self.rank], 1)
        sd = (2 * spread - 0.5).clamp(-14, 3).exp()
        factor = factor.reshape(batch, self.unknown, self.rank)
        return Gaussian(mean, sd, factor * sd[..., None] if self.rank else factor, self.backend)
