"""Coefficients that are interpolated apart in each of some boxes of the prior, for a solution that jumps."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...forward.arrays import Array, Arrays, under
from ...ops.dispatch import transforming
from .coefficients import Coefficients, Interpolated


class Piecewise(Arrays):
    """The boxes fill all of space, so the outer ones have no end."""

    columns: Tensor  # [K]: the standard coordinates along which the prior is cut
    low: Tensor  # [pieces, K]
    high: Tensor
    unresolved: Tensor  # [pieces]: the relative size of any jump inside, or 0
    shares: Tensor  # [pieces]: of the prior

    def __init__(self, pieces: Sequence[Interpolated], **arrays: Array) -> None:
        super().__init__(**arrays)
        self.pieces: Any = torch.nn.ModuleList(pieces)

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor], prefix: str, time_modes: int) -> "Piecewise":
        """The one that was stored under this prefix."""
        arrays = under(tensors, prefix)
        names = (f"{prefix}.pieces.{i}" for i in range(len(arrays["low"])))
        return cls([Interpolated.of(tensors, name, time_modes) for name in names], **arrays)

    @property
    def cost(self) -> float:
        """Multiplications for one case."""
        return max(piece.cost for piece in self.pieces) + 2.0 * self.low.numel()

    @property
    def cases(self) -> int:
        return len(torch.cat([piece.kriging.cases for piece in self.pieces]).unique(dim=0))

    def holds(self, standard: Tensor) -> Tensor:
        """[B, pieces]: which one each case is in."""
        z = standard.detach()[:, None, self.columns]
        return ((z >= self.low) & (z < self.high)).all(2)

    def forward(
        self, params: Tensor, standard: Tensor, with_indicator: bool = True
    ) -> Coefficients:
        holds = self.holds(standard)
        first = self.pieces[0](params[:1], standard[:1], False).values
        values = first.new_full((len(params), *first.shape[1:]), torch.nan)
        indicator = (holds * self.unresolved).sum(1)
        for k in (
            range(len(self.pieces)) if transforming() else holds.any(0).nonzero()[:, 0].tolist()
        ):
            is_own = holds[:, k]
            if transforming():  # no shape may depend on a value there
                piece = self.pieces[k](
                    params, torch.where(is_own[:, None], standard, 0), with_indicator
                )
                values = torch.where(is_own[:, None, None], piece.values, values)
                indicator = indicator + torch.where(is_own, piece.indicator, 0)
            else:
                piece = self.pieces[k](params[is_own], standard[is_own], with_indicator)
                values = values.index_put((is_own,), piece.values)
                indicator = indicator.index_put((is_own,), piece.indicator, accumulate=True)
        return Coefficients(values, indicator)
