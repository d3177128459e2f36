"""GICNet's heads. Each maps a lattice [B, C, *nodes] to features [B, K]."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .mlp import MLP

HEADS = ("conv", "dense", "fourier")
_CHANNELS = 32


class ConvolutionalHead(torch.nn.Module):
    """Convolutions of size 2 and stride 2, until at most nine cells are left.

    Patches that do not overlap make each a matrix product, in any number of dimensions.
    """

    def __init__(self, channels: int, lattice: Sequence[int]) -> None:
        super().__init__()
        dims = len(lattice)
        self.convolutions = torch.nn.ModuleList()
        while math.prod(lattice) > 9 or not self.convolutions:
            self.convolutions.append(MLP([2**dims * channels, _CHANNELS], last_gain=1.5))
            channels, lattice = _CHANNELS, [(n + 1) // 2 for n in lattice]
        self._patches = [0, *range(1, 2 * dims, 2), *range(2, 2 * dims + 2, 2), 2 * dims + 1]

    def forward(self, lattice: Tensor) -> Tensor:
        h, dims = lattice.movedim(1, -1), lattice.ndim - 2
        for convolution in self.convolutions:
            batch, *nodes, channels = h.shape
            halves = [(n + 1) // 2 for n in nodes]
            if any(n % 2 for n in nodes):
                h = functional.pad(h, [0, 0, *[pad for n in nodes[::-1] for pad in (0, n % 2)]])
            is_by_channel = h.stride(-1) > 1  # as a large projection gives it
            if dims > 1 or is_by_channel:
                pairs = [size for half in halves for size in (half, 2)]
                h = h.reshape(batch, *pairs, channels).permute(self._patches)
            if is_by_channel:  # a copy is quick only along long rows
                within = range(dims + 1, 2 * dims + 2)
                patches = h.permute(*within, *range(dims + 1)).reshape(2**dims * channels, -1).T
            else:
                patches = h.reshape(-1, 2**dims * channels)
            h = functional.silu(convolution(patches))
            h = h.view(batch, *halves, _CHANNELS)
        return h.flatten(1)


class FourierHead(torch.nn.Module):
    """A Fourier neural operator layer on the lowest modes, then the convolutional head."""

    def __init__(self, channels: int, lattice: Sequence[int]) -> None:
        super().__init__()
        dims = len(lattice)
        self.modes = min(4 if dims < 3 else 2, (min(lattice) + 1) // 2)
        count = (2 * self.modes - 1) ** (dims - 1) * self.modes
        self.spectral = torch.nn.Parameter(torch.randn(count, channels, channels, 2) / channels)
        self.local = MLP([channels, channels])
        self.pool = ConvolutionalHead(channels, lattice)

    def forward(self, lattice: Tensor) -> Tensor:
        h, axes = lattice.movedim(1, -1), list(range(1, lattice.ndim - 1))
        if not len(lattice):  # MKL takes no empty transform
            return self.pool(lattice)
        spectrum = torch.fft.rfftn(h, dim=axes)
        low = torch.arange(1 - self.modes, self.modes, device=h.device)
        kept: Any = (
            slice(None),
            *torch.meshgrid(*[low] * (len(axes) - 1), low[self.modes - 1 :], indexing="ij"),
        )
        modes = spectrum[kept]
        mixed = torch.einsum(
            "bmi,mio->bmo", modes.flatten(1, -2), torch.view_as_complex(self.spectral)
        )
        filtered = torch.zeros_like(spectrum)
        filtered[kept] = mixed.reshape(modes.shape)
        local = self.local(h.flatten(0, -2)).view(h.shape)
        h = torch.fft.irfftn(filtered, h.shape[1:-1], axes) + local
        return self.pool(functional.silu(h).movedim(-1, 1))


def build(name: str, channels: int, lattice: Sequence[int]) -> torch.nn.Module:
    """The head of this name."""
    if name not in HEADS:
        raise ValueError(f"head must be one of {', '.join(HEADS)}, or a module; not {name!r}")
    if name == "dense":
        return torch.nn.Flatten()
    return (ConvolutionalHead if name == "conv" else FourierHead)(channels, lattice)
