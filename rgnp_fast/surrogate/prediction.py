"""Predictions in the user's units, worked through in pieces."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import warn
from ..geometry.domain import Domain
from ..nn import Gaussian
from ..nn.gaussian import sample_shape
from ..ops.dispatch import transforming
from .surrogate import Surrogate

_PIECE = 1 << 15  # points that go through the network at once
_WAVES = 24  # in a draw of the error
_WAVENUMBER = 6.0  # their typical one, so that a draw's sign changes about twice across the box


class Prediction(Gaussian):
    """A Gaussian over fields, whose draws are smooth in x, as the model's error is.

    `log_prob` still takes the part `independent` as uncorrelated from point to point.
    """

    def __init__(self, field: Gaussian, x: Tensor, domain: Domain) -> None:
        super().__init__(field.mean, field.independent, field.factor)
        self._x, self._domain = x, domain

    def sample(
        self, count: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws [*count, B, N, F], through which gradients flow."""
        x, (batch, _, fields) = self._domain.to_unit(self._x.to(self.mean)), self.mean.shape

        def normal(*shape: int) -> Tensor:
            size = *sample_shape(count), batch, *shape
            return torch.randn(size, generator=generator, dtype=x.dtype, device=x.device)

        # a cos + b sin is standard normal at every point, whatever the wave.
        smooth: Tensor | float = 0.0
        for _ in range(_WAVES):
            phase = x @ (_WAVENUMBER * normal(x.shape[2], 1))
            smooth = smooth + phase.cos() * normal(1, fields) + phase.sin() * normal(1, fields)
        shared = (self.factor * normal(1, 1, self.factor.shape[-1])).sum(-1)
        return self.mean + self.independent * smooth / math.sqrt(_WAVES) + shared


def warn_of_cuts(domain: Domain, unit: Tensor, params: Tensor, used: Tensor | None = None) -> None:
    if domain.cuts and unit.numel() and not transforming():
        hits = domain.in_cuts(unit.detach(), params.detach())
        for name, hit in zip(domain.cuts, hits if used is None else hits & used, strict=True):
            if hit.any():
                warn(f"a point is inside the cut '{name}', and so outside the domain")


def predict(surrogate: Surrogate, x: Tensor, params: Tensor) -> Prediction:
    """At x [B, N, D], of any precision and on any device, for params [B, P]."""
    domain, (batch, count, _) = surrogate.domain, x.shape

    def piece(cases: slice, points: slice) -> list[Tensor]:
        unit = domain.to_unit(x[cases, points].to(params.device))
        warn_of_cuts(domain, unit, params[cases])
        field = surrogate.field(unit, params[cases])
        return [field.mean, field.independent, field.factor]

    if 0 < batch * count <= _PIECE or transforming():
        parts = [part.contiguous() for part in piece(slice(None), slice(None))]
    else:
        shape = batch, count, surrogate.fields
        parts = [params.new_empty(s) for s in (shape, shape, (*shape, surrogate.emulator.rank))]
        together = max(1, _PIECE // max(count, 1))
        for b in range(0, batch, together):
            for n in range(0, count, _PIECE):
                at = slice(b, b + together), slice(n, n + _PIECE)
                for whole, part in zip(parts, piece(*at), strict=True):
                    whole[at] = part
    return Prediction(Gaussian(parts[0], parts[1], parts[2]), x, domain)
