"""The imagined sensors on which GICNet trains: any count, any noise, some fields unmeasured."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .sampling import Sampler

_COUNTS = 1, 0.7, 1.5, 1 / 3, 1, 0.7, 3, 1 / 3, 1, 0.7, 1.5
_CLEAN = 0.4  # the share of cases with no noise
_NOISE = 0.005, 20.0  # the range of the others, relative to how far the parameters move a field


class Sensors(NamedTuple):
    x: Tensor  # [B, N, D]
    params: Tensor  # [B, P]
    noise: Tensor  # [B, F], relative
    errors: Tensor  # [B, N, F], standard normal; NaN where there is no reading


def count_at(step: int, typical: int) -> int:
    """From a third of the typical count to three times it. It sets shapes, so there are few."""
    return max(1, round(typical * _COUNTS[step % len(_COUNTS)]))


def draw(sampler: Sampler, count: int) -> Sensors:
    settings, fields = sampler.settings, sampler.surrogate.fields
    batch = settings.inverse_batch
    x, params, valid = sampler.uniform(batch, count)
    clean, level, thin, share, partial, *rest = sampler.rand(5 + 2 * fields, batch, 1)
    noise = (level * math.log(_NOISE[1] / _NOISE[0]) + math.log(_NOISE[0])).exp() * (clean > _CLEAN)
    # A fifth of the cases keep only some readings, down to about one.
    kept = torch.where(thin < 0.2, x.shape[1] ** -share, 1)
    if fields > 1:
        own, luck = torch.cat(rest[:fields], 1), torch.cat(rest[fields:], 1)
        # Sensors often share one noise in the user's units, whatever the fields' sizes.
        spread = sampler.surrogate.spread.clamp(min=1e-150)
        alike = (spread.min() / spread).clamp(min=1e-3)
        noise = noise * torch.where(clean > 0.7, alike, (3 * own - 1.5).exp())
        measured = (partial > 0.4) | (luck > 0.35) | (luck == luck.amax(1, keepdim=True))
        kept = kept * measured
    shape = *x.shape[:2], fields
    errors = torch.randn(shape, generator=sampler.generator, dtype=torch.float32, device=x.device)
    # Readings are lost by whole points, or in half of the cases field by field.
    luck = sampler.rand(*shape)
    missing = (
        torch.where(thin[..., None] < 0.1, luck, luck[..., :1]) if fields > 1 else luck
    ) >= kept[:, None]
    if valid is not None:
        missing = missing | ~valid[..., None]
    return Sensors(x, params, noise, errors.masked_fill_(missing, math.nan))
