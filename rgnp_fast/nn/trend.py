"""Least-squares fits through the readings, whose coefficients GICNet reads beside its lattice.

The lattice's weighted means wobble with where the readings happen to lie, and a network learns to
undo that only slowly. A least-squares fit has no such wobble wherever its functions span the field.
They are polynomials, or modes that are learned with the rest.
"""

import itertools
from functools import cache

import torch
from torch import Tensor

from ..ops import pointwise
from ..ops.torch_private import constant
from ..symbolic.graph import ONE, apply, product, symbol
from .mlp import MLP

_DECAY = 0.7  # of a coefficient's expected size, per degree
_LARGE = 5.0  # beyond this, a coefficient grows only as its logarithm
_MODE_LAYERS = 32, 32, 32
_MODE_SLOPE = 2.0  # of their first layer, beside the usual: modes wave across the box
_FIRST_MISFIT = 0.1  # of a fit on them, beside readings of unit size


@cache
def _orders(dims: int, degree: int) -> list[tuple[int, ...]]:
    return [k for k in itertools.product(range(degree + 1), repeat=dims) if sum(k) <= degree]


def count(dims: int, degree: int) -> int:
    """The number of coefficients for one field. Degree 0 stands for no fit."""
    return len(_orders(dims, degree)) if degree else 0


@constant
@cache
def _design(dims: int, degree: int) -> pointwise.Program:
    """Chebyshev's polynomials at their expected sizes, and then the reading; 0 where there is none."""
    x, u, seen = [symbol("x", i) for i in range(dims)], symbol("u"), symbol("seen")
    by_axis = []
    for coordinate in x:
        s = 2 * apply("min", apply("max", coordinate, 0.0), 1.0) - 1
        terms = [ONE, s]
        while len(terms) <= degree:
            terms.append(2 * s * terms[-1] - terms[-2])
        by_axis.append(terms)
    rows = [
        seen
        * _DECAY ** sum(orders)
        * product(table[k] for table, k in zip(by_axis, orders, strict=True))
        for orders in _orders(dims, degree)
    ]
    return pointwise.Program([x, [u], [seen]], [*rows, u])


def coefficients(
    x: Tensor, u: Tensor, seen: Tensor, noise: Tensor, degree: int, backend: str | None
) -> Tensor:
    """The polynomials' coefficients [B, F * count], of about unit size, by ridge regression.

    Args:
        x: [B, N, D], in the unit box.
        u, seen: [B, N, F], both 0 where there is no reading.
        noise: [B, F]
    """
    program, parts = _design(x.shape[2], degree), []
    ridge = noise.double().square() + _DECAY ** (2 * degree + 2)  # what the degree leaves out
    for f in range(u.shape[2]):
        columns = x.permute(2, 0, 1), u[None, ..., f], seen[None, ..., f]
        rows = pointwise.run(program, *columns, backend=backend).transpose(0, 1)
        gram, moments = (rows[:, :-1] @ rows.mT).tensor_split([-1], 2)
        matrix = gram + torch.diag_embed(ridge[:, f, None].expand(gram.shape[:2]))
        parts.append(torch.linalg.solve_ex(matrix, moments).result[..., 0])
    return _tamed(torch.cat(parts, 1).nan_to_num())


def _tamed(coefficients: Tensor) -> Tensor:
    return coefficients.div(_LARGE).asinh() * _LARGE


def _ridge(columns: Tensor) -> Tensor:
    """The c [M, K] that minimises |A c - y|^2 + |c|^2, from the columns of A and then y, [K + 1, M, N]."""
    rows = columns.transpose(0, 1)
    gram, moments = (rows @ rows.mT)[:, :-1].tensor_split([-1], 2)
    matrix = gram + torch.diag_embed(torch.ones_like(moments[..., 0]))
    return torch.linalg.solve_ex(matrix, moments).result[..., 0]


@constant
@cache
def _weighted(fields: int, modes: int) -> pointwise.Program:
    """Each mode and then the reading, over their deviation: [(modes + 1) * F, B, N]."""
    u, seen, noise, share = (
        [symbol(n, f) for f in range(fields)] for n in ("u", "seen", "noise", "share")
    )
    out = [[symbol("out", k, f) for f in range(fields)] for k in range(modes + 1)]
    weights = []
    for f, misfit in enumerate(out[-1]):
        misfit = _FIRST_MISFIT * apply("exp", apply("min", apply("max", misfit, -7.0), 7.0))
        weights.append(seen[f] * apply("sqrt", share[f] / (noise[f] * noise[f] + misfit * misfit)))
    rows = [stream[f] * weights[f] for stream in (*out[:-1], u) for f in range(fields)]
    return pointwise.Program([[s for part in out for s in part], u, seen, noise, share], rows)


class LearnedModes(torch.nn.Module):
    """Fits each field's readings on modes that a network gives, from x and the known parameters.

    The network also says how far off the fit may be at each point, which weighs the reading there.
    """

    def __init__(self, inputs: int, fields: int, modes: int, backend: str | None) -> None:
        super().__init__()
        self.count, self.backend = modes, backend
        self.network = MLP([inputs, *_MODE_LAYERS, (modes + 1) * fields], backend, 0.5, "tanh")
        with torch.no_grad():
            self.network.layers[0].mul_(_MODE_SLOPE)
            self.network.layers[-1][:, -fields:] = 0

    def forward(
        self, x: Tensor, u: Tensor, seen: Tensor, known: Tensor, noise: Tensor, share: Tensor
    ) -> Tensor:
        """The coefficients [B, F * modes], of about unit size.

        Args:
            x, u, seen: as for `coefficients`.
            noise, share: [B, F], the readings' deviation, and how much each of them counts.
        """
        batch, points, fields = u.shape
        inputs = torch.cat([2 * x - 1, known[:, None].expand(-1, points, -1).to(x.dtype)], -1)
        out = self.network(inputs.flatten(0, 1)).unflatten(0, (batch, points))
        parts = (t.permute(2, 0, 1) for t in (out, u, seen, noise[:, None], share[:, None]))
        columns = pointwise.run(_weighted(fields, self.count), *parts, backend=self.backend)
        c = _ridge(columns.view(self.count + 1, fields * batch, points))
        return _tamed(c.view(fields, batch, self.count).transpose(0, 1).flatten(1)).to(x.dtype)
