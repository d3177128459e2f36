"""Fits kriging to solved cases, and chooses the cases that would improve it most."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...problem.priors import Priors
from ..predicting.coefficients import Interpolated, Motion
from ..predicting.kriging import Kernel, Kriging
from ..predicting.modes import Modes
from .roles import Roles
from .snapshots import Snapshots, linear_units

MOST_DATA = 2000  # values and slopes; a prediction's error bar costs their square
_FEWEST_TO_TUNE, _MOST_TO_TUNE = 4, 500  # data, outside which the kernel is left as it is
_RETUNE = 1.4  # growth in the number of cases
_SKETCH = 16  # random combinations of the vectors, on which the kernel is tuned
_LENGTHS, _LENGTH_STEP = (0.05, 30.0), 1.35
_TAILS = 0.5, 2.0, 8.0
_WARPS = 0.0, 0.7, 1.0  # 1 makes a positive parameter logarithmic
_NUGGETS, _NUGGET_STEP = (1e-14, 1e-12, 1e-10, 1e-8, 1e-7, 1e-6, 1e-5), 30.0
_SWEEPS = 12
_FEWEST_TO_LEAVE_OUT = 4  # cases
_WORTH_SOLVING = 1e-4  # of the largest variance, in a case that is worth solving
_RIDGE = 0.1  # on the growth of the solution's size


class Fit(NamedTuple):
    """A kernel, with the share of each datum's variance that is taken as noise."""

    kernel: Kernel
    nugget: float = 1e-12

    def root(self, z: Tensor, used: Tensor) -> Tensor | None:
        """The Cholesky factor of the data's covariance, if rounding leaves it one."""
        covariance = self.kernel.among(z)[used][:, used]
        covariance.diagonal().mul_(1 + self.nugget)
        root, failed = torch.linalg.cholesky_ex(covariance)
        return None if failed else root


def _changed(values: Tensor, axis: int, value: float) -> Tensor:
    return values.index_fill(0, torch.tensor(axis), value)


class Samples(NamedTuple):
    """Solved cases, as kriging takes them."""

    params: Tensor  # [N, P]
    cores: Tensor  # [N, 1 + len(over), M]: the coefficients, and their slopes along each coordinate
    known: Tensor  # [N, 1 + len(over)]: which of those count
    time_modes: int

    @classmethod
    def of(cls, snapshots: Snapshots, roles: Roles) -> "Samples":
        cores, known = torch.from_numpy(snapshots.cores()).flatten(2), snapshots.column("known")
        rows = [
            0,
            *(1 + roles.nonlinear.index(i) if i in roles.nonlinear else 0 for i in roles.over),
        ]
        has_slope = torch.tensor([True, *(i in roles.nonlinear for i in roles.over)])
        params, time_modes = snapshots.column("params"), len(snapshots.in_time)
        return cls(params, cores[:, rows], known[:, rows] & has_slope, time_modes)

    def select(self, rows: Tensor) -> "Samples":
        return Samples(self.params[rows], self.cores[rows], self.known[rows], self.time_modes)


class Interpolator:
    """Kriging over some coordinates of a `Lifting`, whose kernel is tuned by maximum likelihood as cases come.

    Args:
        sides: of the box that it is for, along each; by default, that of the whole prior.
    """

    def __init__(
        self, priors: Priors, roles: Roles, over: list[int], sides: Tensor | None = None
    ) -> None:
        self.priors, self.roles, self.over = priors, roles, over
        self.sides = torch.full((len(over),), 2.0, dtype=torch.float64) if sides is None else sides
        is_positive = (priors.physical(priors.low) > 0) & ~priors.logarithmic & (priors.centre > 0)
        warps = torch.where(is_positive, priors.radius / priors.centre, 0)
        self._to_logarithm = torch.nn.functional.pad(warps, (0, len(roles.lifting.features)))[over]
        self.fit = Fit(
            Kernel(self.sides, _WARPS[1] * self._to_logarithm, warps.new_tensor(_TAILS[1]))
        )
        self._tuned_at = 1.0

    def coordinates(self, params: Tensor) -> Tensor:
        return self.roles.lifting(self.priors, params)[:, self.over]

    def within(self, sides: Tensor) -> "Interpolator":
        """A new one for a part of the prior."""
        return Interpolator(self.priors, self.roles, self.over, sides)

    def along(self, some: list[int]) -> "Interpolator":
        """One with this kernel, for good, over only some of the parameters."""
        other = Interpolator(self.priors, self.roles, some)
        axes = [self.over.index(i) for i in some]
        lengths, warps, tail = self.fit.kernel
        other.fit, other._tuned_at = Fit(Kernel(lengths[axes], warps[axes], tail)), math.inf
        return other

    def _moves(self, number: int) -> Iterator[Fit]:
        """The fits next to the current one, in one of its numbers."""
        (kernel, nugget), axes = self.fit, len(self.over)
        if number < axes:
            for factor in (1 / _LENGTH_STEP, _LENGTH_STEP):
                least, most = (end * self.sides[number].item() / 2 for end in _LENGTHS)
                length = float(np.clip(kernel.lengths[number].item() * factor, least, most))
                yield Fit(kernel._replace(lengths=_changed(kernel.lengths, number, length)), nugget)
        elif number < 2 * axes:
            for warp in {share * self._to_logarithm[number - axes].item() for share in _WARPS}:
                if warp != kernel.warps[number - axes]:
                    yield Fit(
                        kernel._replace(warps=_changed(kernel.warps, number - axes, warp)), nugget
                    )
        elif number == 2 * axes:
            others = (tail for tail in _TAILS if tail != kernel.tail)
            yield from (
                Fit(kernel._replace(tail=kernel.tail.new_tensor(t)), nugget) for t in others
            )
        else:
            yield from (Fit(kernel, other) for other in _NUGGETS if other != nugget)

    def _tune(self, z: Tensor, used: Tensor, data: Tensor) -> None:
        generator = torch.Generator().manual_seed(0)
        sketch = data @ torch.randn(data.shape[1], _SKETCH, generator=generator, dtype=data.dtype)

        def cost(fit: Fit) -> float:
            if (root := fit.root(z, used)) is None:
                return math.inf
            white = torch.linalg.solve_triangular(root, sketch, upper=False)
            return (len(root) * (white.norm() + 1e-300).log() + root.diagonal().log().sum()).item()

        best, waiting = cost(self.fit), list(range(2 * len(self.over) + 2))
        for _ in range(_SWEEPS):
            improved = list[int]()
            for number in waiting:
                for trial in self._moves(number):
                    if (trial_cost := cost(trial)) < best - 0.1:
                        best, self.fit, improved = trial_cost, trial, [*improved, number]
                        break
            if not (waiting := improved):
                break

    def kriging(self, params: Tensor, data: Tensor, known: Tensor) -> Kriging:
        """For values and slopes [N, 1 + len(over), M], of which `known` [N, 1 + len(over)] count."""
        z, used = self.coordinates(params), known.flatten().nonzero()[:, 0]
        mean = data[:, 0].mean(0)
        data = torch.cat([data[:, :1] - mean, data[:, 1:]], 1).flatten(0, 1)[used]
        if len(z) >= _RETUNE * self._tuned_at and _FEWEST_TO_TUNE <= len(used) <= _MOST_TO_TUNE:
            self._tune(z, used, data)
            self._tuned_at = len(z)
        while (root := self.fit.root(z, used)) is None:
            self.fit = self.fit._replace(nugget=_NUGGET_STEP * self.fit.nugget)
        whitening = torch.linalg.solve_triangular(
            root, torch.eye(len(root), dtype=root.dtype), upper=False
        )
        white = torch.linalg.solve_triangular(root, data, upper=False)
        weights = torch.linalg.solve_triangular(root.T, white, upper=True)
        size = white.norm() if len(used) > 1 else mean.norm()
        amplitudes = size.expand(len(z)) / math.sqrt(len(used))
        if len(z) >= _FEWEST_TO_LEAVE_OUT:
            for i, rows in enumerate(torch.arange(len(used)).split(known.sum(1).tolist())):
                inverse = torch.linalg.pinv(whitening[:, rows])
                left_out = inverse[0] @ inverse.T  # its value's covariances
                amplitudes[i] = (left_out @ weights[rows]).norm() / left_out[0].sqrt()
        arrays = {
            "mean": mean,
            "weights": weights,
            "whitening": whitening,
            "amplitudes": amplitudes,
        }
        return Kriging(cases=z, used=used, **self.fit.kernel._asdict(), **arrays)

    def coefficients(self, samples: Samples) -> Interpolated:
        """Those of the modes, by kriging."""
        roles, z, cores = self.roles, self.coordinates(samples.params), samples.cores.clone()
        logs, centred = cores[:, 0].norm(dim=1).clamp(min=1e-100).log(), z - z.mean(0)
        normal = centred.T @ centred + _RIDGE * torch.eye(z.shape[1], dtype=z.dtype)
        growth = torch.linalg.solve(normal, centred.T @ (logs - logs.median()).clamp(-10, 10))
        cores[:, 1:] -= growth[:, None] * cores[:, :1]
        cores /= (z @ growth).exp()[:, None, None]
        kriging = self.kriging(samples.params, cores, samples.known)
        kriging.amplitudes /= cores[:, 0].norm(dim=1).clamp(min=1e-100)
        return Interpolated(
            kriging,
            samples.time_modes,
            origin=samples.params[0, roles.linear],
            unit=linear_units(self.priors, roles),
            growth=growth,
            linear=np.array(roles.linear, int),
            nonlinear=np.array(self.over, int),
        )


def most_informative(kriging: Kriging, z: Tensor, count: int) -> list[int]:
    """The rows of z that, one after another, would most reduce the mean variance over all of them."""
    explained, amplitude = kriging.covariances(z) @ kriging.whitening.T, kriging.amplitude(z)
    covariance = kriging.kernel.between(z).addmm_(explained, explained.T, alpha=-1)
    picks: list[int] = []
    for _ in range(count):
        variances = covariance.diagonal().clamp(min=1e-14)
        gains = amplitude.square() @ covariance.square() / variances
        gains *= variances >= _WORTH_SOLVING * variances.max()  # a known case's gain is rounding
        picks.append(int(gains.index_fill(0, torch.tensor(picks, dtype=torch.long), -1).argmax()))
        column = covariance[picks[-1]] / variances[picks[-1]].sqrt()
        covariance.addr_(column, column, alpha=-1)
    return picks


def modes_of(snapshots: Snapshots) -> Modes:
    in_time = snapshots.in_time / np.sqrt(snapshots.grid.time_shares)
    return snapshots.modes((snapshots.in_space / snapshots.scales).T, in_time.T)


def motion(snapshots: Snapshots, interpolator: Interpolator) -> Motion:
    """The positions of the mesh, over the parameters that move it."""
    params, positions = snapshots.column("params"), snapshots.column("positions")
    values = params[:, interpolator.over]
    radius = interpolator.priors.moments()[1][interpolator.over]
    least_squares = torch.linalg.pinv((values - values.mean(0)) / radius, rtol=1e-9)
    slopes = least_squares @ positions / radius[:, None]
    affine = torch.cat([(positions - values @ slopes).mean(0, keepdim=True), slopes])
    data = positions.new_zeros(len(params), 1 + values.shape[1], positions.shape[1])
    data[:, 0] = positions - affine[0] - values @ slopes
    known = torch.zeros(data.shape[:2], dtype=torch.bool).index_fill(1, torch.tensor(0), True)
    remainder = interpolator.kriging(params, data, known)
    return Motion(remainder, moving=torch.tensor(interpolator.over), affine=affine)
