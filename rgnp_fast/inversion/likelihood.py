"""How likely the readings are for given unknowns, counting the prediction's own error."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..observations.noise import CORRELATED, LOGNORMAL, STUDENT
from .measurements import Measurements
from .noise import Correlated, NoiseModel, Normal, PredictionError, Student
from .sensor_model import SensorModel

_PIECE = 1 << 19  # misfits that are held at once
_FEWEST_ROWS = 16  # of those, or a volume's covariance would be read from memory for every draw
_UNKNOWN_NOISE = 1e-6, 10.0  # its range, relative to the column's scale
_FAR = 1e30  # the misfit, in the readings' own size, of a prediction that is not finite
_LEAST_RATIO = 1e-3  # of a prediction to its reading; below it the logarithm goes on as a line


@dataclass(frozen=True)
class ErrorModel:
    """A prediction's error is a smooth, low-rank part and a rough one. Sizes are variances."""

    waves_per_axis: tuple[int, ...] = (16, 8, 5, 4)  # of the smooth part, by the dimension
    most_waves: int = 48
    # By the dimension, about how many independent values the rough part has. More readings than
    # that do not average it away.
    rough_values: tuple[int, ...] = (1000, 40, 24, 24)
    least_rough_share: float = 0.03
    usual_share: float = 0.3  # of the median error, added where the estimate says next to none
    floor: float = 1e-10  # of the field's spread, if no noise is given


ERROR = ErrorModel()


class LocalDensity(NamedTuple):
    """A log-density near each of K points."""

    value: Tensor  # [K]
    gradient: Tensor  # [K, Z]
    information: Tensor  # [K, Z, Z]: the readings' alone, by Gauss-Newton


def smooth_basis(x: Tensor) -> Tensor:
    """Cosines [..., N, K] over the unit box, weighted by a falling spectrum to a variance near 1."""
    dims = x.shape[-1]
    side = torch.arange(ERROR.waves_per_axis[dims - 1], dtype=x.dtype, device=x.device)
    waves = torch.cartesian_prod(*[side] * dims).view(-1, dims)
    power = (1 + waves.square().sum(1) / 4) ** -(dims / 2 + 1.5)  # Matern 3/2
    power, kept = power.sort(descending=True, stable=True)
    power, waves = power[: ERROR.most_waves], waves[kept[: ERROR.most_waves]]
    basis = math.prod((math.pi * x[..., d, None] * waves[:, d]).cos() for d in range(dims))
    return basis * (power / (power * 0.5 ** (waves > 0).sum(1)).sum()).sqrt()


def prediction_error(
    error: Tensor, noise: Tensor, scale: Tensor | float, waves: Tensor, dims: int
) -> PredictionError:
    """The covariance of a prediction's error at one column's readings, [..., N].

    Args:
        error: its deviation; NaN where nothing was read, and such a reading gets no weight.
        scale: how much the column varies.
        waves: the `smooth_basis` at the readings.
    """
    # The median: one reading beside a singular corner must not cast doubt on all the others.
    variance = error**2 + ERROR.usual_share * error.nanmedian(-1, keepdim=True).values ** 2
    variance = (variance + ERROR.floor * scale**2 * (noise == 0)).nan_to_num()
    share = (~error.isnan()).sum(-1, keepdim=True).double() / ERROR.rough_values[dims - 1]
    rough = torch.where(
        error.isnan(), torch.inf, share.clamp(min=ERROR.least_rough_share) * variance
    )
    return PredictionError(rough, (variance.sqrt()[..., None] * waves).nan_to_num())


class MisfitDensity(NamedTuple):
    """The density of misfits [..., K, M], for one case or for a batch. Each column has its slice of the M."""

    noises: list[NoiseModel]
    parts: list[slice]

    def log_density(self, misfit: Tensor) -> Tensor:
        """[..., K], up to a constant."""
        columns = zip(self.noises, self.parts, strict=True)
        return torch.stack([noise.log_density(misfit[..., part]) for noise, part in columns]).sum(0)

    def gram(self, rows: Tensor) -> Tensor:
        """The products [..., K, R, R] of rows [..., K, R, M], weighted by the inverse covariance."""
        columns = zip(self.noises, self.parts, strict=True)
        return torch.stack([noise.gram(rows[..., part]) for noise, part in columns]).sum(0)

    def local(self, rows: Tensor) -> LocalDensity:
        """From misfits and their derivatives, [..., K, 1 + Z, M]."""
        gram = self.gram(rows)
        return LocalDensity(self.log_density(rows[..., 0, :]), -gram[..., 1:, 0], gram[..., 1:, 1:])

    @property
    def weight(self) -> Tensor:
        """[..., M]: one over each misfit's deviation."""
        return torch.cat([noise.weight for noise in self.noises], -1)


def scale_of(readings: Tensor, spread: Tensor) -> Tensor:
    """The size of a column's variation, from its readings [..., M], which may have gaps, and how far the prior
    moves it [...]. If neither varies, it is the readings' own size, or else 1."""
    scatter = (readings - readings.nanmean(-1, keepdim=True)).square().nanmean(-1).sqrt()
    variation, size = scatter.fmax(spread), readings.nan_to_num().abs().amax(-1)
    return variation.where(variation > 0, size.where(size > 0, 1.0))


class Likelihood:
    """The density of one posterior's readings, under any model of their noise.

    Points z are [K, Z], in standard coordinates. Call `set_covariance` first, and after `forward` changes.

    Attributes:
        noises: for each column.
        error: [M], the deviation of the prediction's error, in the misfit's units.
    """

    def __init__(self, measurements: Measurements, forward: SensorModel) -> None:
        self.measurements, self.forward = measurements, forward
        self._in_logarithms = measurements.noise_model == LOGNORMAL
        model, y = measurements.model, measurements.y.detach()
        spreads = dict(zip(model.pde.fields, model.sensitivities().tolist(), strict=True))
        self._scales = [
            scale_of(y[part], y.new_tensor(spreads.get(name, 0))).item()
            for name, part in zip(measurements.names, measurements.parts, strict=True)
        ]
        self._far, self._basis = _FAR * max(self._scales), torch.empty(0)

    @property
    def requires_grad(self) -> bool:
        return self.measurements.y.requires_grad or self.measurements.moves_the_model

    def misfit(self, values: Tensor) -> Tensor:
        """Predictions [..., M] less the readings, or the logarithm of their ratio."""
        y = self.measurements.y
        if not self._in_logarithms:
            return (values - y).nan_to_num(self._far).clamp(-self._far, self._far)
        ratio = (values / y).nan_to_num(-_FAR).clamp(-_FAR, _FAR)
        return ratio.clamp(min=_LEAST_RATIO).log() + (ratio / _LEAST_RATIO - 1).clamp(max=0)

    def rows(self, z: Tensor) -> Tensor:
        """[K, 1 + Z, M]: the misfit, and then its derivatives."""
        values, slopes = self.forward.with_slopes(z).tensor_split([1], 1)
        if self._in_logarithms:
            slopes = slopes / values.clamp(min=_LEAST_RATIO * self.measurements.y)
        return torch.cat([self.misfit(values), slopes.nan_to_num(0, 0, 0)], 1)

    def _noise(self, column: int, error: Tensor, misfit: Tensor) -> NoiseModel:
        measurements, part = self.measurements, self.measurements.parts[column]
        error, misfit, deviations = error[part], misfit[part], measurements.noise[part].detach()
        scale = 1.0 if self._in_logarithms else self._scales[column]
        given: Tensor | tuple[float, float] = deviations
        if deviations[0].isnan():
            given = _UNKNOWN_NOISE[0] * scale, _UNKNOWN_NOISE[1] * scale
        waves = self._basis[measurements.rows[part]]
        both = prediction_error(error, deviations, scale, waves, measurements.x.shape[1])
        if not self._in_logarithms:
            both = both._replace(rough=both.rough + (1e-15 * measurements.y[part].detach()) ** 2)
        if measurements.noise_model == CORRELATED and measurements.records[column].has_length:
            return Correlated(given, both, misfit, measurements.records[column])
        return (Student if measurements.noise_model == STUDENT else Normal)(given, both, misfit)

    def set_covariance(self, z: Tensor) -> None:
        """Sets the readings' covariance: the noise, and the prediction's error at one z [Z]."""
        measurements = self.measurements
        if not len(self._basis) or measurements.model.ansatz.stretched:
            params = measurements.params(z[None], measurements.experiments[0])
            self._basis = smooth_basis(
                measurements.model.stretched(measurements.x[None], params)[0]
            )
        error = self.forward.error(z).nan_to_num(self._far).clamp(max=self._far)
        self.error = error / measurements.y if self._in_logarithms else error
        # A normal noise of a given size does not depend on the misfit.
        is_plain = (
            measurements.noise_model not in (CORRELATED, STUDENT)
            and not measurements.noise.isnan().any()
        )
        self._misfit = 0 * error if is_plain else self.misfit(self.forward.values(z[None])[0])
        self.density = self._density(self.error)
        self.noises, self.weight = self.density.noises, self.density.weight

    def _density(self, error: Tensor) -> MisfitDensity:
        parts = self.measurements.parts
        return MisfitDensity(
            [self._noise(c, error, self._misfit) for c in range(len(parts))], parts
        )

    def pieces(self, z: Tensor, each: int = 1) -> tuple[Tensor, ...]:
        return z.split(max(1, max(_PIECE // len(self.measurements.y), _FEWEST_ROWS) // each))

    def log_density(self, z: Tensor) -> Tensor:
        misfits = (self.misfit(self.forward.values(some)) for some in self.pieces(z))
        return torch.cat([self.density.log_density(misfit) for misfit in misfits])

    def local(self, z: Tensor) -> LocalDensity:
        pieces = (self.density.local(self.rows(some)) for some in self.pieces(z, 1 + z.shape[1]))
        return LocalDensity(*map(torch.cat, zip(*pieces, strict=True)))

    def informations(self, z: Tensor) -> Tensor:
        """The readings' information [2, Z, Z] at z: with the prediction's error, and if it had none."""
        rows, exact = self.rows(z[None]), self._density(0 * self.error)
        return torch.cat([density.local(rows).information for density in (self.density, exact)])

    def deviations(self, z: Tensor, quantiles: Tensor | None = None) -> Tensor:
        """The noise [K, columns] that goes with each z: its mean, or these quantiles [K, columns]."""
        if not any(noise.is_unknown for noise in self.noises):
            return torch.stack([noise.deviation(z) for noise in self.noises], 1)
        each, start = [], 0
        for some in self.pieces(z):
            misfit, start = self.misfit(self.forward.values(some)), start + len(some)
            at = (
                [None] * len(self.noises)
                if quantiles is None
                else quantiles[start - len(some) : start].T
            )
            columns = zip(self.noises, self.measurements.parts, at, strict=True)
            each.append(torch.stack([n.deviation(misfit[:, part], q) for n, part, q in columns], 1))
        return torch.cat(each)
