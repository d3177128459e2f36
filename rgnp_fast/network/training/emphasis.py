"""How much each residual counts, as the settings `causal` and `robust` ask."""

import math

from torch import Tensor

from ...errors import InputError
from ..network import Network


class Causal:
    """Weights that fall with time, and whose mean square is 1.

    Plain least squares buys a small residual late, where the solution is hard, with an error early
    on, which some problems amplify.
    """

    def __init__(self, surrogate: Network) -> None:
        self.surrogate, self.rate = surrogate, surrogate.settings.causal
        if self.rate and surrogate.pde.time is None:
            raise InputError(
                "causal needs a time: a coordinate named t, or one with initial conditions"
            )

    def __call__(self, x: Tensor, params: Tensor) -> Tensor:
        """The weights [B, N]."""
        time = self.surrogate.stretched(x, params)[..., self.surrogate.pde.time]
        first = math.sqrt(-2 * self.rate / math.expm1(-2 * self.rate))
        return first * (time * -self.rate).exp()


def robust(residual: Tensor, noise: Tensor) -> Tensor:
    """Residuals [draws, B, N, E], shrunk so that their squares have the gradient of Huber's smooth
    loss. The few points in a front would otherwise fill every gradient with their noise."""
    size = residual.detach().mean(0, keepdim=True).square().mean(3, keepdim=True)
    return residual * (1 + size / noise**2) ** -0.25
