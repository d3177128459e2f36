"""The emulator's error in one case, estimated from its residual alone.

To first order the error e obeys L e = residual, where L is the equations linearised about the mean.
That is solved by least squares in a basis which, like the mean, meets the conditions: D times the
network's last hidden layer, which knows where the field is sharp, and D times random waves.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...geometry.quadrature import COARSE
from ...ops.hard_boundary import op as hard_boundary
from ...ops.mlp_jet import op as mlp_jet
from ...ops.mlp_jet.config import Config
from ...problem.integration import Source
from ...symbolic.jets import Layout
from ..network import Network

MOST_HIDDEN = 96  # units of the last hidden layer that join the basis
_EDGE_STRIDE = 9  # one point in this many is also moved onto the soft conditions
_EDGE_WEIGHT = math.sqrt(_EDGE_STRIDE)  # each such point stands for that many
_INTEGRAL_POINTS = 8
_RIDGE = 1e-11  # keeps what the equations cannot see, such as a gauge's constant, from blowing up


class Basis(NamedTuple):
    """The functions in which one network's error is sought."""

    layers: list[Tensor]  # the network's, with the last one replaced by the identity
    frequencies: Tensor  # [waves, features]
    phases: Tensor  # [waves, 1]


class Estimate(NamedTuple):
    """The estimated error of one case."""

    error: Source  # for the case that it was fitted to
    unexplained: Tensor  # the share of the residual that the basis cannot follow


def _sine(z: Tensor, layout: Layout) -> Tensor:
    sine, cosine = z[0].sin(), z[0].cos()
    out = z * cosine
    out[0] = sine
    for (stream, factors), weight in layout.chain_terms.items():
        term = (sine, cosine)[len(factors) % 2] * (weight * (-1) ** (len(factors) // 2))
        out[stream] += math.prod((z[i] for i in factors), start=term)
    return out


class ErrorEstimator:
    """Estimates a model's error in any case, from its residual there."""

    def __init__(self, surrogate: Network, waves: int, generator: torch.Generator) -> None:
        self.surrogate, self.system, self.bases = surrogate, surrogate.system, []
        like: dict[str, Any] = {"dtype": torch.float64, "device": surrogate.device}
        for network, size in zip(surrogate.emulator.networks, self.system.sizes, strict=True):
            layers = [layer.detach().double() for layer in network.layers[:-1]]
            width = layers[-1].shape[1]
            layers.append(torch.eye(width + 1, min(width, MOST_HIDDEN), **like))
            # About as high a frequency as this many waves can fill, and more of them low.
            reach = 0.5 * waves ** (1 / surrogate.dims)
            frequencies = torch.randn(waves, size, generator=generator, **like)
            frequencies *= reach * (torch.arange(waves, **like)[:, None] / waves) ** 0.5
            phases = 1 + torch.arange(waves, **like)[:, None] * 2.4
            self.bases.append(Basis(layers, frequencies, phases))
        self.group = [
            g for _, g in sorted((f, g) for g, m in enumerate(self.system.members) for f in m)
        ]

    def _basis(self, x: Tensor, params: Tensor, layout: Layout) -> list[Tensor]:
        """For each field, jets [S, K, N]."""
        jets = []
        inputs = self.system.inputs(x, params, layout, torch.float64)
        for features, (layers, frequencies, phases) in zip(inputs, self.bases, strict=True):
            angle = frequencies @ features[:, :, 0]
            angle[0] += phases
            hidden = mlp_jet(Config(layout), None, features[:, :, 0], *layers)
            jets.append(torch.cat([hidden, _sine(angle, layout)], 1))
        return [jets[g] for g in self.group]

    def _linearised(
        self, x: Tensor, params: Tensor, layout: Layout, residual: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """A residual [rows] and its slope in the basis's coefficients [F * K, rows]."""
        u = self.surrogate.ungauged_jet(x, params, layout)
        d, basis = self.system.boundary(x, params, layout)[1], self._basis(x, params, layout)
        with torch.enable_grad():
            change = torch.zeros_like(u, requires_grad=True)
            r = residual(hard_boundary(layout, None, u, d, change))[:, 0]
            slopes = [
                torch.autograd.grad(row.sum(), change, retain_graph=True)[0][:, :, 0] for row in r
            ]
        matrix = x.new_zeros(len(basis), basis[0].shape[1], len(r), x.shape[1])
        for e, slope in enumerate(slopes):
            for stream, f in slope.any(-1).nonzero().tolist():
                matrix[f, :, e].addcmul_(basis[f][stream], slope[stream, f])
        if x.shape[1] != r.shape[1]:  # a soft condition gathers from each of its places
            matrix = matrix.unflatten(3, (-1, r.shape[1])).sum(3)
        matrix = matrix.flatten(0, 1).flatten(1).nan_to_num_(0, 0, 0)
        return r.detach().flatten().nan_to_num(0, 0, 0), matrix

    def _source(self, coefficients: Tensor) -> Source:
        def error(x: Tensor, params: Tensor, layout: Layout) -> Tensor:
            d, basis = self.system.boundary(x, params, layout)[1], self._basis(x, params, layout)
            of_fields = [c @ b for c, b in zip(coefficients, basis, strict=True)]
            n = torch.stack(of_fields, 1)[:, :, None]
            return hard_boundary(layout, None, torch.zeros_like(d), d, n)

        return error

    def _integral_rows(self, x: Tensor, params: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """The residual and its slope, as `_linearised` gives them, for the integral conditions."""
        with torch.enable_grad():
            change = x.new_zeros(self.system.fields, size // self.system.fields).requires_grad_()
            error = self._source(change)
            source = self.system.gauged(lambda *at: self.surrogate.ungauged_jet(*at) + error(*at))
            at = x[:, :_INTEGRAL_POINTS]
            r = torch.cat([q(source, at, params, COARSE)[0] for q in self.system.integral.values()])
            slopes = [torch.autograd.grad(row, change, retain_graph=True)[0].flatten() for row in r]
        weight = math.sqrt(x.shape[1] / _INTEGRAL_POINTS)
        return weight * r.detach(), weight * torch.stack(slopes, 1)

    @torch.no_grad()
    def __call__(self, x: Tensor, params: Tensor) -> Estimate:
        """Fits at x [1, N, D]."""
        system = self.system
        r, matrix = self._linearised(
            x, params, system.layout, lambda u: system.residual(u[None], x, params)[0]
        )
        if system.soft:
            edge, inside = system.edge_points(x[:, ::_EDGE_STRIDE], params)
            weight = _EDGE_WEIGHT * inside.transpose(0, 1)
            more, rows = self._linearised(
                edge,
                params,
                system.edge_layout,
                lambda u: weight * system.edge_residual(u, edge, params),
            )
            r, matrix = torch.cat([r, more]), torch.cat([matrix, rows], 1)
        if system.integral:
            more, rows = self._integral_rows(x, params, len(matrix))
            r, matrix = torch.cat([r, more]), torch.cat([matrix, rows], 1)
        gram = matrix @ matrix.T
        diagonal = gram.diagonal()
        per_field = diagonal.view(system.fields, -1)
        diagonal += (
            _RIDGE * (per_field + per_field.median(1, keepdim=True).values).flatten() + 1e-300
        )
        coefficients = torch.cholesky_solve(
            (matrix @ r)[:, None], torch.linalg.cholesky_ex(gram).L
        )[:, 0]
        left = (r - coefficients @ matrix).norm() / r.norm().clamp(min=1e-300)
        return Estimate(self._source(coefficients.view(system.fields, -1)), left)
