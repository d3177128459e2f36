"""`mode_sum` in plain torch."""

import torch
from torch import Tensor

_PIECE = 1 << 22  # numbers that are gathered at once


def apply(
    weights: Tensor, rows: Tensor, in_time: Tensor, modes: Tensor, coefficients: Tensor
) -> Tensor:
    gathered = len(rows) * rows.shape[2] * modes[0].numel()
    together = max(1, _PIECE // max(gathered, len(coefficients) * modes.shape[2], 1))
    pieces = []
    for shapes, nodes, times in zip(
        *(part.split(together, 1) for part in (weights, rows, in_time)), strict=True
    ):
        in_space = torch.einsum("bnl,bnlfr->bnfr", shapes, modes[nodes])
        pieces.append(torch.einsum("bnfr,bnr->bnf", in_space, times @ coefficients))
    return torch.cat(pieces, 1)
