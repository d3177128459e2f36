"""From the networks' raw outputs to the moments of N, and to draws of its jet."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch

from ..ops.pointwise import Program
from ..ops.torch_private import constant
from ..symbolic.calculus import partial
from ..symbolic.graph import Expr, apply, product, symbol, total
from ..symbolic.jets import Layout


def _bounded(x: Expr, limit: float) -> Expr:
    """Entropy would otherwise grow without end along whatever the residual cannot see."""
    return x / apply("sqrt", 1 + x * x / limit**2)


def _compose(function: Callable[[Expr], Expr], z: list[Expr], layout: Layout) -> list[Expr]:
    """The jet of function(z)."""
    d = [function(z[0])]
    for _ in range(max([1] + [len(factors) for _, factors in layout.chain_terms])):
        d += partial(d[-1:], z[0])
    jet = [d[0], *(d[1] * stream for stream in z[1:])]
    for (out, factors), weight in layout.chain_terms.items():
        jet[out] = jet[out] + weight * d[len(factors)] * product(z[i] for i in factors)
    return jet


class Outputs(NamedTuple):
    """A network of m fields gives m means, m log-deviations, and m rows of V.

    Programs take each network's jet [S * outputs, B, N], the deviations' common level [1, 1, 1],
    and the white kernel's log-deviations [F, 1, 1].
    """

    members: tuple[tuple[int, ...], ...]
    rank: int
    white: bool


def _jets(outputs: Outputs, layout: Layout) -> tuple[list[list[Expr]], list[list[list[Expr]]]]:
    """The input symbols, and for each field the jets of its mean, deviation and row of V."""
    level, inputs, fields = symbol("level"), [], {}
    for g, members in enumerate(outputs.members):
        m, streams = len(members), range(len(layout))
        raw = [[symbol("out", g, s, o) for s in streams] for o in range(m * (2 + outputs.rank))]
        inputs.append([column[s] for s in streams for column in raw])
        for i, f in enumerate(members):
            source = (
                [symbol("white", f), *[total([])] * (len(layout) - 1)]
                if outputs.white
                else raw[m + i]
            )
            columns = raw[2 * m + i * outputs.rank :][: outputs.rank]
            fields[f] = [
                raw[i],
                _compose(lambda z: level * apply("exp", _bounded(z, 5)), source, layout),
                *(_compose(lambda z: level * _bounded(z, 30), v, layout) for v in columns),
            ]
    inputs += [[level], [symbol("white", f) for f in sorted(fields)]]
    return inputs, [fields[f] for f in sorted(fields)]


@constant
@cache
def moments(outputs: Outputs, layout: Layout) -> Program:
    """Gives [2 + rank, F, B, N]: the mean, the independent deviation, and V."""
    inputs, fields = _jets(outputs, layout)
    return Program(inputs, [field[k][0] for k in range(2 + outputs.rank) for field in fields])


@constant
@cache
def draws(outputs: Outputs, layout: Layout, signs: tuple[int, ...], dtype: torch.dtype) -> Program:
    """The program for mean + sign * noise, [signs, S, F, B, N].

    It also takes noise [F, B, N] and [rank, B, 1].

    The noise is held fixed under differentiation, as in the paper.
    """
    inputs, fields = _jets(outputs, layout)
    noises = [symbol("noise", f) for f in range(len(fields))]
    shared = [symbol("latent", k) for k in range(outputs.rank)]
    rows = [
        field[0][s]
        + sign * total(e * part[s] for e, part in zip([noise, *shared], field[1:], strict=True))
        for sign in signs
        for s in range(len(layout))
        for noise, field in zip(noises, fields, strict=True)
    ]
    return Program([*inputs, noises, shared] if any(signs) else inputs, rows, dtype)
