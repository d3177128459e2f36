"""The forward network (the paper's alpha-net)."""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..ops.layouts import closure_of
from ..symbolic.jets import Derivative
from . import draws
from .gaussian import Gaussian
from .geometry import BoundaryFunction, Geometry, PlainGeometry
from .jets import Jet
from .mlp import MLP
from .passes import Pass


class Emulator(torch.nn.Module):
    """Maps points x [B, N, D] and parameters [B, P] to a Gaussian over u = B + D N, [B, N, F].

    N has covariance diag + V V^T, and all fields share V's columns. Give it inputs of about unit
    size.

    Args:
        dims, parameters, fields: D, P and F.
        width, depth: of its hidden layers.
        activation: between them: "silu", "tanh", "sin" or "gelu".
        network: your own module in place of those layers, from [..., D + P] to features [..., K].
            The emulator adds the last layer. Its derivatives are taken as by `jet`.
        rank: the number of columns of V.
        covariance: "diagonal" lets the diagonal vary with x and the parameters; "white" does not.
        boundary: `(x, params) -> (B, D)`, each broadcasting to [B, N, F]. Its derivatives are taken
            automatically.
        geometry: a `Geometry`, for other inputs than x and the parameters as they are.
    """

    level: Tensor

    def __init__(
        self,
        dims: int,
        parameters: int,
        fields: int = 1,
        *,
        width: int = 64,
        depth: int = 4,
        activation: str = "silu",
        network: torch.nn.Module | None = None,
        rank: int = 0,
        covariance: str = "diagonal",
        boundary: BoundaryFunction | None = None,
        geometry: Geometry | None = None,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        if covariance not in ("diagonal", "white"):
            raise ValueError(f"covariance must be 'diagonal' or 'white', not {covariance!r}")
        if geometry is not None and (network is not None or boundary is not None):
            raise ValueError(
                "a geometry takes the place of `boundary`, and cannot feed a `network`"
            )
        self.fields, self.rank, self.backend, self.network = fields, rank, backend, network
        self.dims, self._parameter_count = dims, parameters
        self.geometry = geometry = geometry or PlainGeometry(dims, parameters, fields, boundary)
        self._outputs = draws.Outputs(
            tuple(map(tuple, geometry.members)), rank, covariance == "white"
        )
        layers = [[size, *[width] * depth] for size in geometry.sizes]
        if network is not None:
            features = _features(network, dims + parameters)
            layers = [[features.shape[-1]]]
        self.networks: Any = torch.nn.ModuleList(
            MLP([*sizes, len(members) * (2 + rank)], backend, 0.05, activation)
            for sizes, members in zip(layers, geometry.members, strict=True)
        )
        white = torch.zeros(fields, 1, 1)
        if covariance == "white":
            self.white: Tensor = torch.nn.Parameter(white)
        else:
            self.register_buffer("white", white, persistent=False)
        self.register_buffer("level", torch.full((1, 1, 1), 1e-2))  # the deviations' unit
        if network is not None:
            self.to(features)

    def forward(self, x: Tensor, params: Tensor) -> Gaussian:
        return Pass(self, x, params).gaussian()

    def jet(self, x: Tensor, params: Tensor, derivatives: Sequence[Derivative]) -> Jet:
        """The mean [B, N, F] and its derivatives along x, named as for `jet`."""
        layout = closure_of(derivatives)
        return Jet(Pass(self, x, params, layout).mean().permute(0, 2, 3, 1), layout)


def _features(network: torch.nn.Module, inputs: int) -> Tensor:
    """What a user's network gives for two points."""
    if not isinstance(network, torch.nn.Module):
        raise TypeError(f"network must be a torch.nn.Module, not a {type(network).__name__}")
    like = next(network.parameters(), torch.zeros(()))
    try:
        with torch.no_grad():
            features = network(like.new_zeros(1, 2, inputs))
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"the network must take [..., {inputs}], the coordinates and then the parameters: {error}"
        ) from error
    if not isinstance(features, Tensor) or features.shape[:-1] != (1, 2):
        raise ValueError(f"the network must map [..., {inputs}] to one tensor of features [..., K]")
    return features


def refuse_other_forward(emulator: Emulator) -> None:
    """Refuses a subclass whose own `forward` gives something else than `Emulator`'s would."""
    if type(emulator).forward is Emulator.forward:
        return
    like = emulator.level
    x = torch.linspace(0.2, 0.7, 3 * emulator.dims).to(like).view(1, 3, -1)
    params = like.new_full((1, emulator._parameter_count), 0.6)
    trained = [p for p in emulator.parameters() if p.requires_grad]

    def traits(field: Gaussian) -> list[Tensor]:
        """Slopes too, since a part that starts at zero changes no value yet."""
        values = torch.cat([field.mean, field.stddev])
        if not trained:
            return [values]
        return [values, *torch.autograd.grad(values.sum(), trained, materialize_grads=True)]

    with torch.enable_grad(), contextlib.suppress(Exception):
        pairs = zip(
            traits(emulator(x, params)), traits(Emulator.forward(emulator, x, params)), strict=True
        )
        if all(torch.allclose(a, b, equal_nan=True) for a, b in pairs):
            return
    raise TypeError(
        f"the bound cannot use {type(emulator).__name__}'s own `forward`. Give your layers to "
        "`Emulator(..., network=module)`, and any shift or factor to its `boundary`"
    )
