"""Jets: a value and chosen derivatives, stacked as streams, and the rules that combine them."""

import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

R = TypeVar("R")
MAX_ORDER = 8
Axes = tuple[int, ...]  # (0, 0, 1) is the third derivative: twice along axis 0, once along axis 1
Derivative = Sequence[int] | Mapping[Axes, float]  # one derivative, or a weighted sum
Stream = tuple[tuple[Axes, float], ...]


def as_stream(derivative: Derivative) -> Stream:
    pairs = derivative.items() if isinstance(derivative, Mapping) else [(derivative, 1.0)]
    return tuple((tuple(sorted(axes)), float(weight)) for axes, weight in pairs)


def _splits(axes: Axes) -> Iterator[tuple[Axes, Axes]]:
    for picks in itertools.product((True, False), repeat=len(axes)):
        yield (
            tuple(itertools.compress(axes, picks)),
            tuple(a for a, pick in zip(axes, picks, strict=True) if not pick),
        )


def _partitions(axes: Axes) -> Iterator[list[Axes]]:
    if not axes:
        yield []
        return
    for joined, rest in _splits(axes[1:]):
        for blocks in _partitions(rest):
            yield [axes[:1] + joined, *blocks]


class Layout:
    """The streams of a jet. Stream 0 is the value; every lower derivative of a stream is present."""

    def __init__(self, streams: Sequence[Stream]) -> None:
        self.streams = tuple(streams)
        self.key = json.dumps(self.streams)
        self.order = max(len(axes) for stream in streams for axes, _ in stream)
        self.plain = {s[0][0]: i for i, s in enumerate(streams) if len(s) == 1 and s[0][1] == 1}

    def __len__(self) -> int:
        return len(self.streams)

    def _find(self, axes: Axes) -> int:
        if axes not in self.plain:
            raise ValueError(f"derivatives must also list {axes}, which a higher one depends on")
        return self.plain[axes]

    @cached_property
    def chain_terms(self) -> dict[tuple[int, Axes], float]:
        """Faa di Bruno: f(z)[out] = f'(z) z[out] + sum of weight * f^(k)(z) * k factors' product."""
        terms: dict[tuple[int, Axes], float] = defaultdict(float)
        for out, stream in enumerate(self.streams):
            for axes, weight in stream:
                for blocks in _partitions(axes):
                    if len(blocks) > 1:
                        terms[out, tuple(sorted(map(self._find, blocks)))] += weight
        return dict(terms)

    @cached_property
    def product_terms(self) -> dict[tuple[int, int, int], float]:
        """Leibniz: (a b)[out] = sum of weight * a[i] * b[j]."""
        terms: dict[tuple[int, int, int], float] = defaultdict(float, {(0, 0, 0): 1.0})
        for out, stream in enumerate(self.streams[1:], 1):
            terms[out, 0, out] = terms[out, out, 0] = 1.0
            for axes, weight in stream:
                for left, right in _splits(axes):
                    if left and right:
                        terms[out, self._find(left), self._find(right)] += weight
        return dict(terms)

    @cached_property
    def chain_table(self) -> tuple[np.ndarray, np.ndarray]:
        rows = [[out, len(f), *f, *[0] * (MAX_ORDER - len(f))] for out, f in self.chain_terms]
        table = np.array(rows, np.int32).reshape(-1, 2 + MAX_ORDER)
        return table, np.array(list(self.chain_terms.values()), float)

    @cached_property
    def product_table(self) -> tuple[np.ndarray, np.ndarray]:
        rows = [[*term, 0] for term in self.product_terms]
        return np.array(rows, np.int32), np.array(list(self.product_terms.values()))


def remembered(build: Callable[[Any], R]) -> Callable[[Any], R]:
    """Caches on a sequence, or on its text if it holds lists or dicts."""
    results: dict[object, R] = {}

    def lookup(derivatives: Any) -> R:
        given = tuple(derivatives)
        key: object = given
        try:
            known = results.get(key)
        except TypeError:
            known = results.get(key := repr(key))
        if known is None:
            known = results[key] = build(given)
        return known

    return lookup


@cache
def parse(key: str) -> Layout:
    return Layout([tuple((tuple(axes), w) for axes, w in stream) for stream in json.loads(key)])


def listed(derivatives: Iterable[Derivative]) -> Layout:
    """The value, then exactly these derivatives."""
    streams = [as_stream(d) for d in derivatives]
    for stream in streams:
        if not stream or not all(0 < len(axes) <= MAX_ORDER for axes, _ in stream):
            raise ValueError(f"a derivative names 1 to {MAX_ORDER} axes, such as (0,) or (0, 1)")
    return parse(json.dumps([as_stream(()), *streams]))


def closure(derivatives: Iterable[Derivative]) -> Layout:
    """The value, these derivatives, and the lower ones that they depend on."""
    derivatives = list(derivatives)
    if not all(isinstance(d, Sized) for d in derivatives):
        raise ValueError(f"each derivative is a tuple of axes, such as (0,), not {derivatives}")
    wanted = set(listed(d for d in derivatives if len(d)).streams)
    for axes in [axes for stream in wanted for axes, _ in stream]:
        wanted |= {as_stream(left) for left, right in _splits(axes) if right}
    return parse(json.dumps(sorted(wanted, key=lambda s: (len(s[0][0]), s))))


VALUE = closure([])
