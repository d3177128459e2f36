"""`locate` on the C++ kernel."""

import torch
from torch import Tensor

from .. import extension
from ..extension import launch, view
from .reference import Found


def apply(x: Tensor, controls: Tensor, nets: Tensor) -> Found:
    found = Found(x.new_empty(x.shape[:2], dtype=torch.int32), x.new_empty(x.shape))
    launch(extension.native.locate, view(x), view(controls), view(nets), *found)
    return found
