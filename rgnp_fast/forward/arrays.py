"""A module that is nothing but named tensors, so that it is stored and moved like any other."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import torch
from torch import Tensor

Array = Tensor | np.ndarray


class Arrays(torch.nn.Module):
    """Holds its keywords as buffers. A subclass names them in its annotations."""

    def __init__(self, **arrays: Array) -> None:
        super().__init__()
        for name, array in arrays.items():
            tensor = array if isinstance(array, Tensor) else torch.from_numpy(np.array(array))
            self.register_buffer(name, tensor.contiguous())

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], prefix: str) -> Self:
        """The module whose state is under this prefix."""
        return cls(**under(tensors, prefix))


def under(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The tensors named `prefix.NAME`, by NAME, without those that are deeper still."""
    parts = ((*key.rpartition("."), tensor) for key, tensor in tensors.items())
    return {name: tensor for parent, _, name, tensor in parts if parent == prefix}
