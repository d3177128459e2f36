"""Fields and outputs, averaged over a posterior."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, SolverError, warn
from ..forward.model import ForwardModel
from ..limits import require_memory
from ..nn import Gaussian
from ..observations import arrays
from ..observations.observation import Observation
from ..problem.terms import field_terms, with_integrands
from ..solver import source_for
from .corrected import Interpolant, Tangent
from .correction import CORRECTED, CORRECTING, EMULATOR
from .measurements import Measurements
from .sensor_model import Emulated, SensorModel
from .solved import Integrated, Solves

_DRAWS = 256
_PIECE = 1 << 19  # points, over all draws, that are predicted at once
_SOLVED = 6, 2  # draws: at least, and for each unknown
_NEGLIGIBLE = 0.3  # the emulator's error, beside the spread over the posterior
_ACCURACY = 0.2  # of the solver, beside that spread


def _matched(draws: Tensor, count: int) -> Tensor:
    """The first few, moved so that they have the mean and the covariance of them all."""
    some, whole = draws[:count] - draws[:count].mean(0), draws - draws.mean(0)
    if count < 4 * draws.shape[1]:
        return draws[:count]
    jitter = (1e-12 * whole.var(0) + 1e-300).diag()
    actual, wanted = (torch.linalg.cholesky_ex(d.T @ d / len(d) + jitter).L for d in (some, whole))
    return draws.mean(0) + torch.linalg.solve_triangular(actual, some.T, upper=False).T @ wanted.T


class Forecast:
    """Predicts from a posterior's draws, with the solver's help if the posterior needed it.

    `known` [B, W] are those under which the readings were taken.
    """

    def __init__(self, model: ForwardModel, known: Tensor) -> None:
        self.model, self.known = model, known

    def _emulated(self, x: Tensor, params: Tensor, names: Sequence[str]) -> Tensor:
        """[3, N, F]: the mean, the deviation over the draws, and the emulator's own."""
        parts = []
        for at in x.split(max(1, _PIECE // len(params))):
            field = self.model.evaluate(at.expand(len(params), -1, -1), params, names)
            error = field.stddev.square().mean(0).sqrt()
            parts.append(torch.stack([field.mean.mean(0), field.mean.std(0, correction=0), error]))
        return torch.cat(parts, 1)

    def _solved(self, measurements: Measurements, z: Tensor, spread: Tensor, method: str) -> Tensor:
        """The three rows of `_emulated`, flat, by the solver.

        `spread` [M] is the emulator's deviation.
        """
        source, count = source_for(self.model), max(_SOLVED[0], _SOLVED[1] * (z.shape[1] + 1))
        try:
            values = Integrated(measurements, source, z[0]).values(z)
            return torch.stack([values.mean(0), values.std(0, correction=0), 0 * spread])
        except SolverError:
            solves = Solves(measurements, source, *CORRECTING.work)
        solves.values(z[:1])
        wanted = _ACCURACY * (spread / solves.units).square().mean().sqrt().item()
        if wanted < solves.tolerance:
            solves.ask(wanted)
        base: SensorModel = (
            Emulated(measurements) if method == CORRECTED else Tangent(solves, z.mean(0)[None])
        )
        root = torch.linalg.cholesky_ex(z.T.cov().view(z.shape[1], -1).inverse()).L
        difference = Interpolant(
            z[:count], solves.values(z[:count]) - base.values(z[:count]), root, 0
        )
        values = base.values(z) + difference(z)
        if not values.isfinite().all():
            raise solves.failure
        return torch.stack([values.mean(0), values.std(0, correction=0), solves.error(z[0])])

    def _one(
        self, x: Tensor, z: Tensor, known: Tensor, names: Sequence[str], method: str
    ) -> Tensor:
        model = self.model
        params = torch.cat([model.unknown_priors.physical(z), known.expand(len(z), -1)], 1)
        moments = self._emulated(x, params, names)
        spread, of_emulator = moments[1:].square().sum(1).sqrt()
        if (
            method == EMULATOR
            or (method == CORRECTED and (of_emulator <= _NEGLIGIBLE * spread).all())
            or not len(x)
        ):
            return moments
        if not any(
            n in model.pde.fields or field_terms(*with_integrands(model.pde.outputs[n]))
            for n in names
        ):
            return moments
        unit = model.domain.to_unit(x)[None]
        inside = model.domain.borders(unit, params[:1])[0]
        everywhere = ~torch.as_tensor(arrays.varies(model.pde, names).all(1)).to(x.device)
        # Each value is numbered, since the measurements puts them in an order of its own.
        slots = torch.arange(moments[0].numel()).to(moments).view_as(moments[0])
        slots = torch.where(inside[:, None] | everywhere, slots, torch.nan)
        asked = Observation(x[None], slots[None], params[:1], 0 * of_emulator, tuple(names))
        if not asked.measured.any():
            return moments
        measurements, flat = Measurements(model, asked), moments.flatten(1)
        try:
            require_memory(
                32 * len(z) * len(measurements.y), "a corrected forecast", "ask for fewer points"
            )
            flat[:, measurements.y.long()] = self._solved(
                measurements, z, flat[1, measurements.y.long()], method
            )
        except SolverError as error:
            warn(f"this forecast is the emulator's alone, since the solver cannot help: {error}")
        return flat.view_as(moments)

    @torch.no_grad()
    def __call__(
        self, samples: Tensor, methods: Sequence[str], x: Any, known: Any, outputs: Any
    ) -> Gaussian:
        """The forecast from draws [S, B, Z] in the user's units."""
        model, pde, priors = self.model, self.model.pde, self.model.unknown_priors
        names = arrays.columns(pde, outputs)
        x = arrays.points(pde, arrays.any_point(pde, names) if x is None else x)
        arrays.check_points(pde, x)
        known = self.known if known is None else arrays.parameters(pde, known, "known")
        known, x = known.to(model.device), x.double().to(model.device)
        if not known.shape[1]:
            known = known[:1]
        if len(set(names)) < len(names):
            raise InputError(f"outputs names a column twice: {', '.join(names)}")
        batch = arrays.batch_size(x=x, known=known, posteriors=samples.transpose(0, 1))
        shape = batch, x.shape[1], len(names)
        require_memory(
            40 * math.prod(shape), f"a result of shape {list(shape)}", "ask for fewer points"
        )
        centre = priors.physical(known.new_zeros(len(known), len(priors)))
        arrays.check_parameters(pde, torch.cat([centre, known], 1))
        moments = x.new_zeros(3, *shape)
        for b in range(batch if x.shape[1] else 0):
            case = b % samples.shape[1]
            z = _matched(priors.standard(samples[:, case]), max(_DRAWS, 4 * len(priors)))
            z = z.clamp(priors.low, priors.high)
            moments[:, b] = self._one(x[b % len(x)], z, known[b % len(known)], names, methods[case])
        return Gaussian(moments[0], moments[1:].norm(dim=0), x.new_zeros(*shape, 0))
