"""The relative error, by which both models and the solver are judged."""

import numpy as np

HARDLY_VARIES = 1e-6  # of its size; less than this, and a field is measured by its size instead
UNRESOLVABLE = 1e-11  # of its size: a variation that no solution can tell from rounding


def rms(values: np.ndarray, axis: int | None = 0) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis))


def spread(values: np.ndarray) -> np.ndarray:
    """What an error is divided by, for values [N, ...] over the domain: their root mean square
    variation about their mean, or for a number or a nearly constant field, their size."""
    variation, size = values.std(0), rms(values)
    return np.where(variation > HARDLY_VARIES * size, variation, size)
