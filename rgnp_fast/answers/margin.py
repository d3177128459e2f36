"""`Margin`: how far a value is beyond its limit, with the model mended by cases that the solver has solved."""

from collections.abc import Callable

import torch
from torch import Tensor

from .checking import SolverCheck
from .inputs import Inputs
from .response import Fitted, Response, Values

_LENGTH = 2.0  # in deviations, over which the model's error is taken to change
_MANY_AXES, _UNEXPLAINED = (
    6,
    0.3,
)  # beyond that many, this share of the error is taken to lie along the others
_OF_ESTIMATE = (
    0.5  # the solver's deviation, over its estimate, which is that of the coarser of two solutions
)
_SURE = 2.0  # deviations, by which the model's own error could carry a case into the event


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
        self._gaps = self._scales = self._truth[:, 0]

    def parameters(self, u: Tensor) -> Tensor:
        return self.inputs.at(torch.special.ndtr(u[:, :-1]))

    def prepare(self, u: Tensor, cases: int, budget: float) -> None:
        """For this many calls at points like these. If those would be too dear, a polynomial stands in."""
        own = self.response.standing_for(self.parameters(u), budget, cases)
        self._function = self.response.where_finite if own is self.response else own
        self._compare()

    @property
    def is_fitted(self) -> bool:
        return isinstance(self._function, Fitted)

    def _of_model(self, u: Tensor) -> Values:
        return Values(*(part[:, 0] for part in self._function(self.parameters(u))))

    def _compare(self) -> None:
        if len(self.solved):
            mean, stddev = self._of_model(self.solved)
            self._gaps = (self._truth[:, 0] - mean).nan_to_num(0, 0, 0)
            self._scales = torch.hypot(stddev.nan_to_num(0, 0, 0), self._gaps) + 1e-300

    def solve(self, u: Tensor, check: SolverCheck) -> None:
        """Adds the case at one point [dims + 1]. Raises `SolverError`."""
        x = self.response.model.domain.to_unit(self.response.x[0]).clamp(0, 1).numpy()
        value, error = check(self.response.names, self.parameters(u[None])[0], x)
        self.solved = torch.cat([self.solved, u[None]])
        self._truth = torch.cat([self._truth, u.new_tensor([[value[0], _OF_ESTIMATE * error[0]]])])
        self._compare()

    def _mended(self, u: Tensor, model: Values) -> Values:
        """By kriging the model's error, whose size is that of its bar, or that of a gap that was seen nearby."""
        here, there, left = u[:, :-1], self.solved[:, :-1], 0.0
        if here.shape[1] > _MANY_AXES:
            axes = torch.linalg.qr(there.T).Q
            here, there, left = here @ axes, there @ axes, _UNEXPLAINED

        def covariance(a: Tensor, b: Tensor) -> Tensor:
            r = 5**0.5 * torch.cdist(a, b) / _LENGTH
            return (1 + r + r * r / 3) * (-r).exp()

        nearness = (torch.cdist(here, there).square() + 1e-6) ** -2
        scale = torch.hypot(model.stddev, (nearness @ self._gaps.square() / nearness.sum(1)).sqrt())
        noise = (self._truth[:, 1] / self._scales).square().clamp(1e-6, 1e12)
        across = covariance(here, there)
        weights = torch.linalg.solve(covariance(there, there) + noise.diag(), across.T).T
        unexplained = (1 - (weights * across).sum(1)).clamp(min=0) + left**2
        return Values(
            model.mean + scale * (weights @ (self._gaps / self._scales)), scale * unexplained.sqrt()
        )

    def __call__(self, u: Tensor) -> Values:
        """Where the model has no finite value, the event does not happen."""
        mean, stddev = self._mended(u, self._of_model(u)) if len(self.solved) else self._of_model(u)
        margin = self._sign * (mean - self._limits(torch.special.ndtr(u[:, -1])))
        is_known = margin.isfinite() & stddev.isfinite()
        return Values(torch.where(is_known, margin, -torch.inf), torch.where(is_known, stddev, 0))

    def depth(self, u: Tensor) -> Tensor:
        """Positive wherever the event may happen, given the model's own error."""
        mean, stddev = self(u)
        return mean + _SURE * stddev
