"""Lines of points from 0 to 1 that part an axis into intervals."""

import numpy as np

SHORTEST = 1e-9  # interval
# A point on a cut's edge belongs to a cell within these distances. The nearer is tried first, since the
# cells at a corner may be smaller than the farther.
BESIDE_CUT = 1e-10, 1e-4
_GRADING = 4.0  # an interval may be longer than a feature by this many times its distance from it


def subdivided(line: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """A line with each interval cut into as many equal pieces."""
    pieces = np.where(np.diff(line) < 4 * SHORTEST, 1, pieces).astype(int)
    return np.interp(np.arange(pieces.sum() + 1), np.r_[0, pieces.cumsum()], line)


def interval_of(line: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.clip(np.searchsorted(line, x, "right") - 1, 0, len(line) - 2)


def resolved(
    line: np.ndarray, x: np.ndarray, sizes: np.ndarray, grading: float = _GRADING
) -> np.ndarray:
    """Bisected until the interval around each x is no longer than its size.

    Its neighbours grow gradually, so that they see the tails of a feature there.
    """
    x, sizes = x[sizes < 1], np.maximum(sizes[sizes < 1], 8 * SHORTEST)
    while len(x):
        longest, at = np.full(len(line) - 1, np.inf), interval_of(line, x)
        from_left, from_right = longest.copy(), longest.copy()
        np.minimum.at(longest, at, sizes)
        np.minimum.at(from_left, at, sizes - grading * x)
        np.minimum.at(from_right, at, sizes + grading * x)
        from_left = np.minimum.accumulate(from_left)[:-1] + grading * line[1:-1]
        from_right = np.minimum.accumulate(from_right[::-1])[::-1][1:] - grading * line[1:-1]
        longest = np.minimum.reduce([longest, np.r_[np.inf, from_left], np.r_[from_right, np.inf]])
        if not (is_coarse := np.diff(line) > longest).any():
            break
        line = subdivided(line, 1 + is_coarse)
    return line
