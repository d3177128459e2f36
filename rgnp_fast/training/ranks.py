"""Data-parallel training under `torchrun`. Every rank draws the whole batch and keeps its share, so
the result does not depend on how many there are."""

import atexit
import os
from collections.abc import Sequence
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

Rows = TypeVar("Rows")


class Ranks:
    def __init__(self, device: torch.device | None = None) -> None:
        """With no device: one process on its own, whatever the environment says."""
        self.device, self.rank, self.size = device or torch.device("cpu"), 0, 1
        if device is None:
            return
        if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
            self.device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        if self.device.type == "cuda" and self.device.index is not None:
            torch.cuda.set_device(self.device)
        if not dist.is_available():
            return
        if not dist.is_initialized() and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        if dist.is_initialized():
            self.rank, self.size = dist.get_rank(), dist.get_world_size()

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
