"""A fully connected network on the `mlp_jet` kernel."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..ops.backends import preferring
from ..ops.mlp_jet import op
from ..ops.mlp_jet.config import Config, check_activation
from ..symbolic.jets import VALUE, Layout


class MLP(torch.nn.Module):
    """Each layer is one matrix [in + 1, out] with the bias last, so SOAP preconditions both."""

    def __init__(
        self,
        sizes: Sequence[int],
        backend: str | None = None,
        last_gain: float = 1.0,
        activation: str = "silu",
    ) -> None:
        super().__init__()
        check_activation(activation)
        self.backend, self.activation = backend, activation
        self.names = [f"layer{i}" for i in range(len(sizes) - 1)]
        for name, (fan_in, fan_out) in zip(self.names, itertools.pairwise(sizes), strict=True):
            last = name == self.names[-1]
            layer = (
                torch.randn(fan_in + 1, fan_out) * (last_gain if last else 1.5) / math.sqrt(fan_in)
            )
            layer[-1] *= 0 if last else 1
            self.register_parameter(name, torch.nn.Parameter(layer))

    @property
    def layers(self) -> list[Tensor]:
        return [getattr(self, name) for name in self.names]

    def forward(self, x: Tensor) -> Tensor:
        """Maps rows [P, I] to [P, O]."""
        layers = self.layers
        x = x if x.dtype == layers[0].dtype else x.to(layers[0].dtype)
        config = Config(VALUE, rows=True, activation=self.activation)
        return op(config, preferring(self.backend, "mlp_jet", x), x, *layers)

    def jet(self, x: Tensor, layout: Layout, passive: int = 0) -> Tensor:
        """Maps a jet [S, I, P] to [S, O, P]."""
        config = Config(layout, passive, activation=self.activation)
        return op(config, preferring(self.backend, "mlp_jet", x), x, *self.layers)
