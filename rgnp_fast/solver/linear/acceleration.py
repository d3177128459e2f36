"""Anderson's acceleration of an iteration that adds a correction. On linear equations it is GMRES.

It needs only residuals, and factors that are roughly right: those of another case, or in single precision.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MEMORY = 30  # corrections; then it starts afresh
_RATE_OVER = 6  # iterations, from which the rest are foretold
# An error this small may stop falling, since it is the residual's own rounding.
_ROUNDING = 3e-6


class Outcome(NamedTuple):
    """Where an iteration ended."""

    x: np.ndarray
    error: float  # relative, in the worst column
    has_converged: bool


def accelerated(
    correction: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    weights: Callable[[np.ndarray], np.ndarray],
    accuracy: float,
    most: int,
    first: np.ndarray | None = None,
) -> Outcome:
    """Seeks where the correction vanishes, for each column of x [n, K] on its own.

    It gives up as soon as it is foretold to need over `most` iterations, and returns its best.

    Args:
        weights: from the first corrected x, factors [n, K or 1] under which an error's norm is relative.
        first: the correction at x, if that is known.
    """
    step = correction(x) if first is None else first
    scale, errors, best = weights(x + step) ** 2, list[float](), Outcome(x, math.inf, False)
    changes, moves, growth = list[np.ndarray](), list[np.ndarray](), 1.0

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("nk,nk,nk->k", a, b, np.broadcast_to(scale, a.shape))

    while np.isfinite(step).all():
        left, centre = step.copy(), x.copy()
        for change, move in zip(changes, moves, strict=True):
            share = dot(change, left)
            left -= share * change
            centre -= share * move
        # Where the factors are too stiff, the error is larger than its correction.
        errors.append(float((growth * np.sqrt(dot(left, left))).max()))
        if errors[-1] < best.error:
            best = Outcome(centre + left, errors[-1], False)
        if best.error <= accuracy:
            return best._replace(has_converged=True)
        if len(errors) > _RATE_OVER:
            rate = math.log(min(errors[:-_RATE_OVER]) / best.error) / _RATE_OVER
            if math.log(best.error / accuracy) >= rate * (most - len(errors)):
                return best._replace(has_converged=best.error < _ROUNDING)
        following = correction(centre + left)
        change, move = following - step, centre + left - x
        x, step = centre + left, following
        if len(changes) == _MEMORY:
            changes, moves = [], []
        for earlier, its_move in zip(changes, moves, strict=True):
            share = dot(earlier, change)
            change -= share * earlier
            move -= share * its_move
        length = np.sqrt(dot(change, change))
        length[length == 0] = np.inf
        changes.append(change / length)
        moves.append(move / length)
        growth = np.maximum(growth, np.sqrt(dot(moves[-1], moves[-1])))
    return best
