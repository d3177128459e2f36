"""`extend_add` in NumPy."""

import itertools
from typing import NamedTuple

import numpy as np


class Front(NamedTuple):
    """A square matrix as four arrays: by the unknowns that are eliminated now, and by the later ones."""

    pivot: np.ndarray  # [own, own]
    beside: np.ndarray | None  # [own, later]; None if only the lower triangle is held
    below: np.ndarray  # [later, own]
    rest: np.ndarray  # [later, later]


def apply(front: Front, values: np.ndarray, which: np.ndarray, places: np.ndarray) -> None:
    pivots = len(front.pivot)
    for number, place in zip(which, places, strict=True):
        halves = np.flatnonzero((place >= 0) & (place < pivots)), np.flatnonzero(place >= pivots)
        at = place - pivots * (place >= pivots)
        for block, (rows, columns) in zip(front, itertools.product(halves, halves), strict=True):
            if block is None:
                continue
            is_held = (front.beside is not None) | (place[rows, None] >= place[columns])
            flat = (at[rows, None] * block.shape[1] + at[columns])[is_held]
            np.add.at(block.reshape(-1), flat, values[number][np.ix_(rows, columns)][is_held])
