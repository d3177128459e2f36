"""A box, less the regions that are cut out of it."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .domain import SLACK, Domain, Sample
from .regions import Region

_INWARDS = 1e-9  # from a face, in unit coordinates


class CutBox(Domain):
    """The domain of a problem file's `domain` and `cut`. Each cut's edge is a named boundary."""

    def __init__(
        self, bounds: Mapping[str, tuple[float, float]], cuts: Mapping[str, Region], parameters: int
    ) -> None:
        super().__init__(bounds, parameters)
        self.regions = dict(cuts)
        self.boundaries = {name: region.level for name, region in cuts.items()}
        self.vertices = [vertex for region in cuts.values() for vertex in region.vertices]

    def contains(self, x: Tensor, params: Tensor) -> Tensor:
        if not self.regions:
            return torch.ones_like(x[..., 0], dtype=torch.bool)
        return (self.evaluate(list(self.boundaries.values()), x, params) >= 0).all(0)

    def borders(self, x: Tensor, params: Tensor) -> Tensor:
        return self.contains(x.clamp(_INWARDS, 1 - _INWARDS) if self.regions else x, params)

    def beyond(self, x: Tensor, params: Tensor, slack: float = SLACK) -> dict[str, Tensor]:
        levels = self.boundaries.items()
        return {name: self.distance(level, x, params) < -slack for name, level in levels}

    def sample(self, draw: Callable[[], Tensor], params: Tensor, tries: int = 4) -> Sample:
        x = draw()
        if not self.regions:
            return Sample(x, None)
        for _ in range(tries - 1):
            x = torch.where(self.contains(x, params)[..., None], x, draw())
        return Sample(x, self.contains(x, params))
