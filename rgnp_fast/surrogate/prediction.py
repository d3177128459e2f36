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

    def __init__(
        self, field: Gaussian, x: Tensor, domain: Domain, varies: Tensor | float = 1.0
    ) -> None:
        """`varies` [F, D] is 0 where a column is constant along an axis, and otherwise 1."""
        super().__init__(field.mean, field.independent, field.factor)
        self._x, self._domain, self._varies = x, domain, varies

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
            phase = x @ (_WAVENUMBER * normal(fields, x.shape[2]) * self._varies).mT
            smooth = smooth + phase.cos() * normal(1, fields) + phase.sin() * normal(1, fields)
        shared = (self.factor * normal(1, 1, self.factor.shape[-1])).sum(-1)
        return self.mean + self.independent * smooth / math.sqrt(_WAVES) + shared


def warn_of_cuts(domain: Domain, unit: Tensor, params: Tensor, used: Tensor | None = None) -> None:
    if domain.cuts and unit.numel() and not transforming():
        hits = domain.in_cuts(unit.detach(), params.detach())
        for name, hit in zip(domain.cuts, hits if used is None else hits & used, strict=True):
            if hit.any():
                warn(f"a point is inside the cut '{name}', and so outside the domain")


def _output(surrogate: Surrogate, name: str, x: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
    """Its mean and deviation, [B, N]."""
    outputs, domain = surrogate.outputs, surrogate.domain
    varying, back = outputs.quantities[name].varies_along, None
    shape, unit = x.shape[:2], domain.to_unit(x[:1] if x.stride(0) == 0 else x).to(params.device)
    if not varying:
        unit, back = unit[:, :1], torch.zeros_like(unit[0, :, 0], dtype=torch.long)
    elif len(varying) < domain.dims and len(unit) == 1 and not unit.requires_grad:
        # On a grid, many points share the few coordinates that matter.
        distinct, back = unit[0][:, varying].unique(dim=0, return_inverse=True)
        unit = unit[:, : len(distinct)].clone()
        unit[0][:, varying] = distinct
    unit, together = unit.expand(shape[0], -1, -1), max(1, _PIECE // unit.shape[1])
    rows = [
        torch.cat(
            [
                torch.stack([outputs.mean(name, at, some), outputs.stddev(name, at, some)])
                for at in points.split(_PIECE, 1)
            ],
            2,
        )
        for points, some in zip(unit.split(together), params.split(together), strict=True)
    ]
    mean, stddev = torch.cat(rows, 1) if back is None else torch.cat(rows, 1)[..., back]
    return mean, stddev.detach()


def predict_named(
    surrogate: Surrogate, x: Tensor, params: Tensor, names: Sequence[str]
) -> Prediction:
    """As `predict`, with a column for each of these fields and outputs."""
    fields, columns = surrogate.pde.fields, []
    field = predict(surrogate, x, params) if set(names) & set(fields) else None
    rank = 0 if field is None else field.factor.shape[-1]
    quantities = surrogate.outputs.quantities
    if field is None and any(len(quantities[n].varies_along) == surrogate.dims for n in names):
        warn_of_cuts(surrogate.domain, surrogate.domain.to_unit(x.to(params.device)), params)
    for name in names:
        if field is not None and name in fields:
            f = fields.index(name)
            columns.append((field.mean[..., f], field.independent[..., f], field.factor[..., f, :]))
            continue
        nothing = params.new_zeros(x.shape[:2])
        mean, stddev = _output(surrogate, name, x, params) if x.numel() else (nothing, nothing)
        columns.append((mean, stddev, params.new_zeros(*x.shape[:2], rank)))
    mean, stddev, factor = (torch.stack(column, 2) for column in zip(*columns, strict=True))
    varies = params.new_ones(len(names), surrogate.dims)
    for row, name in zip(varies, names, strict=True):
        if name in quantities:
            row[[a for a in range(surrogate.dims) if a not in quantities[name].varies_along]] = 0
    return Prediction(Gaussian(mean, stddev, factor), x, surrogate.domain, varies)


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
