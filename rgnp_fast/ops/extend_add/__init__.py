"""Adds small square matrices into a front of a sparse factorisation. Private to the package."""

import numpy as np

from ..backends import ON_CPU
from . import native, reference
from .reference import Front


def extend_add(
    front: Front, values: np.ndarray, which: np.ndarray, places: np.ndarray, backend: str = ON_CPU
) -> None:
    """front[places[b, i], places[b, j]] += values[which[b], i, j], in place.

    Args:
        values: [C, n, n], real or complex, in the front's type.
        which, places: [B] and [B, n]. A negative place is left out.
    """
    (native if backend == "native" else reference).apply(front, values, which, places)
