"""Data-parallel training under `torchrun`.

Every rank draws the whole batch and keeps its share, so
the result does not depend on how many there are.
"""

import atexit
import os
from collections.abc import Sequence
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

Rows = TypeVar("Rows")


class Ranks:
    """This process, among those that train one model. With no device it is on its own."""

    def __init__(self, device: torch.device | None = None) -> None:
        self.device, self.rank, self.size = torch.device("cpu"), 0, 1
        if device is None:
            return
        self.use(device)
        if not dist.is_available():
            return
        if not dist.is_initialized() and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            has_gpus = torch.cuda.is_available() and dist.is_nccl_available()
            dist.init_process_group("cpu:gloo,cuda:nccl" if has_gpus else "gloo")
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        if dist.is_initialized():
            self.rank, self.size = dist.get_rank(), dist.get_world_size()

    def use(self, device: torch.device) -> None:
        """Makes it this rank's. A GPU with no number is the one of its local rank."""
        if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        if device.type == "cuda" and device.index is not None:
            torch.cuda.set_device(device)
        self.device = device

    def share(self, rows: Rows) -> Rows:
        """This rank's rows of a tensor, or of each tensor in a named tuple."""
        if self.size == 1 or rows is None:
            return rows
        if isinstance(rows, Tensor):
            return cast(Rows, rows.tensor_split(self.size)[self.rank])
        return type(rows)(*map(self.share, cast(Sequence[Any], rows)))

    def add_up(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Sums over the ranks, in one message."""
        if self.size == 1:
            return list(tensors)
        flat = torch.cat([t.reshape(-1).to(tensors[0].dtype) for t in tensors])
        dist.all_reduce(flat)
        pieces = flat.split([t.numel() for t in tensors])
        return [piece.view(t.shape).to(t.dtype) for piece, t in zip(pieces, tensors, strict=True)]

    @torch.no_grad()
    def copy_from_first(self, tensors: Sequence[Tensor]) -> None:
        """Overwrites every rank's tensors with rank 0's, in one message."""
        if self.size > 1:
            flat = torch.cat([t.reshape(-1).double() for t in tensors])
            dist.broadcast(flat, 0)
            for tensor, piece in zip(
                tensors, flat.split([t.numel() for t in tensors]), strict=True
            ):
                tensor.copy_(piece.view(tensor.shape))

    def gathered(self, value: Rows) -> list[Rows]:
        """Every rank's value."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def from_first(self, value: Rows) -> Rows:
        """Rank 0's value, so that only it needs the model folder."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box)
        return box[0]
