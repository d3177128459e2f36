"""Solved cases, at points chosen for judging or teaching a model."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from ...geometry.domain import Domain
from ..ansatz import CORE
from ..model import ForwardModel
from .source import Solved

# Point i of a case is of kind i % KINDS: even over the domain, even in the stretched coordinates,
# or where training puts its points.
KINDS, EVEN, STRETCHED, FOCUSED = 4, (0, 2), (1,), (3,)


@dataclass(frozen=True)
class Cases:
    """Solved cases, on the CPU. They have a column for each field, and then for any outputs."""

    x: Tensor  # [B, N, D], in unit coordinates
    params: Tensor  # [B, P]
    weights: Tensor  # [B]: how much of the prior each stands for, up to a common factor
    values: Tensor  # [B, N, columns]; NaN where there is none
    errors: Tensor  # [B, columns]: the solver's own, relative
    is_flat: Tensor  # [B, columns]: it is a number, or hardly varies
    is_zero: Tensor  # [B, columns]
    terms: Tensor  # [B, columns]: for an output that is zero, the size of its terms
    half_waves: Tensor  # [B, D]: how often the fields swing along each axis
    work: Tensor  # [B]

    @classmethod
    def of(
        cls,
        domain: Domain,
        x: Tensor,
        params: Tensor,
        solved: Sequence[Solved],
        weights: Tensor | None = None,
    ) -> "Cases":
        """From the solver's results. By default they weigh the same."""
        columns = (np.array([getattr(case, f.name) for case in solved]) for f in fields(cls)[3:])
        weights = x.new_ones(len(x)) if weights is None else weights
        cases = cls(x, params, weights, *map(torch.from_numpy, columns))
        cases.values[~domain.contains(x, params)] = torch.nan
        return cases

    def __len__(self) -> int:
        return len(self.x)

    def __add__(self, more: "Cases") -> "Cases":
        return Cases(*(torch.cat([getattr(c, f.name) for c in (self, more)]) for f in fields(self)))

    def __getitem__(self, rows: slice | Tensor) -> "Cases":
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})


def is_regular(model: ForwardModel, x: Tensor, params: Tensor) -> Tensor:
    """[B, N]: False within `CORE` of a singular point, where errors are not counted."""
    if not model.ansatz.singular:
        return torch.ones(x.shape[:2], dtype=torch.bool)
    return ~(model.domain.evaluate(model.ansatz.singular, x, params) < CORE).any(0)
