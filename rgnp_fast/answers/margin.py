"""`Margin`: how far a value is beyond its limit, with the model mended by cases that the solver has solved."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .checking import SolverCheck
from .inputs import Inputs
from .response import Fitted, Response, Values

_LENGTH = 2.0  # in deviations, over which the model's error is taken to change
_ALONG_CONTOURS = 6.0, 20.0  # the lengths that are tried along the model's contours
_FEWEST_TO_CHOOSE = 4  # solved cases
_MANY_AXES = 6
_UNEXPLAINED = 0.3  # of the error, which is taken to lie along the other axes if there are many
# The solver's deviation is this share of its estimate, which is for its coarser solution.
_OF_ESTIMATE = 0.5
_SURE = 2.0  # deviations, by which the model's own error could carry a case into the event


class _Gaps(NamedTuple):
    """The model beside the solver, in the solved cases."""

    u: Tensor  # [S, dims]
    mean: Tensor  # [S]: the model's
    stddev: Tensor
    gaps: Tensor  # the solver less the model
    solver_stddev: Tensor


class _Kriging(NamedTuple):
    """The model's error, whose size is that of its bar, or that of the gaps that were seen.

    With a `rise`, the model's value per deviation, the error is taken to follow that value.
    """

    seen: _Gaps
    length: float = _LENGTH
    rise: float = math.inf

    def mended(self, u: Tensor, model: Values) -> Values:
        seen, here, there, left = self.seen, u, self.seen.u, 0.0
        if here.shape[1] > _MANY_AXES:
            axes = torch.linalg.qr(there.T).Q
            here, there, left = here @ axes, there @ axes, _UNEXPLAINED

        def size(points: Tensor, stddev: Tensor) -> Tensor:
            nearness = (torch.cdist(points, there).square() + 1e-6) ** (-2 * math.isinf(self.rise))
            return torch.hypot(stddev, (nearness @ seen.gaps.square() / nearness.sum(1)).sqrt())

        def covariance(points: Tensor, mean: Tensor) -> Tensor:
            across = (mean.nan_to_num(0, 0, 0)[:, None] - seen.mean) / (self.rise * _LENGTH)
            along = torch.cdist(points, there) / self.length
            r = 5**0.5 * torch.hypot(along, across).clamp(max=1e3)
            return (1 + r + r * r / 3) * (-r).exp()

        scale, scales = size(here, model.stddev), size(there, seen.stddev) + 1e-300
        noise = (seen.solver_stddev / scales).square().clamp(1e-6, 1e12)
        across = covariance(here, model.mean)
        weights = torch.linalg.solve(covariance(there, seen.mean) + noise.diag(), across.T).T
        unexplained = (1 - (weights * across).sum(1)).clamp(min=0) + left**2
        return Values(
            model.mean + scale * (weights @ (seen.gaps / scales)), scale * unexplained.sqrt()
        )

    def error_of_prediction(self) -> float:
        """The median error in a solved case that is left out."""
        errors = []
        for is_out in torch.eye(len(self.seen.u), dtype=torch.bool):
            out, rest = (_Gaps(*(part[rows] for part in self.seen)) for rows in (is_out, ~is_out))
            mended = self._replace(seen=rest).mended(out.u, Values(out.mean, out.stddev))
            errors.append((mended.mean - out.mean - out.gaps).abs())
        return torch.cat(errors).median().item()


class Margin:
    """A function of standard normal numbers [B, dims + 1], of which the last stands for the limit.

    Args:
        response: of one name at one point.
        limits: from uniform numbers [B], the limit.
        sign: 1 for the event of being above it, and -1 for being below.
    """

    def __init__(
        self, response: Response, inputs: Inputs, limits: Callable[[Tensor], Tensor], sign: int
    ) -> None:
        self.response, self.inputs, self._limits, self._sign = response, inputs, limits, sign
        self._function: Callable[[Tensor], Values] = response.where_finite
        self.solved = torch.zeros(0, inputs.dims + 1, dtype=torch.float64)
        self._truth = self.solved.new_zeros(0, 2)  # each solved value, and its deviation
        self._errors: _Kriging | None = None

    def parameters(self, u: Tensor) -> Tensor:
        return self.inputs.at(torch.special.ndtr(u[:, :-1]))

    def prepare(self, u: Tensor, cases: int, budget: float) -> None:
        """For this many calls at points like these. If those would be too slow, a polynomial stands in."""
        emulator = self.response.standing_for(self.parameters(u), budget, cases)
        self._function = self.response.where_finite if emulator is self.response else emulator
        self._compare()

    @property
    def is_fitted(self) -> bool:
        return isinstance(self._function, Fitted)

    def _of_model(self, u: Tensor) -> Values:
        return Values(*(part[:, 0] for part in self._function(self.parameters(u))))

    def _compare(self) -> None:
        """Takes whichever kriging of the gaps best predicts each solved case from the others."""
        if not len(self.solved):
            return
        emulated = self._of_model(self.solved)
        mean, stddev, gaps = (
            part.nan_to_num(0, 0, 0) for part in (*emulated, self._truth[:, 0] - emulated.mean)
        )
        seen = _Gaps(self.solved[:, :-1], mean, stddev, gaps, self._truth[:, 1])
        self._errors = _Kriging(seen)
        if len(gaps) >= _FEWEST_TO_CHOOSE:
            rise = (mean - self._of_model(0 * self.solved[:1]).mean).norm() / seen.u.norm()
            others = [_Kriging(seen, length, rise.item()) for length in _ALONG_CONTOURS if rise > 0]
            self._errors = min([self._errors, *others], key=_Kriging.error_of_prediction)

    def solve(self, u: Tensor, check: SolverCheck) -> None:
        """Adds the case at one point [dims + 1]. Raises `SolverError`."""
        x = self.response.model.domain.to_unit(self.response.x[0]).clamp(0, 1).numpy()
        value, error = check(self.response.names, self.parameters(u[None])[0], x)
        self.solved = torch.cat([self.solved, u[None]])
        self._truth = torch.cat([self._truth, u.new_tensor([[value[0], _OF_ESTIMATE * error[0]]])])
        self._compare()

    def __call__(self, u: Tensor) -> Values:
        """Where the model has no finite value, the event does not happen."""
        emulated = self._of_model(u)
        mean, stddev = (
            emulated if self._errors is None else self._errors.mended(u[:, :-1], emulated)
        )
        margin = self._sign * (mean - self._limits(torch.special.ndtr(u[:, -1])))
        is_known = margin.isfinite() & stddev.isfinite()
        return Values(torch.where(is_known, margin, -torch.inf), torch.where(is_known, stddev, 0))

    def depth(self, u: Tensor) -> Tensor:
        """Positive wherever the event may happen, given the model's own error."""
        mean, stddev = self(u)
        return mean + _SURE * stddev
