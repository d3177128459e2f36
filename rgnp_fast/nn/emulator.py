"""The forward network (the paper's alpha-net)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..ops import lowrank_log_prob, pointwise
from ..ops._backends import preferring
from ..ops._dispatch import eager
from ..ops._jets import VALUE, Derivative, Layout, closure
from ..ops.hard_boundary import op as hard_boundary
from . import draws
from .gaussian import LOG_ROOT_2PI, Gaussian
from .geometry import Boundary, Geometry, PlainGeometry
from .jet import Jet
from .mlp import MLP

Noise = tuple[Tensor, Tensor]  # standard normal, [B, N, F] and [B, rank]


class Emulator(torch.nn.Module):
    """Maps points x [B, N, D] and parameters [B, P] to a Gaussian over u = B + D N, [B, N, F].

    N has covariance diag + V V^T, and all fields share V's columns. Give it inputs of about unit
    size.

    Args:
        rank: the number of columns of V.
        covariance: "diagonal" lets the diagonal vary with x and the parameters; "white" does not.
        boundary: `(x, params) -> (B, D)`, each broadcasting to [B, N, F]. Its derivatives are taken
            automatically.
    """

    level: Tensor

    def __init__(
        self,
        dims: int,
        parameters: int,
        fields: int = 1,
        *,
        width: int = 64,
        depth: int = 4,
        rank: int = 0,
        covariance: str = "diagonal",
        boundary: Boundary | None = None,
        backend: str | None = None,
        _geometry: Geometry | None = None,
    ) -> None:
        super().__init__()
        if covariance not in ("diagonal", "white"):
            raise ValueError(f"covariance must be 'diagonal' or 'white', not {covariance!r}")
        self.fields, self.rank, self.backend = fields, rank, backend
        self._geometry = geometry = _geometry or PlainGeometry(dims, parameters, fields, boundary)
        self._outputs = draws.Outputs(
            tuple(map(tuple, geometry.members)), rank, covariance == "white"
        )
        self.networks: Any = torch.nn.ModuleList(
            MLP([size, *[width] * depth, len(members) * (2 + rank)], backend, last_gain=0.05)
            for size, members in zip(geometry.sizes, geometry.members, strict=True)
        )
        white = torch.zeros(fields, 1, 1)
        if covariance == "white":
            self.white: Tensor = torch.nn.Parameter(white)
        else:
            self.register_buffer("white", white, persistent=False)
        self.register_buffer("level", torch.full((1, 1, 1), 1e-2))  # the deviations' unit

    def _raw(
        self, x: Tensor, params: Tensor, layout: Layout, passive: bool = False
    ) -> list[Tensor]:
        if x.ndim != 3 or params.ndim != 2 or len(x) != len(params):
            raise ValueError(
                f"expected x [B, N, D] and params [B, P], not {x.shape}, {params.shape}"
            )
        inputs, raw = self._geometry.inputs(x, params, layout, self.level.dtype), []
        for network, jet, members in zip(self.networks, inputs, self._outputs.members, strict=True):
            out = network.jet(jet.flatten(2), layout, passive * len(members) * (1 + self.rank))
            raw.append(out.reshape(out.shape[0] * out.shape[1], *x.shape[:2]))
        return [*raw, self.level.clone(), self.white]  # the level moves before the backward pass

    def _moments(self, raw: list[Tensor], layout: Layout) -> Tensor:
        out = pointwise.run(draws.moments(self._outputs, layout), *raw, backend=self.backend)
        return out.view(2 + self.rank, self.fields, *out.shape[1:])

    def _draw(
        self,
        x: Tensor,
        params: Tensor,
        layout: Layout,
        raw: list[Tensor],
        noise: Noise | None = None,
        signs: tuple[int, ...] = (0,),
    ) -> Tensor:
        """Jets of u, [len(signs), S, F, B, N]. They ignore gauges, as the residual does."""
        b, d = self._geometry.boundary(x, params, layout)
        inputs = raw if noise is None else [*raw, noise[0].permute(2, 0, 1), noise[1].T[..., None]]
        program = draws.draws(self._outputs, layout, signs, b.dtype)
        n = pointwise.run(program, *inputs, backend=self.backend).view(len(signs), *b.shape)
        return hard_boundary(layout, preferring(self.backend, "hard_boundary", n), b, d, n)

    def _log_q(self, raw: list[Tensor], layout: Layout, noise: Noise) -> Tensor:
        """The log-density of a draw of N, before the boundary transform."""
        moments = self._moments(raw, layout)
        own = noise[0].permute(2, 0, 1)
        if not self.rank:
            constant = own.shape[0] * own.shape[2] * LOG_ROOT_2PI
            return -moments[1].log().sum((0, 2)) - (own.square().sum((0, 2)) / 2 + constant)
        sd = moments[1].transpose(0, 1).flatten(1)
        factor = moments[2:].permute(2, 1, 3, 0).flatten(1, 2)
        gap = sd * own.transpose(0, 1).flatten(1) + (factor * noise[1][:, None]).sum(-1)
        backend = preferring(self.backend, "lowrank_log_prob", gap)
        return lowrank_log_prob(gap, torch.zeros_like(gap), factor, sd.square(), backend=backend)

    def _mean_jet(self, x: Tensor, params: Tensor, layout: Layout) -> Tensor:
        return self._draw(x, params, layout, self._raw(x, params, layout))[0]

    def _steepness(self, x: Tensor, params: Tensor) -> Tensor:
        """The length of the gradient of N's mean along x, [F, B, N]."""
        layout = closure((axis,) for axis in range(x.shape[2]))
        program = draws.draws(self._outputs, layout, (0,), x.dtype)
        jet = pointwise.run(program, *self._raw(x, params, layout), backend=self.backend)
        slopes = jet.view(len(layout), self.fields, *x.shape[:2])[1:]
        return (slopes.nan_to_num(0, 0, 0).square().sum(0) + 1e-30).sqrt()

    def _gauge_shift(self, x: Tensor, params: Tensor) -> Tensor | None:
        """What to add to the fields [F, B, N] so that each gauge holds."""
        shifts = {
            field: value - self._mean_jet(moved, params, VALUE)[0, field]
            for field, moved, value in self._geometry.anchors(x, params)
        }
        if not shifts:
            return None
        zero = torch.zeros_like(next(iter(shifts.values())))
        return torch.stack([shifts.get(field, zero) for field in range(self.fields)])

    def _mean(self, x: Tensor, params: Tensor) -> Tensor:
        mean, shift = self._mean_jet(x, params, VALUE)[0], self._gauge_shift(x, params)
        return (mean if shift is None else mean + shift).permute(1, 2, 0)

    @eager
    def forward(self, x: Tensor, params: Tensor, _passive: bool = False) -> Gaussian:
        moments = self._moments(self._raw(x, params, VALUE, _passive), VALUE)
        b, d = self._geometry.boundary(x, params, VALUE)
        scaled, shift = d * moments.to(d.dtype), self._gauge_shift(x, params)
        mean = b[0] + scaled[0] if shift is None else b[0] + scaled[0] + shift
        return Gaussian(
            mean.permute(1, 2, 0),
            scaled[1].abs().permute(1, 2, 0),
            scaled[2:].permute(2, 3, 1, 0),
            self.backend,
        )

    @eager
    def jet(self, x: Tensor, params: Tensor, derivatives: Sequence[Derivative]) -> Jet:
        """The mean and its derivatives along x, named as for `ops.mlp_jet`."""
        layout = closure(derivatives)
        return Jet(self._mean_jet(x, params, layout), layout)

    def _noise(self, x: Tensor, generator: torch.Generator | None = None) -> Noise:
        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=self.level.dtype, device=x.device)

        return normal(*x.shape[:2], self.fields), normal(len(x), self.rank)
