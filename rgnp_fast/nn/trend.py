"""A polynomial through each field's readings, whose coefficients GICNet reads beside its lattice.

The lattice's weighted means wobble with where the readings happen to lie, and a network learns to
undo that only slowly. A least-squares fit has no such wobble wherever the field is smooth.
"""

import itertools
from functools import cache

import torch
from torch import Tensor

from ..ops import pointwise
from ..symbolic.graph import ONE, apply, product, symbol

_DECAY = 0.7  # of a coefficient's expected size, per degree
_LARGE = 5.0  # beyond this, a coefficient grows only as its logarithm


@cache
def _orders(dims: int, degree: int) -> list[tuple[int, ...]]:
    return [k for k in itertools.product(range(degree + 1), repeat=dims) if sum(k) <= degree]


def count(dims: int, degree: int) -> int:
    """The number of coefficients for one field. Degree 0 stands for no fit."""
    return len(_orders(dims, degree)) if degree else 0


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
        * product(own[k] for own, k in zip(by_axis, orders, strict=True))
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
    program, found = _design(x.shape[2], degree), []
    ridge = noise.double().square() + _DECAY ** (2 * degree + 2)  # what the degree leaves out
    for f in range(u.shape[2]):
        columns = x.permute(2, 0, 1), u[None, ..., f], seen[None, ..., f]
        rows = pointwise.run(program, *columns, backend=backend).transpose(0, 1)
        gram, moments = (rows[:, :-1] @ rows.mT).tensor_split([-1], 2)
        matrix = gram + torch.diag_embed(ridge[:, f, None].expand(gram.shape[:2]))
        found.append(torch.linalg.solve_ex(matrix, moments).result[..., 0])
    return torch.cat(found, 1).nan_to_num().div(_LARGE).asinh() * _LARGE
