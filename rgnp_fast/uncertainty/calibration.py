"""Rescales the deviations so that two of them cover the errors in a few solved cases."""

import numpy as np
import torch

from ..errors import warn
from ..observations.observation import Observation
from ..surrogate.prediction import predict
from ..surrogate.surrogate import Surrogate
from .error_bars import COVERED

_FEWEST_VALUES, _MOST_VALUES = 20, 50_000  # of one field
_FEW_CASES = 5
_RESAMPLES = 100
_DOUBT = 1.5  # bootstrap deviations within which a factor is taken to be 1
_FIXED = 1e-6  # a deviation this far below the mean one belongs to a value that a condition fixes


def factor(ratios: np.ndarray, cases: np.ndarray) -> float:
    """From each value's error over its deviation, and the index of its case.

    Errors go together within a case, so one bad case in twenty can decide the quantile. A bootstrap
    over cases measures that, and the factor moves from 1 only as far as the evidence supports.
    """
    order = ratios.argsort()[:: 1 + len(ratios) // _MOST_VALUES]
    logs = np.log(np.maximum(ratios[order] / 2, 1e-6))
    labels, cases = np.unique(cases[order], return_inverse=True)
    counts = np.random.default_rng(0).multinomial(
        len(labels), [1 / len(labels)] * len(labels), _RESAMPLES
    )

    def quantile(weights: np.ndarray) -> float:
        cumulative = weights[cases].cumsum()
        return logs[np.searchsorted(cumulative, COVERED * cumulative[-1])]

    estimate, doubt = quantile(np.ones(len(labels))), _DOUBT * np.std([quantile(c) for c in counts])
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
    field = predict(surrogate, solved.x, solved.params)
    for f, name in enumerate(surrogate.pde.fields):
        error, sd = (field.mean[..., f] - solved.values[..., f]).abs(), field.stddev[..., f]
        usable = ~error.isnan() & (sd > _FIXED * sd.mean())
        ratios = (error / sd)[usable].cpu().numpy()
        if len(ratios) < _FEWEST_VALUES:
            warn(f"{name} has only {len(ratios)} usable values, so its deviation is left as it was")
            continue
        factors[name] = factor(ratios, usable.nonzero()[:, 0].cpu().numpy())
        surrogate.calibration[f] *= factors[name]
    return factors
