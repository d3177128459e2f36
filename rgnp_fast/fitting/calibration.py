"""Rescales the deviations so that two of them cover the errors in a few solved cases."""

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..forward.coverage import covering_factor
from ..forward.surrogate import Surrogate
from ..network.gicnet.inverse_error import fit_inverse_error
from ..observations.observation import Observation

_FEWEST_VALUES, _MOST_VALUES = 20, 50_000  # of one field
_FEW_CASES = 5
_RESAMPLES = 100
_DOUBT = 1.5  # bootstrap deviations within which a factor is taken to be 1
_FIXED = 1e-6  # a deviation this far below the mean one belongs to a value that a condition fixes


def _supported_factor(errors: Tensor, deviations: Tensor) -> float:
    """The covering factor for [B, N] values, moved from 1 only as far as the evidence supports.

    Errors go together within a case, so one bad case in twenty can decide it. A bootstrap over the
    cases measures that.
    """
    is_used = (~errors.isnan() & (deviations > 0)).any(1)
    some, cases = slice(None, None, 1 + errors.numel() // _MOST_VALUES), int(is_used.sum())
    counts = np.random.default_rng(0).multinomial(cases, [1 / cases] * cases, _RESAMPLES)
    weights = errors.new_tensor(np.r_[np.ones((1, cases)), counts])
    factor = covering_factor(errors[None, is_used, some], deviations[None, is_used, some], weights)
    estimate, *resampled = factor.nan_to_num(1.0).clamp(min=1e-6).log().tolist()
    doubt = _DOUBT * np.std(resampled)
    return float(np.exp(estimate - doubt**2 / estimate)) if abs(estimate) > doubt else 1.0


@torch.no_grad()
def calibrate(surrogate: Surrogate, solved: Observation) -> dict[str, float]:
    """Returns the factor that each field's deviation was multiplied by."""
    solved, factors = solved.to(surrogate.device), {}
    cases = int(solved.measured.any(1).sum())
    if cases == 1:
        warn(
            "one case is too few to calibrate on, since errors vary between cases. The deviations "
            "are left as they were; give about 20"
        )
        return dict.fromkeys(surrogate.pde.fields, 1.0)
    if cases < _FEW_CASES:
        warn(f"calibrating on {cases} cases; errors vary between cases, so about 20 is safer")
    field = surrogate.evaluate(solved.x, solved.params)
    for f, name in enumerate(surrogate.pde.fields):
        error, sd = (field.mean[..., f] - solved.values[..., f]).abs(), field.stddev[..., f]
        sd = torch.where(sd > _FIXED * sd.mean(), sd, 0)
        if (usable := int((~error.isnan() & (sd > 0)).sum())) < _FEWEST_VALUES:
            warn(f"{name} has only {usable} usable values, so its deviation is left as it was")
            continue
        factors[name] = _supported_factor(error, sd)
        surrogate.calibration[f] *= factors[name]
    fit_inverse_error(surrogate)
    return factors
