"""`locate` on the C++ kernel."""

import torch
from torch import Tensor

from .. import extension
from ..extension import launch, view
from .reference import Found

_BEYOND_CACHE = 1 << 15  # cells, and points, from which neighbouring points are taken together
_BINS = 32  # along each axis


def _search(x: Tensor, controls: Tensor, nets: Tensor) -> Found:
    located = Found(x.new_empty(x.shape[:2], dtype=torch.int32), x.new_empty(x.shape))
    launch(extension.native.locate, view(x), view(controls), view(nets), *located)
    return located


def apply(x: Tensor, controls: Tensor, nets: Tensor) -> Found:
    if min(x.shape[1], len(nets)) < _BEYOND_CACHE or len(x) != 1:
        return _search(x, controls, nets)
    low, high = controls[0].aminmax(dim=0)
    bins = ((x[0] - low) * (_BINS / (high - low))).nan_to_num().clamp(0, _BINS - 1).int()
    order = (bins * _BINS ** torch.arange(x.shape[2], dtype=torch.int32)).sum(1).argsort()
    located = _search(x[:, order], controls, nets)
    return Found(*(torch.empty_like(part).index_copy_(1, order, part) for part in located))
