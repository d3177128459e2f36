"""The evidence lower bound that trains both networks."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn, Protocol

import torch
from torch import Tensor

from ..ops.dispatch import eager, snapshot
from ..symbolic.jets import Derivative, Layout, closure
from .autograd_view import WORKING_FORM, View, full_layout
from .emulator import Emulator, refuse_other_forward
from .gaussian import LOG_ROOT_2PI, Gaussian
from .jets import Jet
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
        residual: `(u, x, params) -> residuals`, where params is the unknown parameters and then
            the known ones. Its form depends on `derivatives`.
        derivatives: those that `residual` reads, named as for `jet`. Then u is a `Jet` of both
            draws, [2, B, N, F], and the residuals are [2, B, N] or [2, B, N, equations]. With None,
            u is a plain tensor [B, N, F], whose B counts the draws too, as do those of x [B, N, D]
            and params [B, P]. `torch.autograd.grad(u.sum(), x, create_graph=True)` is then its
            derivative, and the residuals are [B, N] or [B, N, equations].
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
        residual: Callable[[Any, Tensor, Tensor], Tensor],
        derivatives: Sequence[Derivative] | None = None,
        *,
        residual_noise: float | str = "learn",
        coupled: bool = False,
    ) -> None:
        super().__init__()
        self.learns = residual_noise == "learn"
        if not self.learns and (isinstance(residual_noise, str) or not residual_noise > 0):
            raise ValueError(f"residual_noise must be positive or 'learn', not {residual_noise!r}")
        self.emulator, self.inverse, self.residual = emulator, inverse, residual
        refuse_other_forward(emulator)
        self.coupled, self._layout = coupled, None if derivatives is None else closure(derivatives)
        self._order = 0  # the highest that a residual has asked of autograd
        start = 1.0 if self.learns else float(residual_noise)
        self.register_buffer(
            "noise", torch.full((), start, dtype=torch.float64, device=emulator.level.device)
        )
        self.mean_square = self.noise**2
        self.set_noise(self.noise)

    def set_noise(self, noise: Tensor) -> None:
        """The size of the emulator's draws follows it."""
        self.noise.view(1).copy_(noise.view(1))  # `torch.compile` drops one into a bare float64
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
        noise = snapshot(self.noise)
        constant = count * (noise.log() + LOG_ROOT_2PI)
        return (r * r).sum((0, 2, 3)) * (-0.25 / noise**2) - constant

    @torch.no_grad()
    def update_noise(self, mean_square: Tensor) -> None:
        """Moves a learned noise towards the mean's residual. In training mode, each call does this.

        Counting the draws' own residual would stall the noise, since their size follows it.
        """
        if self.learns:
            moved = (_MEMORY * self.noise**2 + (1 - _MEMORY) * mean_square).sqrt()
            moved = moved.clamp(min=_LEAST_NOISE)
            self.set_noise(torch.where(moved < math.inf, moved, self.noise))

    def _from_jet(self, networks: Pass, draw: Noise) -> tuple[Tensor, Tensor]:
        """Both draws [2, B, N, F] and their residuals, from a residual that reads a `Jet`."""
        streams = networks.draws(draw, (1, -1)).permute(1, 0, 3, 4, 2)
        u, x, params = Jet(streams, networks.layout), networks.x, networks.params
        if torch.compiler.is_compiling():
            residual = self.residual(u, x, params)
        else:
            with _without_autograd(streams):
                residual = self.residual(u, x, params)
        if residual.shape[:3] != (2, *x.shape[:2]) or residual.ndim > 4:
            raise ValueError(
                f"the residual must be [2, B, N, equations], not {list(residual.shape)}"
            )
        return streams[0], residual

    @eager
    def _by_autograd(self, networks: Pass, draw: Noise) -> tuple[Tensor, Tensor]:
        """The same, from a residual that takes its own derivatives. Each draw has its own x."""
        tracks, (batch, points, _) = torch.is_grad_enabled(), networks.x.shape

        def streams(given: Pass) -> Tensor:
            return given.draws(draw, (1, -1)).permute(1, 0, 3, 4, 2).flatten(1, 2)

        def deepen(layout: Layout) -> Tensor:
            return streams(
                Pass(self.emulator, networks.x, networks.params, layout, not self.coupled)
            )

        first = streams(networks)
        with torch.inference_mode(False), torch.enable_grad():
            x, params = (torch.cat([t, t]) for t in (networks.x, networks.params))
            view = View(x.requires_grad_(), first, networks.layout.order, deepen, tracks)
            try:
                residual = self.residual(view.derivatives(0)[0], x, params)
            except AttributeError as error:
                if error.name in ("d", "value"):
                    error.add_note("A residual gets a `Jet` only if the ELBO has `derivatives`.")
                raise
            finally:
                view.close()
        self._order = view.order
        if residual.shape[:2] != (2 * batch, points) or residual.ndim > 3:
            raise ValueError(
                f"the residual must be [B, N] or [B, N, equations], with the B and N of x "
                f"{list(x.shape)}, not {list(residual.shape)}"
            )
        return first[0].unflatten(0, (2, batch)), residual.unflatten(0, (2, batch))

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
        if self._layout is None:
            networks = Pass(
                self.emulator, x, params, full_layout(x.shape[-1], self._order), not self.coupled
            )
            u, residual = self._by_autograd(networks, draw)
        else:
            networks = Pass(self.emulator, x, params, self._layout, not self.coupled)
            u, residual = self._from_jet(networks, draw)
        fit, entropy = self._fit(residual, inside), -networks.log_density(draw)
        inverse = torch.zeros_like(fit)
        if self.inverse is not None:
            drawn = u[0] if self.coupled else u[0].detach()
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

    def field(self, x: Tensor, params: Tensor) -> Gaussian:
        """The emulator's Gaussian, for terms of your own. Its gradient follows `coupled`."""
        return Pass(self.emulator, x, params, mean_only=not self.coupled).gaussian()

    def data_term(
        self,
        x: Tensor,
        values: Tensor,
        unknown: Tensor,
        known: Tensor | None = None,
        *,
        noise: Tensor | float,
        weight: Tensor | float = 1.0,
    ) -> Tensor:
        """The log-likelihood of measured cases, log N(values; mean, K + noise^2 I). Add it to the bound.

        Args:
            x, values: [B, N, D] and [B, N, F], with NaN where a value was not measured.
            noise: the values' standard deviation.
            weight: of each case, one number or [B]. The paper's is all the cases over B.
        """
        params = unknown if known is None else torch.cat([unknown, known], 1)
        return (weight * self.field(x, params).log_prob(values, noise)).sum()


def _refuse_autograd(_: Any = None) -> NoReturn:
    raise ValueError(
        "a residual that reads a `Jet` cannot use `torch.autograd.grad`: two draws share x, so "
        f"each derivative would be doubled. {WORKING_FORM}"
    )


@contextmanager
def _without_autograd(streams: Tensor) -> Iterator[None]:
    hook = streams.register_hook(_refuse_autograd) if streams.requires_grad else None
    try:
        yield
    except RuntimeError as error:
        if "differentiated Tensor" in str(error):  # x is not among what autograd has recorded
            _refuse_autograd()
        raise
    finally:
        if hook is not None:
            hook.remove()
