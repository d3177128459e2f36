"""`Reach`: how far over the prior a model has been checked, and where the check found it worse than it knew."""

from torch import Tensor

from .arrays import Arrays

# An error bar doubles at this distance beyond the solved cases, in standard coordinates.
_DOUBLING = 0.15
_SHARPNESS = 3  # the power of the squared distance by which a spot's influence falls


class Reach(Arrays):
    """Its coordinates are those of a `Lifting`.

    A spot is a solved case whose error was beyond its error bar. It widens the bars of the cases that are
    nearer to it than to one that was found as good as its bars said.
    """

    columns: Tensor  # [K]: the coordinates along which the model may be off
    low: Tensor  # [K]: the box around the solved cases
    high: Tensor
    good: Tensor  # [G, K]
    spots: Tensor  # [S, K]
    factors: Tensor  # [S, fields and outputs]: by which each spot's error bars were too narrow
    errors: Tensor  # [S]: its largest relative error

    def beyond(self, lifted: Tensor) -> Tensor:
        """[B, K]: how far each case is outside the box."""
        z = lifted[:, self.columns]
        return (self.low - z).maximum(z - self.high).clamp(min=0)

    def nearness(self, lifted: Tensor) -> Tensor:
        """[B, S]: 1 at a spot, and 0 at a good case."""
        z = lifted[:, None, self.columns]
        to_good = (z - self.good).square().sum(2).amin(1, keepdim=True) + 1e-30
        return 1 / (1 + ((z - self.spots).square().sum(2) / to_good).clamp(max=1e10) ** _SHARPNESS)

    def forward(self, lifted: Tensor) -> Tensor:
        """[B, fields and outputs or 1]: the factor on each error bar."""
        widening = 1 + (self.beyond(lifted) / _DOUBLING).square().sum(1, keepdim=True)
        if not len(self.spots):
            return widening
        return widening * (self.nearness(lifted)[..., None] * self.factors.log()).amax(1).exp()
