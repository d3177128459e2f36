"""Coordinates in which a solution is smooth, though the problem switches or peaks with its parameters.

A solution depends on `where(0.6 < a < 0.65, 5, 1)` only through that expression's value. So the value is made
a further coordinate. Along it the window is as wide as the whole prior, and the solution has no jump.
"""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from ..ops import pointwise
from ..symbolic import graph
from ..symbolic.graph import Expr, apply, ordered, symbols
from ..symbolic.variables import PARAMETER, parameter
from .prior_search import PriorSearch
from .priors import Priors

_LOGARITHM_FROM = 3.0  # the ratio of a feature's largest value to its least
_DRAWS = 1024


class Lifting:
    """The standard coordinates of the parameters, and then some features of them that run from about -1 to 1."""

    def __init__(self, count: int, features: Sequence[Expr] = ()) -> None:
        self.features, self._parameters = list(features), [parameter(i) for i in range(count)]
        if set(symbols(self.features)) - set(self._parameters):
            raise ValueError("a feature has an unknown symbol")
        self._program = pointwise.Program([self._parameters], self.features) if features else None

    def __call__(self, priors: Priors, params: Tensor) -> Tensor:
        """[B, P + features]"""
        standard = priors.standard(params)
        if self._program is None:
            return standard
        return torch.cat([standard, pointwise.run(self._program, params.T[..., None])[..., 0].T], 1)

    def dump(self) -> dict[str, Any]:
        """For JSON."""
        return graph.dump(self.features)

    @classmethod
    def restore(cls, count: int, stored: Any) -> "Lifting":
        return cls(count, graph.restore(stored) if stored else ())


def rough_parts(search: PriorSearch, roots: Sequence[Expr], linear: Collection[int]) -> list[Expr]:
    """The largest parts of some expressions that are rough, and hold only parameters that are not `linear`."""
    if not search.rough:
        return []
    divisors = {node.args[1] for node in search.rough if node.op == "div"}
    is_plain, is_rough = dict[Expr, bool](), dict[Expr, bool]()
    for node in ordered(roots):
        is_own = node.op != "symbol" or (node.value[0] == PARAMETER and node.value[1] not in linear)
        is_plain_op = is_own and node.op not in ("along", "delta", "series")
        is_plain[node] = is_plain_op and all(map(is_plain.get, node.args))
        is_rough[node] = node in search.rough or any(map(is_rough.get, node.args))
        is_rough[node] |= node.op == "div" and node.args[1] in divisors
    parts = [arg for node in is_plain if not is_plain[node] for arg in node.args] + list(roots)
    rough = [node for node in dict.fromkeys(parts) if is_plain[node] and is_rough[node]]
    within = set(ordered(rough))
    # Those that stand in no expression as they are: a function of space at its peak, or a divisor's reciprocal.
    alone = [
        n for n in search.rough if n not in within and not (n.op == "div" and n.args[1] in within)
    ]
    return rough + list(dict.fromkeys(alone))


def lifting_of(search: PriorSearch, parts: Sequence[Expr]) -> Lifting:
    """With each of these as a feature, scaled by the values that it takes."""
    priors, features = search.priors, []
    if not parts:
        return Lifting(len(priors))
    cases = torch.cat(
        [priors.sample(_DRAWS, torch.Generator().manual_seed(0)), search.cases_near(0)]
    )
    for part, values in zip(
        parts, Lifting(len(priors), parts)(priors, cases).T[len(priors) :], strict=True
    ):
        values = values[values.isfinite()]
        low, high = (values.min().item(), values.max().item()) if len(values) else (0.0, 0.0)
        if low * high > 0 and max(high / low, low / high) > _LOGARITHM_FROM:
            part = apply("log", apply("max", apply("abs", part), 1e-300))
            low, high = (end.item() for end in values.abs().log().aminmax())
        features.append((part - (low + high) / 2) / ((high - low) / 2 or 1.0))
    return Lifting(len(priors), features)


def far_apart(z: Tensor, count: int, taken: Tensor, least: float = 0.0) -> list[int]:
    """Up to `count` rows of z, each the farthest from those before it and from `taken`, while over `least`."""
    distances, picks = torch.cdist(z, taken).amin(1).nan_to_num(0, 0), list[int]()
    while len(picks) < min(count, len(z)) and distances.max() > least:
        picks.append(int(distances.argmax()))
        distances = distances.minimum((z - z[picks[-1]]).norm(dim=1).nan_to_num(0, 0))
    return picks
