"""Groups readings into records: what one sensor read, one reading after another."""

from typing import NamedTuple

import numpy as np


class Records(NamedTuple):
    """An order of readings in which each sensor's stand together."""

    axis: int  # along which they run
    order: np.ndarray  # [M]: the readings, record by record
    gaps: np.ndarray  # [M - 1], between neighbours in that order; infinite between two records

    @property
    def pairs(self) -> int:
        return int(np.isfinite(self.gaps).sum())

    @property
    def has_length(self) -> bool:
        return bool((np.isfinite(self.gaps) & (self.gaps > 0)).any())

    def each(self) -> list[np.ndarray]:
        return np.split(self.order, 1 + np.flatnonzero(np.isinf(self.gaps)))


def _along(axis: int, x: np.ndarray, cases: np.ndarray) -> Records:
    sensors = np.c_[np.delete(x, axis, 1), cases]
    order = np.lexsort([x[:, axis], *sensors.T])
    is_same = (np.diff(sensors[order], axis=0) == 0).all(1)
    return Records(axis, order, np.where(is_same, np.diff(x[order, axis]), np.inf))


def records_of(x: np.ndarray, cases: np.ndarray, time: int | None) -> Records:
    """The records for points [M, D], each in one of some cases.

    Records run through time. Where most sensors are read only once, they are profiles along the
    axis that has the longest.
    """
    if time is not None and 2 * (by_time := _along(time, x, cases)).pairs >= len(x):
        return by_time
    return max((_along(axis, x, cases) for axis in range(x.shape[1])), key=lambda r: r.pairs)
