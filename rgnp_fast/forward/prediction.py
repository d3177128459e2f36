"""What `predict` returns."""

import math

import torch
from torch import Tensor

from ..errors import warn
from ..geometry.domain import Domain
from ..nn import Gaussian
from ..nn.gaussian import standard_normal
from ..ops.dispatch import transforming

_WAVES = 24  # in a draw of the error
_WAVENUMBER = 6.0  # their typical one, so that a draw's sign changes about twice across the box


class Prediction(Gaussian):
    """A Gaussian over fields, whose draws are smooth in x, as the model's error is.

    `log_prob` still takes the part `independent` as uncorrelated from point to point.
    """

    def __init__(
        self, field: Gaussian, x: Tensor, domain: Domain, varies: Tensor | float = 1.0
    ) -> None:
        """`varies` [F, D] is 0 where a column is constant along an axis, and otherwise 1."""
        super().__init__(field.mean, field.independent, field.factor)
        self._x, self._domain, self._varies = x, domain, varies

    def _draws(self, count: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        x, (batch, _, fields) = self._domain.to_unit(self._x.to(self.mean)), self.mean.shape

        def normal(*shape: int) -> Tensor:
            return standard_normal((*count, batch, *shape), x, generator)

        # a cos + b sin is standard normal at every point, whatever the wave.
        smooth: Tensor | float = 0.0
        for _ in range(_WAVES):
            phase = x @ (_WAVENUMBER * normal(fields, x.shape[2]) * self._varies).mT
            smooth = smooth + phase.cos() * normal(1, fields) + phase.sin() * normal(1, fields)
        shared = (self.factor * normal(1, 1, self.factor.shape[-1])).sum(-1)
        return self.mean + self.independent * smooth / math.sqrt(_WAVES) + shared


def warn_if_outside(
    domain: Domain, unit: Tensor, params: Tensor, used: Tensor | None = None
) -> None:
    """Warns if a point, in unit coordinates, is beyond one of the domain's named boundaries."""
    if unit.numel() and not transforming():
        for name, is_beyond in domain.beyond(unit.detach(), params.detach()).items():
            if (is_beyond if used is None else is_beyond & used).any():
                in_cut = f"inside the cut '{name}', and so outside the domain"
                where = in_cut if name else "outside the part"
                warn(f"a point is {where}")
