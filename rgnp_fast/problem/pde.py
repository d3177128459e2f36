"""A problem as the rest of the package sees it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..geometry.boundary import Face
from ..geometry.domain import Domain
from ..symbolic.graph import Expr
from .conditions import Condition, Kind
from .priors import Prior


@dataclass(frozen=True, eq=False)
class PDE:
    name: str
    keys: dict[str, Any]  # as the user gave them, in a form that JSON can hold
    domain: Domain
    fields: tuple[str, ...]
    unknown: dict[str, Prior]
    known: dict[str, Prior]
    equations: list[Expr]  # each is zero at a solution
    conditions: list[Condition]
    built_in: bool = False

    @property
    def parameters(self) -> dict[str, Prior]:
        """In the order of an array of them: the unknown ones, then the known."""
        return self.unknown | self.known

    @property
    def priors(self) -> list[Prior]:
        return list(self.parameters.values())

    @cached_property
    def time(self) -> int | None:
        """The axis named t or time, or else the last whose conditions are all at its low end."""
        for axis, name in enumerate(self.domain.names):
            if name in ("t", "time"):
                return axis
        for axis in reversed(range(self.domain.dims)):
            if self.has_condition_on(Face(axis, 0)) and not self.has_condition_on(Face(axis, 1)):
                return axis
        return None

    def has_condition_on(self, face: Face) -> bool:
        return any(face in c.places for c in self.conditions if c.kind != Kind.GAUGE)
