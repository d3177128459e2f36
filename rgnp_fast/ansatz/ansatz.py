"""Everything that is derived from a problem before training. A model stores it with its weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..symbolic import graph
from ..symbolic.graph import Expr


@dataclass
class Ansatz:
    """u = b + d * N(features). Fields that need different features have different networks."""

    b: list[Expr]
    d: list[Expr]
    features: list[list[Expr]]  # per network
    members: list[list[int]]  # the fields of each network
    weights: list[Expr]  # what multiplies each equation's residual, then each soft condition's
    soft: list[int]  # the conditions that are residuals
    warnings: list[str] = field(default_factory=list)

    def dump(self) -> dict[str, Any]:
        lists = [self.b, self.d, self.weights, *self.features]
        return {
            "graph": graph.dump([e for expressions in lists for e in expressions]),
            "counts": [len(expressions) for expressions in lists],
            "members": self.members,
            "soft": self.soft,
        }

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> "Ansatz":
        flat = iter(graph.restore(stored["graph"]))
        b, d, weights, *inputs = ([next(flat) for _ in range(n)] for n in stored["counts"])
        return cls(b, d, inputs, stored["members"], weights, stored["soft"])
