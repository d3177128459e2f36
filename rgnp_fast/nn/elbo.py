"""The evidence lower bound that trains both networks."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..ops.dispatch import eager
from ..symbolic.jets import Derivative, closure
from .emulator import Emulator
from .gaussian import LOG_ROOT_2PI
from .jet import Jet
from .passes import Noise, Pass, draw_noise

_LARGEST_LEVEL = 1e-2  # larger draws bias a nonlinear residual while the mean is still far off
_MEMORY = 0.95  # of a learned residual noise, per step
_LEAST_NOISE = 1e-9


class InverseBelief(Protocol):
    """What the inverse network returns."""

    def log_prob(self, value: Tensor) -> Tensor: ...


class Terms(NamedTuple):
    """The bound's three terms, each [B]. It is their sum."""

    residual: Tensor  # log N(0; residual(u), noise^2)
    inverse: Tensor  # log p(z | u, w, X)
    entropy: Tensor  # -log q(u | z, w, X), before the boundary transform


class ELBO(torch.nn.Module):
    """The physics bound, from one draw of u per case and its mirror image about the mean.

    The pair has the expectation of one draw, but the noise cancels in the mean's gradient.

    Args:
        inverse: a `GICNet`, any `(x, u, known) -> Gaussian`, or None.
        residual: `(u: Jet, x, params) -> [2, B, N, equations]`, where params is the unknown
            parameters and then the known ones.
        derivatives: those that `residual` reads, named as for `ops.mlp_jet`.
        residual_noise: the residual's standard deviation (the paper's epsilon). With "learn" it is
            a running maximum-likelihood estimate from the residual of the mean.
        coupled: True gives the bound's full gradient, as in the paper. With False, the emulator's
            hidden layers serve its mean alone, which makes that more accurate.

    Attributes:
        noise: the residual's standard deviation.
        mean_square: the mean's squared residual in the last call.
    """

    noise: Tensor

    def __init__(
        self,
        emulator: Emulator,
        inverse: Callable[[Tensor, Tensor, Tensor], InverseBelief] | None,
        residual: Callable[[Jet, Tensor, Tensor], Tensor],
        derivatives: Sequence[Derivative],
        *,
        residual_noise: float | str = "learn",
        coupled: bool = False,
    ) -> None:
        super().__init__()
        self.learns = residual_noise == "learn"
        if not self.learns and (isinstance(residual_noise, str) or not residual_noise > 0):
            raise ValueError(f"residual_noise must be positive or 'learn', not {residual_noise!r}")
        self.emulator, self.inverse, self.residual = emulator, inverse, residual
        self.coupled, self._layout = coupled, closure(derivatives)
        start = 1.0 if self.learns else float(residual_noise)
        self.register_buffer(
            "noise", torch.full((), start, dtype=torch.float64, device=emulator.level.device)
        )
        self.mean_square = self.noise**2
        self.set_noise(self.noise)

    def set_noise(self, noise: Tensor) -> None:
        """The size of the emulator's draws follows it."""
        self.noise.copy_(noise)
        self.emulator.level.copy_(self.noise.clamp(max=_LARGEST_LEVEL))

    def _fit(self, residual: Tensor, inside: Tensor | None) -> Tensor:
        """log N(0; residual, noise^2) for each case, averaged over the two draws."""
        r = residual if residual.ndim == 4 else residual[..., None]
        count = r.shape[2] * r.shape[3]
        counted: Tensor | int = r.shape[1] * count
        if inside is not None:
            r, counted = (
                torch.where(inside[..., None], r, 0),
                inside.sum().clamp(min=1) * r.shape[3],
            )
        # The two draws' departures cancel, which leaves the residual of the mean.
        self.mean_square = r.detach().sum(0).square().sum() / (4 * counted)
        constant = count * (self.noise.log() + LOG_ROOT_2PI)
        return (r * r).sum((0, 2, 3)) * (-0.25 / self.noise**2) - constant

    @torch.no_grad()
    def update_noise(self, mean_square: Tensor) -> None:
        """Moves a learned noise towards the mean's residual. In training mode, each call does this.

        Counting the draws' own residual would stall the noise, since their size follows it.
        """
        if self.learns:
            moved = (_MEMORY * self.noise**2 + (1 - _MEMORY) * mean_square).sqrt()
            moved = moved.clamp(min=_LEAST_NOISE)
            self.set_noise(torch.where(moved < math.inf, moved, self.noise))

    @eager
    def terms(
        self,
        x: Tensor,
        unknown: Tensor,
        known: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        inside: Tensor | None = None,
        draw: Noise | None = None,
    ) -> Terms:
        """The bound's terms for a grid x [B, N, D] and parameters [B, Z] and [B, W] per case.

        Args:
            inside: [B, N], False for a point whose residual does not count.
            draw: standard normal numbers, [B, N, F] and [B, rank], in place of `generator`'s.
        """
        known = unknown[:, :0] if known is None else known
        params = torch.cat([unknown, known], 1)
        draw = draw_noise(self.emulator, x, generator) if draw is None else Noise(*draw)
        networks = Pass(self.emulator, x, params, self._layout, mean_only=not self.coupled)
        u = Jet(networks.draws(draw, (1, -1)), self._layout)
        residual = self.residual(u, x, params)
        if residual.shape[:3] != (2, *x.shape[:2]) or residual.ndim > 4:
            raise ValueError(
                f"the residual must be [2, B, N, equations], not {list(residual.shape)}"
            )
        fit, entropy = self._fit(residual, inside), -networks.log_density(draw)
        inverse = torch.zeros_like(fit)
        if self.inverse is not None:
            drawn = u.value[0] if self.coupled else u.value[0].detach()
            inverse = self.inverse(x, drawn, known).log_prob(unknown)
        if self.training:
            self.update_noise(self.mean_square)
        return Terms(fit, inverse, entropy)

    def forward(
        self,
        x: Tensor,
        unknown: Tensor,
        known: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        inside: Tensor | None = None,
        draw: Noise | None = None,
    ) -> Tensor:
        """The bound, averaged over the cases. Maximise it. The arguments are those of `terms`."""
        terms = self.terms(x, unknown, known, generator=generator, inside=inside, draw=draw)
        return (terms.residual + terms.inverse + terms.entropy).mean()
