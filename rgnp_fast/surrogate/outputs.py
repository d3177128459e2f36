"""A surrogate's outputs, and how far its fields' errors would move them."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..geometry.quadrature import COARSE
from ..ops.hard_boundary import op as hard_boundary
from ..problem.quantities import Quantity, Source
from ..symbolic.calculus import jets
from ..symbolic.graph import Expr, apply, total
from ..symbolic.jets import Layout
from ..symbolic.variables import coordinate

if TYPE_CHECKING:
    from .surrogate import Surrogate

_TRIALS = 4  # smooth errors of the expected size


def _waves(trial: int, fields: int, axes: list[Expr]) -> list[Expr]:
    """Trials come in pairs of a cosine and a sine, so their squares add up to 1 everywhere."""
    pair, phase = trial // 2, trial % 2 * math.pi / 2

    def wave(field: int) -> Expr:
        rates = (
            (2 + 4 * pair) * math.cos(1 + 2.4 * (pair + field) + 1.9 * axis * (1 + pair))
            for axis in range(len(axes))
        )
        return apply("cos", phase + field + total(r * x for r, x in zip(rates, axes, strict=True)))

    return [wave(field) for field in range(fields)]


class Outputs:
    def __init__(self, surrogate: "Surrogate") -> None:
        pde = surrogate.pde
        self.surrogate, self.names = surrogate, list(pde.outputs)
        self.quantities = {name: pde.quantity(output) for name, output in pde.outputs.items()}
        axes = surrogate.ansatz.stretched or [coordinate(a) for a in range(surrogate.dims)]
        self._waves = [_waves(trial, surrogate.fields, axes) for trial in range(_TRIALS)]
        self._jets: dict[tuple[int, str], list[Expr]] = {}

    def mean(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        """[B, N]"""
        surrogate = self.surrogate
        return self.quantities[name](surrogate.system.gauged(surrogate.mean_jet), x, params)

    def _disturbed(self, trial: int | None, seen: list[tuple[Tensor, ...]]) -> Source:
        """The mean plus a trial error. Every trial asks for the same points in the same order, so
        the first, with no error, leaves what they share in `seen`."""
        surrogate, remembered = self.surrogate, iter(list(seen))

        def source(x: Tensor, params: Tensor, layout: Layout) -> Tensor:
            if trial is None:
                d = surrogate.system.boundary(x, params, layout)[1]
                seen.append(
                    (surrogate.mean_jet(x, params, layout), d * surrogate.error_level(x, params))
                )
                return seen[-1][0]
            if (key := (trial, layout.key)) not in self._jets:
                self._jets[key] = jets(self._waves[trial], layout)
            mean, size = next(remembered)
            wave = surrogate.domain.evaluate(self._jets[key], x, params).view_as(mean)
            return hard_boundary(layout, None, mean, size, wave)

        return surrogate.system.gauged(source)

    @torch.no_grad()
    def sensitivity(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        """[B, N]. An output's deviation is a fitted multiple of this."""
        quantity: Quantity = self.quantities[name]
        seen: list[tuple[Tensor, ...]] = []
        plain = quantity(self._disturbed(None, seen), x, params, COARSE)
        moved = [quantity(self._disturbed(k, seen), x, params, COARSE) for k in range(_TRIALS)]
        return (torch.stack(moved) - plain).square().mean(0).mul(2).sqrt()

    def stddev(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        return (
            self.sensitivity(name, x, params) * self.surrogate.output_unit[self.names.index(name)]
        )
