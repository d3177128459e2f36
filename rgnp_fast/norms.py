"""The relative error, by which both models and the solver are judged."""

import numpy as np

HARDLY_VARIES = 1e-6  # of its size; less than this, and a field is measured by its size instead
UNRESOLVABLE = 1e-11  # of its size: a variation that no solution can tell from rounding


def rms(values: np.ndarray, axis: int | None = 0) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis))


def finite_rms(values: np.ndarray) -> np.ndarray:
    """The root mean square over the last axis, leaving out what is not finite."""
    finite = np.isfinite(values)
    with np.errstate(over="ignore"):
        return np.sqrt((np.where(finite, values, 0) ** 2).sum(-1) / np.maximum(finite.sum(-1), 1))


def spread(values: np.ndarray) -> np.ndarray:
    """What an error is divided by, for values [N, ...] over the domain: their root mean square
    variation about their mean, or for a number or a nearly constant field, their size."""
    variation, size = values.std(0), rms(values)
    return np.where(variation > HARDLY_VARIES * size, variation, size)
