"""The evidence lower bound that trains both networks."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._dispatch import eager
from ..ops._jets import Derivative, closure
from .emulator import Emulator, Noise
from .gaussian import LOG_ROOT_2PI, Gaussian
from .jet import Jet

_LARGEST_LEVEL = 1e-2  # larger draws bias a nonlinear residual while the mean is still far off


class Terms(NamedTuple):
    """Each is [B]. The bound is `residual + inverse + entropy`."""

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
    """

    noise: Tensor

    def __init__(
        self,
        emulator: Emulator,
        inverse: Callable[[Tensor, Tensor, Tensor], Gaussian] | None,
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
        self._set_level()

    def _set_level(self) -> None:
        self.emulator.level.copy_(self.noise.clamp(max=_LARGEST_LEVEL))

    def _physics(
        self, x: Tensor, params: Tensor, noise: Noise, valid: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Jet, Tensor]:
        """The residual and entropy terms, the draws, and the mean's squared residual [B]."""
        emulator, layout = self.emulator, self._layout
        raw = emulator._raw(x, params, layout, passive=not self.coupled)
        u = Jet(emulator._draw(x, params, layout, raw, noise, (1, -1)), layout)
        r = self.residual(u, x, params)
        if r.shape[:3] != (2, *x.shape[:2]) or r.ndim > 4:
            raise ValueError(f"the residual must be [2, B, N, equations], not {list(r.shape)}")
        r = r if r.ndim == 4 else r[..., None]
        if valid is not None:
            r = torch.where(valid[..., None], r, 0)
        count = r.shape[2] * r.shape[3]
        constant = count * (self.noise.log() + LOG_ROOT_2PI)
        fit = (r * r).sum((0, 2, 3)) * (-0.25 / self.noise**2) - constant
        mean = r.detach().sum(0)
        return fit, -emulator._log_q(raw, layout, noise), u, (mean * mean).sum((1, 2)) / (4 * count)

    @torch.no_grad()
    def _observe(self, mean_square: Tensor) -> None:
        """Moves a learned noise. Counting the draws' own residual would stall it, since their size
        follows the noise."""
        if self.learns:
            moved = (0.95 * self.noise**2 + 0.05 * mean_square).sqrt().clamp(min=1e-9)
            self.noise.copy_(torch.where(moved < math.inf, moved, self.noise))
            self._set_level()

    @eager
    def terms(
        self,
        x: Tensor,
        unknown: Tensor,
        known: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Terms:
        """For a grid x [B, N, D] and parameters [B, Z] and [B, W] per case."""
        known = unknown[:, :0] if known is None else known
        params = torch.cat([unknown, known], 1)
        fit, entropy, u, mean_square = self._physics(x, params, self.emulator._noise(x, generator))
        inverse = torch.zeros_like(fit)
        if self.inverse is not None:
            drawn = u.value[0] if self.coupled else u.value[0].detach()
            inverse = self.inverse(x, drawn, known).log_prob(unknown)
        if self.training:
            self._observe(mean_square.mean())
        return Terms(fit, inverse, entropy)

    def forward(
        self,
        x: Tensor,
        unknown: Tensor,
        known: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """The bound, averaged over the cases. Maximise it."""
        fit, inverse, entropy = self.terms(x, unknown, known, generator=generator)
        return (fit + inverse + entropy).mean()
