"""The inverse network (the paper's beta-net)."""

import math
from collections.abc import Sequence
from functools import cache, partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical

from ..errors import warn
from ..ops import pointwise
from ..ops.backends import preferring
from ..ops.dispatch import may_read_values, snapshot, transforming
from ..ops.extension import is_recording
from ..ops.nw_project import op as nw_project
from ..ops.nw_project.config import KERNELS, Config
from ..ops.torch_private import constant
from ..symbolic.graph import apply, symbol
from . import denoising, heads, trend
from .gaussian import Gaussian
from .mixture import Mixture
from .mlp import MLP

MOST_NOISE = 100.0  # beyond this the readings say nothing, and the network is told no more
_MARGIN = 0.1  # of the box's sides: readings further outside it get a warning
_UNTRAINED = 0.0, 1e30  # the most readings, and the least noise, before any has been seen


@constant
@cache
def _encoders(
    fields: int, dims: int, known: int, dtype: torch.dtype
) -> tuple[pointwise.Program, ...]:
    """The lift's input at each point; and what the head is told of the whole case, followed by each
    field's noise, and then the share for which each of its readings counts."""
    u, seen, noise, count = (
        [symbol(name, f) for f in range(fields)] for name in ("u", "seen", "noise", "count")
    )
    x, w = [symbol("x", i) for i in range(dims)], [symbol("w", i) for i in range(known)]
    most, least = trained_on = [symbol("most readings"), symbol("least noise")]
    told, local, deviations, shares = list(w), [], [], []
    for f in range(fields):
        # Readings beyond the most that training saw count as less noise, down to the least it saw.
        usable = apply("min", count[f], most + 1e18 * (1 - apply("step", most)))
        shares.append((usable + 1e-9) / (count[f] + 1e-9))
        sd = apply("max", noise[f] * apply("sqrt", shares[f]), apply("min", noise[f], least))
        deviations.append(sd)
        sd = sd / (1 + sd / MOST_NOISE)
        told += [
            (0.5 + apply("log", sd + 0.004) / 3) * usable / (usable + 1e-9),
            apply("log", usable + 1) / 2 - 1.5,
        ]
        value = u[f] / apply("sqrt", 1 + sd * sd)
        # A large value grows only as its square root, so that a rare case cannot swamp a batch.
        local.append(value / apply("sqrt", apply("sqrt", 1 + value * value / 4)))
    local += (seen if fields > 1 else []) + [2 * c - 1 for c in x] + told
    return (
        pointwise.Program([u, seen, x, noise, count, w, trained_on], local, dtype),
        pointwise.Program([noise, count, w, trained_on], told + deviations + shares, dtype),
    )


def _checked_box(box: Sequence[Sequence[float]], dims: int) -> list[tuple[float, float]]:
    try:
        sides = [(float(low), float(high)) for low, high in box]
    except (TypeError, ValueError):
        sides = []
    if len(sides) != dims or not all(0 < high - low < math.inf for low, high in sides):
        raise ValueError(f"box must be {dims} pairs (low, high) with low < high, not {box!r}")
    return sides


def _checked_lattice(lattice: Any, dims: int) -> list[int]:
    nodes = list(lattice) if hasattr(lattice, "__iter__") else [lattice] * dims
    if len(nodes) != dims or not all(isinstance(n, Integral) and int(n) > 0 for n in nodes):
        raise ValueError(f"lattice must be one count of nodes, or {dims} of them, not {lattice!r}")
    return [int(n) for n in nodes]


class GICNet(torch.nn.Module):
    """Maps readings at any points to a distribution over the unknown parameters, [B, Z].

    It lifts each reading to `channels` numbers, projects each channel onto a lattice with its own
    learned lengthscale, and passes the lattice to a head. Give it readings of about unit size.

    Args:
        dims, fields, unknown, known: D, F, Z and W.
        box: (low, high) along each axis: where the readings lie. None is the unit box.
        lattice: its nodes along each axis, as one number or one for each.
        rank: of the output's covariance, beyond its diagonal.
        components: above 1, it returns a `Mixture` of this many Gaussians, and not a `Gaussian`.
        head: "conv", "dense", "fourier", or a module from [B, C, *nodes] to features [B, K].
        kernel: of the projection; see `ops.nw_project`.
        modes: it also reads a least-squares fit of each field on this many learned modes. With 6,
            precise readings give several times less error.
        degree: and a fit of each field by polynomials, up to this total degree.
        most_readings: that training shows it. More then count as that many, with less noise. With
            None it notes the number itself, from the batches that it is trained on.
    """

    nodes: Tensor
    trained_on: Tensor  # the most readings of a field in a case, and the least noise

    def __init__(
        self,
        dims: int,
        fields: int,
        unknown: int,
        known: int = 0,
        *,
        box: Sequence[Sequence[float]] | None = None,
        channels: int = 16,
        lattice: int | Sequence[int] = 10,
        width: int = 96,
        rank: int = 0,
        components: int = 1,
        head: str | torch.nn.Module = "conv",
        kernel: str = "rbf",
        modes: int = 0,
        degree: int = 0,
        most_readings: int | None = None,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        if kernel not in KERNELS:
            raise ValueError(f"unknown kernel {kernel!r}; choose from {', '.join(KERNELS)}")
        if components < 1 or modes < 0 or degree < 0:
            raise ValueError("components must be 1 or more, and modes and degree 0 or more")
        self.dims, self.fields, self.unknown, self.known = dims, fields, unknown, known
        self.rank, self.kernel, self.backend, self.degree = rank, kernel, backend, degree
        self.box, self.components = None if box is None else _checked_box(box, dims), components
        self.lattice, self._has_looked = _checked_lattice(lattice, dims), False
        self._most_readings = most_readings
        limits = _UNTRAINED if most_readings is None else (float(most_readings), 0.0)
        self._counts_readings = self._most_readings is None
        self.register_buffer("trained_on", torch.tensor(limits), persistent=self._counts_readings)
        local, told = (len(p.outputs) for p in _encoders(fields, dims, known, torch.float32))
        self.lift = MLP([local, 32, channels], backend)
        self.log_lengthscale = torch.nn.Parameter(
            torch.linspace(math.log(0.5 / max(self.lattice)), math.log(0.5), channels)
        )
        nodes = torch.cat([(torch.arange(n) + 0.5) / n for n in self.lattice])
        self.register_buffer("nodes", nodes, persistent=False)
        self.head = heads.build(head, channels, self.lattice) if isinstance(head, str) else head
        like = next(self.head.parameters(), self.nodes)
        with torch.no_grad():
            features = self.head(like.new_zeros(2, channels, *self.lattice))
        if features.ndim != 2:
            raise ValueError(f"a head must return features [B, K], not {list(features.shape)}")
        # Only now, since the head was tried on the CPU, where a GPU's back end cannot run.
        for part in self.head.modules() if isinstance(head, str) else ():
            if isinstance(part, MLP):
                part.backend = backend
        read = features.shape[1] + told - 2 * fields + fields * (trend.count(dims, degree) + modes)
        each = unknown * (2 + rank) + (components > 1)  # a mixture's have a weight too
        self.readout = MLP([read, width, width, width, components * each], backend, 0.1)
        if components > 1:  # components that start alike would stay so
            with torch.no_grad():
                means = self.readout.layers[-1][-1].view(components, each)[:, :unknown]
                means.copy_(torch.rand(components, unknown).argsort(0) / (components - 1) - 0.5)
        self.modes = trend.LearnedModes(dims + known, fields, modes, backend) if modes else None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if self._counts_readings:  # one that was saved before it did lacks the count
            state_dict.setdefault(f"{prefix}trained_on", torch.tensor(_UNTRAINED))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _in_unit_box(self, x: Tensor, mask: Tensor) -> Tensor:
        if self.box is not None:
            low, high = x.new_tensor(
                self.box, dtype=torch.promote_types(x.dtype, self.nodes.dtype)
            ).T
            x = (x - low) / (high - low)
        x = x.nan_to_num().to(self.nodes.dtype)
        if torch.compiler.is_compiling() or is_recording() or not may_read_values(x):
            return x
        if x.is_cpu or not self._has_looked:  # looking makes a GPU wait
            self._has_looked = True
            outside = ((x.detach() - 0.5).abs() > 0.5 + _MARGIN) & mask[..., None]
            if outside.any():
                axis = int(outside.sum((0, 1)).argmax())
                start, end = self.box[axis] if self.box else (0, 1)
                warn(
                    f"readings lie outside GICNet's box, which spans {start:g} to {end:g} along axis "
                    f"{axis}, and it cannot see them. Give it `box=[(low, high), ...]`"
                )
        return x

    def _to_lift(self, x: Tensor, u: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
        """The readings, denoised if they are a crowd."""
        if torch.compiler.is_compiling() or is_recording() or not may_read_values(x, u):
            return u
        most = self._most_readings
        if most is None and (u.is_cpu or not self.training):  # looking makes a GPU wait
            most = int(self.trained_on[0])
        if not most or x.shape[1] <= denoising.CROWD * most:
            return u
        return denoising.denoised(x, u, seen, noise, most)

    @torch.no_grad()
    def _note(self, counts: Tensor, noise: Tensor, *_: Any) -> None:
        """Widens the range of what it has been trained on."""
        most, least = self.trained_on.unbind()
        quietest = noise.nan_to_num(math.inf).min()
        self.trained_on.copy_(torch.stack([most.maximum(counts.max()), least.minimum(quietest)]))

    def _belief(self, out: Tensor) -> Gaussian | Mixture:
        sizes, logits = [self.unknown, self.unknown, self.unknown * self.rank], None
        if self.components > 1:
            out, logits = out.unflatten(1, (self.components, -1)).split([sum(sizes), 1], 2)
        mean, spread, factor = out.split(sizes, -1)
        sd = (2 * spread - 0.5).clamp(-14, 3).exp()
        factor = factor.reshape(*mean.shape, self.rank)
        factor = factor * sd[..., None] if self.rank else factor
        gaussian = Gaussian(mean, sd, factor, self.backend, batch_axes=mean.ndim - 1)
        if logits is None:
            return gaussian
        weights = Categorical(logits=logits[..., 0], validate_args=False)
        return Mixture(weights, gaussian, validate_args=False)

    def forward(
        self, x: Tensor, u: Tensor, known: Tensor | None = None, noise: Tensor | float = 0.0
    ) -> Gaussian | Mixture:
        """The belief about the unknown parameters, given readings.

        Args:
            x: [B, N, D], in the `box`.
            u: [B, N, F], NaN where not measured.
            known: [B, W]
            noise: the readings' standard deviation, broadcasting to [B, F].
        """
        if x.ndim != 3 or u.shape != (*x.shape[:2], self.fields) or x.shape[2] != self.dims:
            raise ValueError(
                f"expected x [B, N, {self.dims}] and u [B, N, {self.fields}], not {x.shape} and {u.shape}"
            )
        batch, points, dtype = *x.shape[:2], self.nodes.dtype
        known = x.new_zeros(batch, 0) if known is None else known
        if known.shape != (batch, self.known):
            raise ValueError(f"expected known [{batch}, {self.known}], not {known.shape}")
        if not isinstance(noise, Tensor):
            noise = self.nodes.new_full((), noise, dtype=torch.float64)
        u, known, noise = (t if t.dtype == torch.float64 else t.float() for t in (u, known, noise))
        noise, seen = noise.expand(batch, self.fields), u == u
        mask, flags = seen.any(-1), seen.to(dtype)
        u, x, counts = u.nan_to_num(), self._in_unit_box(x, mask), flags.sum(1)
        case = [t.T[..., None] for t in (noise, counts, known)]
        case.append(snapshot(self.trained_on).view(2, 1, 1))
        per_point, per_case = _encoders(self.fields, self.dims, self.known, dtype)
        at_points = (t.permute(2, 0, 1) for t in (self._to_lift(x, u, seen, noise), flags, x))
        local = pointwise.run(per_point, *at_points, *case, backend=self.backend)
        of_case = pointwise.run(per_case, *case, backend=self.backend)[..., 0].T
        told, deviation, share = of_case.tensor_split([-2 * self.fields, -self.fields], 1)

        channels = len(self.log_lengthscale)
        v = self.lift(local.flatten(1).T).view(batch, points, channels)
        backend = preferring(self.backend, "nw_project", v)
        axes = self.nodes.split(self.lattice)
        nodes = nw_project(
            Config(self.kernel, 1e-6), backend, v, x, self.log_lengthscale.exp(), *axes, mask
        )
        features = [self.head(nodes.reshape(batch, *self.lattice, channels).movedim(-1, 1)), told]
        if self.degree:
            fitted = trend.coefficients(x, u, flags, noise, self.degree, self.backend)
            features.append(fitted.to(dtype))
        if self.modes is not None:
            features.append(self.modes(x, u, flags, known, deviation, share))
        out = self.readout(torch.cat(features, 1))
        if self._counts_readings and self.training and out.requires_grad and batch:
            if torch.compiler.is_compiling():
                self._note(counts, noise)
            elif not transforming():  # a batch counts as training only once its gradient is taken
                out.register_hook(partial(self._note, counts, noise.detach()))
        return self._belief(out)
