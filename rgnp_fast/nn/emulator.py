"""The forward network (the paper's alpha-net)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..ops.dispatch import eager
from ..symbolic.jets import Derivative, closure
from . import draws
from .gaussian import Gaussian
from .geometry import BoundaryFunction, Geometry, PlainGeometry
from .jet import Jet
from .mlp import MLP
from .passes import Pass


class Emulator(torch.nn.Module):
    """Maps points x [B, N, D] and parameters [B, P] to a Gaussian over u = B + D N, [B, N, F].

    N has covariance diag + V V^T, and all fields share V's columns. Give it inputs of about unit
    size.

    Args:
        rank: the number of columns of V.
        covariance: "diagonal" lets the diagonal vary with x and the parameters; "white" does not.
        boundary: `(x, params) -> (B, D)`, each broadcasting to [B, N, F]. Its derivatives are taken
            automatically.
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
        rank: int = 0,
        covariance: str = "diagonal",
        boundary: BoundaryFunction | None = None,
        backend: str | None = None,
        _geometry: Geometry | None = None,
    ) -> None:
        super().__init__()
        if covariance not in ("diagonal", "white"):
            raise ValueError(f"covariance must be 'diagonal' or 'white', not {covariance!r}")
        self.fields, self.rank, self.backend = fields, rank, backend
        self._geometry = geometry = _geometry or PlainGeometry(dims, parameters, fields, boundary)
        self._outputs = draws.Outputs(
            tuple(map(tuple, geometry.members)), rank, covariance == "white"
        )
        self.networks: Any = torch.nn.ModuleList(
            MLP([size, *[width] * depth, len(members) * (2 + rank)], backend, last_gain=0.05)
            for size, members in zip(geometry.sizes, geometry.members, strict=True)
        )
        white = torch.zeros(fields, 1, 1)
        if covariance == "white":
            self.white: Tensor = torch.nn.Parameter(white)
        else:
            self.register_buffer("white", white, persistent=False)
        self.register_buffer("level", torch.full((1, 1, 1), 1e-2))  # the deviations' unit

    @eager
    def forward(self, x: Tensor, params: Tensor) -> Gaussian:
        return Pass(self, x, params).gaussian()

    @eager
    def jet(self, x: Tensor, params: Tensor, derivatives: Sequence[Derivative]) -> Jet:
        """The mean and its derivatives along x, named as for `ops.mlp_jet`."""
        layout = closure(derivatives)
        return Jet(Pass(self, x, params, layout).mean(), layout)
