"""How far the errors in a model's fields would move its outputs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..forward.system import System
from ..geometry.quadrature import COARSE
from ..ops.hard_boundary import op as hard_boundary
from ..problem.integration import Source
from ..problem.quantities import Quantity
from ..symbolic.calculus import jets
from ..symbolic.graph import Expr, apply, total
from ..symbolic.jets import Layout

_TRIALS = 4  # smooth errors of the expected size

ErrorLevel = Callable[[Tensor, Tensor], Tensor]  # from points and parameters to [F, B, N]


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


class TrialErrors:
    """Smooth waves, times D, that stand for the unknown error of N in u = B + D N."""

    def __init__(self, system: System) -> None:
        self.system, axes = system, system.ansatz.stretched or system.domain.coordinates
        self._waves = [_waves(trial, system.fields, axes) for trial in range(_TRIALS)]
        self._jets: dict[tuple[int, str], list[Expr]] = {}

    def _with_error(self, trial: int, seen: list[tuple[Tensor, Tensor]]) -> Source:
        """The mean plus a trial error, at the points for which `seen` has the mean and the error's size."""
        remembered = iter(seen)

        def source(x: Tensor, params: Tensor, layout: Layout) -> Tensor:
            if (key := (trial, layout.key)) not in self._jets:
                self._jets[key] = jets(self._waves[trial], layout)
            mean, size = next(remembered)
            wave = self.system.domain.evaluate(self._jets[key], x, params).view_as(mean)
            return hard_boundary(layout, None, mean, size, wave)

        return self.system.gauged(source)

    @torch.no_grad()
    def effect(
        self, output: Quantity, mean: Source, level: ErrorLevel, x: Tensor, params: Tensor
    ) -> Tensor:
        """[B, N]: the root mean square change of an output under errors of this level."""
        seen: list[tuple[Tensor, Tensor]] = []  # every trial asks for the same points, in order

        def noted(at: Tensor, some: Tensor, layout: Layout) -> Tensor:
            d = self.system.boundary(at, some, layout)[1]
            seen.append((mean(at, some, layout), d * level(at, some)))
            return seen[-1][0]

        plain = output(self.system.gauged(noted), x, params, COARSE)
        moved = [output(self._with_error(k, seen), x, params, COARSE) for k in range(_TRIALS)]
        return (torch.stack(moved) - plain).square().mean(0).mul(2).sqrt()
