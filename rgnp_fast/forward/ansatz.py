"""What is derived from a problem before any model is made of it, and is stored with that model.

`network.ansatz` derives it. A basis and an audit use its singular points and stretched coordinates too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..symbolic import graph
from ..symbolic.graph import Expr

# Within this distance of a singular point, in unit coordinates, features level off and errors are not counted.
CORE = 0.02
# From this many e-folds, training allows for the growth of an early error.
FAST = 2.0
_SINCE_FORMAT_3 = ("placement", "stretched", "unstretched", "singular")


@dataclass
class Ansatz:
    """u = b + d * N(features). Fields that need different features have different networks."""

    b: list[Expr]
    d: list[Expr]
    features: list[list[Expr]]  # per network
    members: list[list[int]]  # the fields of each network
    weights: list[Expr]  # what multiplies each equation's residual, then each soft condition's
    soft: list[int]  # the conditions that are residuals
    # From a uniform point and further uniform numbers, a point where the residual matters.
    placement: list[Expr] = field(default_factory=list)
    stretched: list[Expr] = field(default_factory=list)  # the stretched coordinates, if any are
    unstretched: list[Expr] = field(default_factory=list)  # the way back from them
    singular: list[Expr] = field(default_factory=list)  # the distance from each singular point
    # These are not stored:
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was found and chosen, for `rgnp check`
    is_rough: bool = False  # it has interfaces, singular points or layers, which need more steps
    has_small_cut: bool = False
    growth: float = 0.0  # of an early error, in e-folds; see `growth.error_growth`

    def dump(self) -> dict[str, Any]:
        lists = [self.b, self.d, self.weights, *self.features]
        named = {name: getattr(self, name) for name in _SINCE_FORMAT_3}
        return {
            "graph": graph.dump([e for expressions in lists for e in expressions]),
            "counts": [len(expressions) for expressions in lists],
            "members": self.members,
            "soft": self.soft,
            **{name: graph.dump(roots) for name, roots in named.items() if roots},
        }

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> "Ansatz":
        flat = iter(graph.restore(stored["graph"]))
        b, d, weights, *inputs = ([next(flat) for _ in range(n)] for n in stored["counts"])
        named: dict[str, Any] = {
            n: graph.restore(stored[n]) for n in _SINCE_FORMAT_3 if n in stored
        }
        return cls(b, d, inputs, stored["members"], weights, stored["soft"], **named)
