"""The imagined sensors on which GICNet trains: any count, any noise, some fields unmeasured."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..forward.sampling import Grids, Sampler
from ..surrogate.surrogate import Surrogate

# Successive updates read these multiples of the typical count. A count sets shapes, so there are few.
COUNTS = 1, 0.7, 1.5, 1 / 3, 1, 0.7, 3, 1 / 3, 1, 0.7, 1.5
_NOISE = 0.005, 20.0  # its range, relative to how far the unknown parameters move a field
# Shares of the cases:
FOCUSED = 0.5  # whose sensors are where the field is steep, and not spread evenly
_CLEAN = 0.4  # with no noise
_ONE_NOISE = 0.3  # whose fields have one noise in the user's units, whatever their sizes
_THINNED = 0.2  # that keep only some readings, down to about one
_PARTLY_MEASURED = 0.4  # that lack some fields altogether
_UNMEASURED = 0.35  # the share of the fields that those lack


class Sensors(NamedTuple):
    """A batch of cases, each with imagined sensors."""

    x: Tensor  # [B, N, D]
    params: Tensor  # [B, P]
    noise: Tensor  # [B, F], relative
    errors: Tensor  # [B, N, F], standard normal; NaN where there is no reading
    inside: Tensor | None  # as in `Grids`


def count_at(update: int, typical: int) -> int:
    return max(1, round(typical * COUNTS[update % len(COUNTS)]))


def draw(surrogate: Surrogate, sampler: Sampler, count: int) -> Sensors:
    """A batch of cases, each with `count` sensors."""
    return at(sampler.cases(surrogate.settings.inverse_batch, count, FOCUSED), surrogate, sampler)


def at(grids: Grids, surrogate: Surrogate, sampler: Sampler) -> Sensors:
    """Sensors at these points, with their noise and their gaps."""
    (x, params, inside), batch, fields = grids, len(grids.x), surrogate.fields
    # Uniform numbers [B, 1], each of which decides one thing about a case.
    kind, level, thinning, depth, partly, *by_field = sampler.rand(5 + 2 * fields, batch, 1)
    noise = (level * math.log(_NOISE[1] / _NOISE[0]) + math.log(_NOISE[0])).exp() * (kind > _CLEAN)
    kept = torch.where(thinning < _THINNED, x.shape[1] ** -depth, 1)  # the share of the readings
    if fields > 1:
        own_level, chance = torch.cat(by_field[:fields], 1), torch.cat(by_field[fields:], 1)
        spread = surrogate.spread.clamp(min=1e-150)
        alike = (spread.min() / spread).clamp(min=1e-3)
        noise = noise * torch.where(kind > 1 - _ONE_NOISE, alike, (3 * own_level - 1.5).exp())
        always = chance == chance.amax(1, keepdim=True)  # one field at least
        kept = kept * ((partly > _PARTLY_MEASURED) | (chance > _UNMEASURED) | always)
    errors = sampler.randn(*x.shape[:2], fields, dtype=torch.float32)
    chance = sampler.rand(*errors.shape)
    if fields > 1:  # half of the thinned cases lose whole points, and half single readings
        chance = torch.where(thinning[..., None] < _THINNED / 2, chance, chance[..., :1])
    missing = chance >= kept[:, None]
    if inside is not None:
        missing = missing | ~inside[..., None]
    return Sensors(x, params, noise, errors.masked_fill_(missing, math.nan), inside)
