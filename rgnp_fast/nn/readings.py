"""The readings on which GICNet trains: their scale, their count, their noise and their gaps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# An update's weight in the spread is at most the first of these, and the second over the count of updates.
# It must fall: a scale that kept wobbling would be noise on every reading, which GICNet is not told of.
_MOST_WEIGHT, _WEIGHT = 0.03, 2.0
_MOST_CHANGE = 1e4  # that one batch's mean square counts as, beside that estimate's

# Successive updates read these multiples of the typical count. A count sets shapes, so there are few.
COUNTS = 1, 0.7, 1.5, 1 / 3, 1, 0.7, 3, 1 / 3, 1, 0.7, 1.5
_NOISE = 0.005, 20.0  # its range, relative to the spread
# Shares of the cases:
_CLEAN = 0.4  # with no noise
_ONE_NOISE = 0.3  # whose fields have one noise in the user's units, whatever their sizes
_THINNED = 0.2  # that keep only some readings, down to about one
_PARTLY_MEASURED = 0.4  # that lack some fields altogether
_UNMEASURED = 0.35  # the share of the fields that those lack


class Scaling(torch.nn.Module):
    """Brings GICNet's readings, and their noise, to unit size.

    Give it the readings less the typical field: the emulator's mean with the unknown parameters at
    their priors' centres. That leaves the part which those move, however small it is.

    Attributes:
        spread: [F], each field's root mean square over the updates, with more weight on later ones; 0 before the first.
        updates: their count. Set it to 0 if the fields are about to change much.
    """

    spread: Tensor
    updates: Tensor

    def __init__(self, fields: int) -> None:
        super().__init__()
        self.register_buffer("spread", torch.zeros(fields, dtype=torch.float64))
        self.register_buffer("updates", torch.zeros((), dtype=torch.long))

    @torch.no_grad()
    def update(self, values: Tensor) -> None:
        """Moves `spread` towards the size of these values [..., F], of which any may be NaN."""
        size = values.reshape(-1, len(self.spread)).to(self.spread).square().nanmean(0).sqrt()
        change = (size / self.spread).square().nan_to_num(1.0).clamp(1 / _MOST_CHANGE, _MOST_CHANGE)
        weight = (_WEIGHT / self.updates.add_(1)).clamp(max=_MOST_WEIGHT)
        moved = self.spread * (1 + weight * (change - 1)).sqrt()
        self.spread.copy_(torch.where(self.spread > 0, moved.clamp(min=1e-100), size.nan_to_num()))

    def forward(self, values: Tensor | float) -> Tensor:
        """Values [..., F] in units of `spread`."""
        scaled = (values / torch.where(self.spread > 0, self.spread, 1)).clamp(-1e6, 1e6)
        return scaled.to(values.dtype) if isinstance(values, Tensor) else scaled


class Sensors(NamedTuple):
    """Imagined sensors for a batch of cases: any noise or none, with some readings or fields missing.

    Attributes:
        noise: [B, F], the deviation of the readings' errors, in units of the spread.
        errors: [B, N, F], standard normal; NaN where there is no reading.
    """

    noise: Tensor
    errors: Tensor

    @staticmethod
    def count_at(update: int, typical: int) -> int:
        """How many sensors to imagine at an update: from a third of `typical` to three times it."""
        return max(1, round(typical * COUNTS[update % len(COUNTS)]))

    @staticmethod
    def draw(
        shape: Sequence[int], spread: Tensor, generator: torch.Generator | None = None
    ) -> "Sensors":
        """Fresh sensors for values [B, N, F], on the device of a `Scaling`'s `spread`."""
        (batch, points, fields), device = shape, spread.device

        def rand(*size: int) -> Tensor:
            return torch.rand(size, generator=generator, dtype=torch.float64, device=device)

        # Uniform numbers [B, 1], each of which decides one thing about a case.
        kind, level, thinning, depth, partly, *by_field = rand(5 + 2 * fields, batch, 1).unbind()
        noise = (level * math.log(_NOISE[1] / _NOISE[0]) + math.log(_NOISE[0])).exp()
        noise = noise * (kind > _CLEAN)
        kept = torch.where(thinning < _THINNED, points**-depth, 1)  # the share of the readings
        if fields > 1:
            own_level, chance = torch.cat(by_field[:fields], 1), torch.cat(by_field[fields:], 1)
            spread = spread.double().clamp(min=1e-150)
            alike = (spread.min() / spread).clamp(min=1e-3)
            noise = noise * torch.where(kind > 1 - _ONE_NOISE, alike, (3 * own_level - 1.5).exp())
            always = chance == chance.amax(1, keepdim=True)  # one field at least
            kept = kept * ((partly > _PARTLY_MEASURED) | (chance > _UNMEASURED) | always)
        errors = torch.randn(tuple(shape), generator=generator, dtype=torch.float32, device=device)
        chance = rand(*shape)
        if fields > 1:  # half of the thinned cases lose whole points, and half single readings
            chance = torch.where(thinning[..., None] < _THINNED / 2, chance, chance[..., :1])
        return Sensors(noise, errors.masked_fill_(chance >= kept[:, None], math.nan))

    def read(self, values: Tensor) -> Tensor:
        """What they read of scaled values [B, N, F]."""
        return torch.addcmul(values, self.noise[:, None].to(values.dtype), self.errors)
