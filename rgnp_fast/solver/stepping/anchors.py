"""Keeps the factors of one large steady case, on which other cases of the same mesh are then iterated."""

import math
from typing import NamedTuple

import numpy as np

from ..assembly.unknowns import Unknowns
from ..linear.factors import Factors
from ..linear.memory import room_beside
from .newton import Newton

# Factors whose coefficients are stiffer than a case's by more than this could hide its error.
_MOST_CONTRAST = 100.0
# A case is expected to take this many iterations on another's factors, beyond those on its own.
_FURTHER_ITERATIONS = 4


class _Anchor(NamedTuple):
    factors: Factors
    u: np.ndarray
    coefficients: list[np.ndarray]


def _contrast(before: list[np.ndarray], now: list[np.ndarray]) -> float:
    """The most by which any coefficient has fallen."""
    if [each.shape for each in before] != [each.shape for each in now]:
        return math.inf
    ratios = (a / (b + 1e-12 * a.max(initial=0) + 1e-300) for a, b in zip(before, now, strict=True))
    return float(np.max([1.0, *(ratio.max(initial=0) for ratio in ratios)]))


class Anchors:
    """One for each degree, on the last mesh that was used, wherever a morph moves it."""

    def __init__(self) -> None:
        self._mesh: object = None
        self._by_degree: dict[int, _Anchor] = {}

    @property
    def work(self) -> float:
        """What their factors took."""
        return sum(anchor.factors.work for anchor in self._by_degree.values())

    def _on(self, unknowns: Unknowns) -> dict[int, _Anchor]:
        if (identity := unknowns.mesh.kept("identity", object)) is not self._mesh:
            self._mesh, self._by_degree = identity, {}
        return self._by_degree

    def solve(self, newton: Newton, start: np.ndarray | None, cases: int) -> np.ndarray | None:
        """The solution, unless there is no anchor or new factors would be cheaper for so many cases beside it."""
        system = newton.system
        anchor = self._on(system.unknowns).get(system.unknowns.degree)
        if anchor is None or not system.is_in_cells or len(anchor.u) != system.unknowns.size:
            return None
        if newton.affordable_steps(anchor.factors, cases) < _FURTHER_ITERATIONS:
            return None
        contrast = _contrast(anchor.coefficients, system.assembly.coefficients())
        if not contrast < _MOST_CONTRAST:
            return None
        return newton.on_factors(anchor.factors, anchor.u if start is None else start, contrast)

    def make_room(self, unknowns: Unknowns) -> None:
        """For new factors in these unknowns."""
        kept = self._on(unknowns)
        kept.pop(unknowns.degree, None)
        while kept and sum(each.factors.nbytes for each in kept.values()) > room_beside(unknowns):
            del kept[max(kept)]

    def keep(self, newton: Newton, u: np.ndarray) -> None:
        system = newton.system
        if system.is_in_cells and newton.factors is not None and newton.factors.work:
            anchor = _Anchor(newton.factors, u, system.assembly.coefficients())
            self._on(system.unknowns)[system.unknowns.degree] = anchor
