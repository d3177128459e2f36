"""Cuts the prior into boxes, until the solution is smooth in each or the box is too thin to matter.

One interpolant cannot follow a solution that leaps with its parameters, as where a reaction ignites. Cases
are put on a box's faces too, so that a leap across it cannot pass unseen, and they serve both neighbours.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...problem.lifting import far_apart
from ...problem.priors import NORMAL_SPAN
from ..predicting.coefficients import Interpolated
from ..predicting.piecewise import Piecewise
from .interpolation import Interpolator, Samples, most_informative


@dataclass(frozen=True)
class Halving:
    """When a box gets more cases, and when it is cut. Lengths are in standard coordinates."""

    far_off: float = 30.0  # times the goal: such a box is cut as soon as it has its first cases
    most_cases: float = 3.0  # times those, beyond which any box that misses the goal is cut
    most_at_once: int = 48  # boxes to cut; more show a leap that is too long to be followed
    thinnest: float = 2e-6
    least_share: float = 3e-8  # of the prior, in a box that is worth cutting
    small_share: float = 1e-3  # below this, a box may miss the goal by `small_slack` times
    small_slack: float = 5.0
    slopes_from: float = 0.02  # in a thinner box, a finite difference may cross the leap
    leap: float = 0.01  # a relative error from which a box that is left counts as unresolved
    lattice: tuple[int, ...] = 17, 5, 5, 3  # candidates along each axis, by the number of axes


HALVING = Halving()
_ON_FACE = 1e-10


class Box(NamedTuple):
    """A part of the prior, in the standard coordinates along which it is cut."""

    low: Tensor  # [K]
    high: Tensor

    def holds(self, z: Tensor) -> Tensor:
        return ((z >= self.low - _ON_FACE) & (z <= self.high + _ON_FACE)).all(1)

    def halves(self, axis: int) -> list["Box"]:
        middle = ((self.low + self.high) / 2)[axis]
        at = (torch.tensor(axis),)
        return [
            Box(self.low, self.high.index_put(at, middle)),
            Box(self.low.index_put(at, middle), self.high),
        ]


@dataclass
class _Leaf:
    """A box, with what is known of the error in it."""

    box: Box
    over: Interpolator
    candidates: Tensor  # [C, P]: parameters all over it
    share: float  # of the prior
    cases: int = 0
    error: float = math.inf
    piece: Interpolated | None = None


class Tree:
    """The boxes of one basis.

    Args:
        over: the interpolator of the whole prior.
        like: [N, P], cases that give the parameters along which the prior is not cut.
    """

    def __init__(
        self, over: Interpolator, like: Tensor, goal: float, boxes: Tensor | None = None
    ) -> None:
        self._over, self._like, self.goal, priors = over, like, goal, over.priors
        self.columns = [i for i in over.over if i < len(priors)]
        self._whole = Box(*(end[self.columns] for end in priors.searched))
        self._fewest = max(5, 2 ** len(self.columns) + 2 * len(over.over) + 1)
        every = [self._whole] if boxes is None else [Box(*ends) for ends in boxes]
        self._leaves = list(map(self._leaf, every))

    @property
    def boxes(self) -> Tensor:
        """[leaves, 2, K]"""
        return torch.stack([torch.stack(list(leaf.box)) for leaf in self._leaves])

    def _share(self, box: Box) -> float:
        is_bounded = self._over.priors.bounded[self.columns]
        low, high = (torch.special.ndtr(NORMAL_SPAN * end) for end in box)
        return torch.where(is_bounded, (box.high - box.low) / 2, high - low).prod().item()

    def _leaf(self, box: Box) -> _Leaf:
        priors, dims = self._over.priors, len(self.columns)
        line = torch.linspace(0, 1, HALVING.lattice[dims - 1], dtype=torch.float64).tolist()
        unit = torch.tensor(list(itertools.product(line, repeat=dims)), dtype=torch.float64)
        if len(self._over.over) > dims:  # the features must vary too
            unit = unit.repeat(math.ceil(len(self._like) / len(unit)), 1)
        z = priors.standard(self._like[torch.arange(len(unit)) * 7 % len(self._like)])
        z[:, self.columns] = torch.lerp(box.low, box.high, unit)
        sides = torch.full((len(self._over.over),), 2.0, dtype=torch.float64)
        sides[:dims] = box.high - box.low
        return _Leaf(box, self._over.within(sides), priors.physical(z), self._share(box))

    def _fit(self, leaf: _Leaf, samples: Samples) -> None:
        rows = self._open(leaf.box).holds(
            self._over.priors.standard(samples.params)[:, self.columns]
        )
        leaf.cases, inside = int(rows.sum()), samples.select(rows)
        if not leaf.cases:
            return
        if (leaf.box.high - leaf.box.low).min() < HALVING.slopes_from:
            inside.known[:, 1:] = False
        leaf.piece = leaf.over.coefficients(inside)
        if leaf.cases >= self._fewest:
            candidates = leaf.over.coordinates(leaf.candidates)
            leaf.error = leaf.piece.kriging.expected_error(candidates).max().item()

    def _open(self, box: Box) -> Box:
        """With no end where it reaches that of the prior."""
        return Box(
            torch.where(box.low <= self._whole.low, -torch.inf, box.low),
            torch.where(box.high >= self._whole.high, torch.inf, box.high),
        )

    def _misses(self, leaf: _Leaf) -> bool:
        return leaf.error > self.goal * (
            HALVING.small_slack if leaf.share < HALVING.small_share else 1
        )

    def _axis_to_cut(self, leaf: _Leaf) -> int | None:
        """That along which the solution changes most quickly for the box's size; None if it is not worth cutting."""
        sides = leaf.box.high - leaf.box.low
        speeds = sides / leaf.over.fit.kernel.lengths[: len(sides)] * (sides > HALVING.thinnest)
        return (
            int(speeds.argmax()) if speeds.max() > 0 and leaf.share > HALVING.least_share else None
        )

    def _is_ripe(self, leaf: _Leaf) -> bool:
        """Whether more cases are not the way to mend it."""
        is_far_off = leaf.error > HALVING.far_off * self.goal
        return leaf.cases >= self._fewest * (1 if is_far_off else HALVING.most_cases)

    def _wanted(self, leaf: _Leaf) -> Tensor:
        if leaf.piece is None:
            return leaf.candidates[[0, len(leaf.candidates) // 2, -1]]
        count = max(self._fewest - leaf.cases, 0) or 1 + self._fewest // 4
        z, kriging = leaf.over.coordinates(leaf.candidates), leaf.piece.kriging
        if leaf.cases >= self._fewest:
            return leaf.candidates[most_informative(kriging, z, count)]
        return leaf.candidates[
            far_apart(z / leaf.over.sides, count, kriging.cases / leaf.over.sides)
        ]

    def next_cases(self, samples: Samples, is_spent: bool) -> Tensor:
        """Those to solve now, [K, P]; none once it is done. Once its work is spent, it cuts no further."""
        for leaf in self._leaves:
            if self._misses(leaf):
                self._fit(leaf, samples)
        ripe = [leaf for leaf in self._leaves if self._misses(leaf) and self._is_ripe(leaf)]
        is_spent = is_spent or len(ripe) > HALVING.most_at_once
        for leaf in ripe if not is_spent else ():
            if (axis := self._axis_to_cut(leaf)) is not None:
                halves = [self._leaf(box) for box in leaf.box.halves(axis)]
                self._leaves = [other for other in self._leaves if other is not leaf] + halves
                for half in halves:
                    self._fit(half, samples)
        short = [
            leaf
            for leaf in self._leaves
            if self._misses(leaf)
            and (leaf.cases < self._fewest or not (is_spent or self._is_ripe(leaf)))
        ]
        if (
            not short
            and not is_spent
            and any(
                self._misses(leaf) and self._axis_to_cut(leaf) is not None for leaf in self._leaves
            )
        ):
            return self.next_cases(samples, is_spent)
        return torch.cat([self._like[:0], *map(self._wanted, short)]).unique(dim=0)

    @property
    def error(self) -> float:
        """Over the prior, as estimated."""
        return math.sqrt(sum(leaf.share * min(leaf.error, 1.0) ** 2 for leaf in self._leaves))

    def inner_cases(self, count: int, generator: torch.Generator) -> Tensor:
        """Random ones, from the boxes that hold most of the prior among those that are resolved."""
        good = sorted(
            (leaf for leaf in self._leaves if leaf.error < HALVING.leap),
            key=lambda leaf: -leaf.share,
        )
        cases, priors = [self._like[:0]], self._over.priors
        for leaf in itertools.islice(itertools.cycle(good), count):
            z = priors.standard(
                leaf.candidates[torch.randint(len(leaf.candidates), (1,), generator=generator)]
            )
            u = torch.rand(1, len(self.columns), generator=generator, dtype=torch.float64)
            z[:, self.columns] = torch.lerp(leaf.box.low, leaf.box.high, u)
            cases.append(priors.physical(z))
        return torch.cat(cases)

    def coefficients(self, samples: Samples) -> Piecewise:
        pieces, leaps = [], []
        for leaf in self._leaves:
            self._fit(leaf, samples)
            assert leaf.piece is not None
            pieces.append(leaf.piece)
            rows = self._open(leaf.box).holds(
                self._over.priors.standard(samples.params)[:, self.columns]
            )
            values = samples.cores[rows, 0]
            spread = torch.cdist(values, values).max() / values.norm(dim=1).min().clamp(min=1e-100)
            leaps.append(spread.item() if leaf.error > HALVING.leap else 0.0)
        low, high = (
            torch.stack(ends)
            for ends in zip(*(self._open(leaf.box) for leaf in self._leaves), strict=True)
        )
        shares = low.new_tensor([leaf.share for leaf in self._leaves])
        extents = {"columns": torch.tensor(self.columns), "low": low, "high": high}
        return Piecewise(pieces, **extents, unresolved=low.new_tensor(leaps), shares=shares)
