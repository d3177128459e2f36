"""What the Triton back ends share."""

import contextlib
from typing import Any

import torch
from torch import Tensor


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Launches on the first argument's device. The grid is 1-D, the only axis past 65,535."""
    first: Tensor = arguments[0]
    if programs:
        with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
            kernel[(programs,)](*arguments, **constants, num_warps=4, num_stages=1)


def pieces(size: int, block: int) -> int:
    return (size + block - 1) // block
