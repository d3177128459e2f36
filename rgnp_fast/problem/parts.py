"""Checks that the conditions with `if` share out their boundary, with no overlap and no gap."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..geometry.boundary import Boundary, Part
from .conditions import Condition, Kind
from .probe import Probe
from .terms import field_terms
from .tokens import point_at

_POINTS = 4096  # on each boundary, so that a gap of a thousandth of it is seen


class _Cover(NamedTuple):
    """How the conditions on one face or edge cover it."""

    conditions: list[Condition]
    holds: np.ndarray  # [conditions, points]
    x: np.ndarray  # [points, D], in the user's units
    names: list[str]

    def place(self, among: np.ndarray) -> str:
        point = self.x[np.flatnonzero(among)[0]]
        return ", ".join(f"{c}={value:.4g}" for c, value in zip(self.names, point, strict=True))


def _covers(conditions: Sequence[Condition], make_probe: Callable[[], Probe]) -> Iterator[_Cover]:
    on: dict[Boundary, list[Condition]] = defaultdict(list)
    for c in conditions:
        if len(c.places) == 1 and c.kind != Kind.INTEGRAL:
            on[c.place.whole].append(c)
    for whole, here in on.items():
        if not any(isinstance(c.place, Part) for c in here):
            continue
        probe = make_probe()
        domain, params = probe.domain, probe.params
        shape = len(params), _POINTS // len(params), domain.dims
        x = torch.rand(shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
        x, inside = whole.project(domain, x, params)
        holds = [
            domain.evaluate([c.place.region.indicator], x, params)[0][inside] > 0
            if isinstance(c.place, Part)
            else inside[inside]
            for c in here
        ]
        yield _Cover(
            here, torch.stack(holds).numpy(), domain.from_unit(x[inside]).numpy(), domain.names
        )


def _fields(c: Condition) -> set[int]:
    return {term.field for term in field_terms(c.residual)}


def check_parts(conditions: Sequence[Condition], make_probe: Callable[[], Probe]) -> None:
    """Where the count of conditions is higher than on each part alone, two tests overlap."""
    for cover in _covers(conditions, make_probe):
        for c, holds in zip(cover.conditions, cover.holds, strict=True):
            if not holds.any():
                raise point_at(c.where, c.text, "this test holds nowhere on that boundary")
        rows = list(zip(cover.conditions, cover.holds, strict=True))
        counts = cover.holds.sum(0)
        for i, (c, holds) in enumerate(rows):
            for other, also in rows[:i]:
                both = holds & also
                if not both.any() or (holds == also).all() or not _fields(c) & _fields(other):
                    continue
                same_kind = c.kind in (Kind.FACE, Kind.CUT) and other.kind in (Kind.FACE, Kind.CUT)
                twice = same_kind and c.order == other.order
                if twice or counts[both].min() > counts[holds ^ also].max():
                    raise point_at(
                        c.where,
                        c.text,
                        f"this overlaps '{other.text}', as at ({cover.place(both)}). Make the tests "
                        "exclude each other, for example with 'not'",
                    )


def gaps_between_parts(
    conditions: Sequence[Condition], make_probe: Callable[[], Probe]
) -> list[str]:
    """A warning for each boundary that its conditions leave partly bare."""
    messages = []
    for cover in _covers(conditions, make_probe):
        counts = cover.holds.sum(0)
        if (gap := counts < counts.max()).any():
            text = next(c.text for c in cover.conditions if isinstance(c.place, Part))
            messages.append(
                f"the tests after 'if', as in '{text}', leave a gap with no condition, as at "
                f"({cover.place(gap)}). The solution may not be unique"
            )
    return messages
