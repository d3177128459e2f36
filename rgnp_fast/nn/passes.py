"""One pass of an emulator's networks, and the fields, draws and densities that follow from it."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..ops import lowrank_log_prob, pointwise
from ..ops.backends import preferring
from ..ops.dispatch import is_plain, snapshot
from ..ops.extension import is_recording
from ..ops.hard_boundary import op as hard_boundary
from ..symbolic.jets import VALUE, Layout, closure
from . import draws
from .gaussian import LOG_ROOT_2PI, Gaussian
from .geometry import Geometry
from .jets import streams_of


class Networks(Protocol):
    """What a pass reads of an `Emulator`."""

    fields: int
    rank: int
    backend: str | None
    network: Any
    networks: Any
    level: Tensor
    white: Tensor
    geometry: Geometry
    _outputs: draws.Outputs


class Noise(NamedTuple):
    """The standard normal numbers behind one draw of the field."""

    own: Tensor  # [B, N, F], for the covariance's diagonal
    shared: Tensor  # [B, rank], for its low-rank part


def draw_noise(emulator: Networks, x: Tensor, generator: torch.Generator | None = None) -> Noise:
    """Fresh noise for a draw at points x."""

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=emulator.level.dtype, device=x.device)

    return Noise(normal(*x.shape[:2], emulator.fields), normal(len(x), emulator.rank))


class Pass:
    """The networks at x [B, N, D] and params [B, P], with the derivatives in `layout`.

    Jets are [S, F, B, N]. They ignore gauges, as the residual does.

    Args:
        mean_only: the outputs for the covariance send no gradient to the hidden layers.
    """

    def __init__(
        self,
        emulator: Networks,
        x: Tensor,
        params: Tensor,
        layout: Layout | None = None,
        mean_only: bool = False,
    ) -> None:
        if x.ndim != 3 or params.ndim != 2 or len(x) != len(params):
            raise ValueError(
                f"expected x [B, N, D] and params [B, P], not {x.shape}, {params.shape}"
            )
        layout = VALUE if layout is None else layout  # the compiler cannot follow it as a default
        self.emulator, self.x, self.params, self.layout = emulator, x, params, layout
        self.inputs = emulator.geometry.inputs(x, params, layout, emulator.level.dtype)
        self.outputs = []
        if emulator.network is not None:  # the user's own, whose features ours then reads
            rows = self.inputs[0][0].permute(1, 2, 0)
            features = streams_of(emulator.network, rows, layout, emulator.backend)
            self.inputs = [features.permute(0, 3, 1, 2)]
        for network, jet, members in zip(
            emulator.networks, self.inputs, emulator._outputs.members, strict=True
        ):
            passive = len(members) * (1 + emulator.rank) if mean_only else 0
            out = network.jet(jet.flatten(2), layout, passive)
            self.outputs.append(out.reshape(out.shape[0] * out.shape[1], *x.shape[:2]))
        self.outputs += [snapshot(emulator.level), emulator.white]

    def _run(self, program: pointwise.Program, *more: Tensor) -> Tensor:
        return pointwise.run(program, *self.outputs, *more, backend=self.emulator.backend)

    def _moments(self) -> Tensor:
        """N's mean, independent deviation and V: [2 + rank, F, B, N]."""
        out = self._run(draws.moments(self.emulator._outputs, self.layout))
        return out.view(2 + self.emulator.rank, self.emulator.fields, *out.shape[1:])

    def draws(self, noise: Noise | None, signs: tuple[int, ...]) -> Tensor:
        """For each sign, the jet of the mean plus that sign times the draw's departure from it."""
        emulator = self.emulator
        b, d = emulator.geometry.boundary(self.x, self.params, self.layout)
        rows = [] if noise is None else [noise.own.permute(2, 0, 1), noise.shared.T[..., None]]
        n = self._run(draws.draws(emulator._outputs, self.layout, signs, b.dtype), *rows)
        backend = preferring(emulator.backend, "hard_boundary", n)
        return hard_boundary(self.layout, backend, b, d, n.view(len(signs), *b.shape))

    def mean(self) -> Tensor:
        return self.draws(None, (0,))[0]

    def network_mean(self) -> Tensor:
        """The jet of N's mean, before B and D."""
        n = self._run(draws.draws(self.emulator._outputs, self.layout, (0,), self.x.dtype))
        return n.view(len(self.layout), self.emulator.fields, *self.x.shape[:2])

    def log_density(self, noise: Noise) -> Tensor:
        """The log-density of a draw of N, before B and D: [B]."""
        moments, independent = self._moments(), noise.own.permute(2, 0, 1)
        if not self.emulator.rank:
            constant = independent.shape[0] * independent.shape[2] * LOG_ROOT_2PI
            return -moments[1].log().sum((0, 2)) - (independent.square().sum((0, 2)) / 2 + constant)
        sd = moments[1].transpose(0, 1).flatten(1)
        factor = moments[2:].permute(2, 1, 3, 0).flatten(1, 2)
        gap = sd * independent.transpose(0, 1).flatten(1) + (factor * noise.shared[:, None]).sum(-1)
        backend = preferring(self.emulator.backend, "lowrank_log_prob", gap)
        return lowrank_log_prob(gap, torch.zeros_like(gap), factor, sd.square(), backend=backend)

    def gaussian(self, boundary: tuple[Tensor, Tensor] | None = None) -> Gaussian:
        """The Gaussian over the fields' values [B, N, F], gauges included; from B and D, if those are at hand."""
        b, d = boundary or self.emulator.geometry.boundary(self.x, self.params, VALUE)
        scaled = d * self._moments().to(d.dtype)
        mean = gauged(self.emulator, b[0] + scaled[0], self.x, self.params)
        independent, factor = scaled[1].abs().permute(1, 2, 0), scaled[2:].permute(2, 3, 1, 0)
        return Gaussian(mean.permute(1, 2, 0), independent, factor, self.emulator.backend)


def _without_repeats(x: Tensor) -> Tensor:
    """Each case's first point, if it has no other: as on a gauge, at one time."""
    return x[:, :1] if is_plain(x) and not is_recording() and x.equal(x[:, :1].expand_as(x)) else x


def gauged(emulator: Networks, values: Tensor, x: Tensor, params: Tensor) -> Tensor:
    """Values [F, B, N], shifted so that the mean meets each gauge."""
    shifts = {
        field: value - Pass(emulator, _without_repeats(moved), params).mean()[0, field]
        for field, moved, value in emulator.geometry.anchors(x, params)
    }
    if not shifts:
        return values
    return torch.stack([row + shifts[f] if f in shifts else row for f, row in enumerate(values)])


def mean_values(emulator: Networks, x: Tensor, params: Tensor) -> Tensor:
    """The mean fields [B, N, F], gauges included."""
    return gauged(emulator, Pass(emulator, x, params).mean()[0], x, params).permute(1, 2, 0)


def steepness(emulator: Networks, x: Tensor, params: Tensor) -> Tensor:
    """The length of the gradient of N's mean along x, [F, B, N]."""
    layout = closure((axis,) for axis in range(x.shape[2]))
    slopes = Pass(emulator, x, params, layout).network_mean()[1:]
    return (slopes.nan_to_num(0, 0, 0).square().sum(0) + 1e-30).sqrt()
