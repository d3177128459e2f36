"""What a GICNet of several components returns."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from .gaussian import Gaussian, shape_of_draws
from .pyro_support import ForPyro


class Mixture(MixtureSameFamily, ForPyro):
    """A batch of mixtures of Gaussians. Its `mean` may lie between the peaks, so read `components`."""

    @property
    def weights(self) -> Tensor:
        """Each component's share of the mass, [B, components]."""
        return self.mixture_distribution.probs

    @property
    def components(self) -> Gaussian:
        """Their `mean` and `stddev` are [B, components, Z]."""
        return self.component_distribution  # type: ignore[return-value]

    @torch.no_grad()
    def sample(  # type: ignore[override]
        self,
        count: int | Sequence[int] = (),
        *,
        generator: torch.Generator | None = None,
        sample_shape: Sequence[int] | None = None,
    ) -> Tensor:
        """Draws [*count, B, Z]. No gradient flows through them."""
        shape = shape_of_draws(count if sample_shape is None else sample_shape)
        draws, bounds = self.components.sample(shape, generator=generator), self.weights.cumsum(-1)
        device = generator.device if generator else draws.device
        chance = torch.rand(*draws.shape[:-2], 1, generator=generator, device=device)
        chosen = (chance.to(bounds) >= bounds[..., :-1]).sum(-1)
        return draws.take_along_dim(chosen[..., None, None], -2)[..., 0, :]
