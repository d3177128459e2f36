"""How far the emulator's own error moves GICNet's answer.

GICNet learns from the emulator, and so takes it for exact. From precise readings its deviation can
be smaller than the shift that the emulator's error causes, which is therefore added to it.
"""

import torch

from ...forward.prediction import Prediction
from ...forward.sampling import Sampler
from ...forward.surrogate import Surrogate

_CASES, _DRAWS = 48, 2  # of the error, for each case


@torch.no_grad()
def fit_inverse_error(surrogate: Surrogate) -> None:
    """Sets `inverse_error`, by giving GICNet clean readings with and without draws of that error."""
    if surrogate.gicnet is None:
        return
    sampler = Sampler(surrogate, surrogate.settings.seed)
    x, params, inside = sampler.cases(_CASES, surrogate.settings.most_readings)
    domain, typical = surrogate.domain, surrogate.typical(x, params)
    field = Prediction(surrogate.field(x, params), domain.from_unit(x), domain)
    if inside is not None:
        typical = torch.where(inside[..., None], typical, torch.nan)
    no_noise = x.new_zeros(_CASES, surrogate.fields)
    exact, *moved = (
        surrogate.read(x, surrogate.scaling(values - typical), params, no_noise).mean
        for values in (field.mean, *field.sample(_DRAWS, generator=sampler.generator))
    )
    shifts = (torch.stack(moved) - exact).flatten(0, 1)
    surrogate.inverse_error.copy_(shifts.square().nanmean(0).sqrt().nan_to_num())
