"""A problem as the rest of the package sees it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..geometry.boundary import Face
from ..geometry.domain import Domain
from ..symbolic.curve import Curve
from ..symbolic.graph import Expr, ordered
from ..symbolic.variables import axes_of
from .conditions import Condition
from .contacts import Contact
from .functions import Function
from .interfaces import Interface
from .priors import Prior, trial_cases
from .probe import Probe
from .quantities import Quantity
from .roughness import Surroundings
from .spikes import WIDTH, Spike, deltas
from .terms import field_terms, integral_terms, with_integrands
from .time import Time


@dataclass(frozen=True, eq=False)
class PDE:
    """A parsed problem. Its expressions are in unit coordinates."""

    name: str
    keys: dict[str, Any]  # as the user gave them, in a form that JSON can hold
    domain: Domain
    fields: tuple[str, ...]
    unknown: dict[str, Prior]
    known: dict[str, Prior]
    equations: list[Expr]  # each is zero at a solution, away from the interfaces
    written: list[Expr]  # the same, with their deltas, and their derivatives not carried out
    # The user's, then those that the equations imply. A model folder refers to them by position.
    conditions: list[Condition]
    interfaces: list[Interface]
    point_sources: list[list[Spike]]  # each is a product of deltas
    outputs: dict[str, Expr]
    tables: dict[str, Curve]
    functions: dict[str, Function]  # each is among the outputs, and its terms among the parameters
    time_choice: Time
    built_in: bool = False
    # The columns of each output that is a vector or a matrix, and the fields that a definition gathers.
    vectors: Mapping[str, Sequence[str]] = field(default_factory=dict)
    equation_texts: Sequence[str] = ()  # one for each of `equations`
    contacts: Sequence[Contact] = ()
    # The outputs that were found to have no finite value, each with words for that. They are not in `outputs`.
    infinite: Mapping[str, str] = field(default_factory=dict)

    def without_infinite(self, reasons: Mapping[str, str]) -> "PDE":
        """The same problem without these outputs, or any vector that one is an entry of."""
        gone = {
            n: why
            for name, why in reasons.items()
            for n in self.vectors.get(self.whole_of(name), [name])
        }
        outputs = {name: output for name, output in self.outputs.items() if name not in gone}
        vectors = {
            name: entries for name, entries in self.vectors.items() if entries[0] not in gone
        }
        return replace(self, outputs=outputs, vectors=vectors, infinite={**self.infinite, **gone})

    @property
    def parameters(self) -> dict[str, Prior]:
        """Each parameter's prior, in the order of an array of them: the unknown ones, then the known."""
        return self.unknown | self.known

    @property
    def priors(self) -> list[Prior]:
        return list(self.parameters.values())

    def declared(self, names: Iterable[str]) -> list[str]:
        """These parameters as the user wrote them: a function once, in place of its terms."""
        return list(dict.fromkeys(name.partition("[")[0] for name in names))

    def groups_in(self, names: Sequence[str | None]) -> list[list[int]]:
        """The positions among these columns of each vector's entries, which are judged as a whole."""
        groups = (
            [i for i, name in enumerate(names) if name in entries]
            for entries in self.vectors.values()
        )
        return [group for group in groups if len(group) > 1]

    def whole_of(self, column: str) -> str:
        """The name of the vector that a column is an entry of, or else its own."""
        return next((name for name, entries in self.vectors.items() if column in entries), column)

    def describe(self, values: Mapping[str, float]) -> str:
        """Coordinates and parameters, in words. A function's terms are too many to list."""
        return ", ".join(
            f"{name} = {value:.6g}" for name, value in values.items() if "[" not in name
        )

    @property
    def widened_deltas(self) -> str | None:
        """Words for what replaces the deltas that no interface condition can express, if there are any."""
        moving = any(
            self.time in (axes := axes_of(delta)) and len(axes) > 1
            for delta in deltas(*self.written)
        )
        if self.point_sources or moving or any(c.spikes for c in self.conditions):
            return f"each delta as a Gaussian {WIDTH:.1%} of the box wide"
        return None

    def probe(self, points: int = 128) -> Probe:
        return Probe(self.name, self.domain, self.priors, points)

    @cached_property
    def _surroundings(self) -> Surroundings:
        stated = [*self.equations, *with_integrands(*(c.residual for c in self.conditions))]
        levels = [interface.level for interface in self.interfaces]
        return Surroundings(self.domain, levels, stated, trial_cases(self.priors))

    def quantity(self, expression: Expr) -> Quantity:
        return Quantity(expression, self._surroundings)

    def conditions_on(self, face: Face) -> list[Condition]:
        """The conditions on a face, or on a part of it."""
        return [c for c in self.conditions if any(place.whole == face for place in c.places)]

    def order(self, field: int, axis: int) -> int:
        """The order of a field's highest derivative along an axis, in the equations."""
        return max(t.axes.count(axis) for t in field_terms(*self.equations) if t.field == field)

    @property
    def time(self) -> int | None:
        """The axis of time, if there is one."""
        return self.time_choice.axis

    @property
    def under_derivatives(self) -> list[Expr]:
        """What the equations differentiate, as they were written."""
        return [node for node in ordered(self.written) if node.op == "along"]

    @cached_property
    def is_initial_value(self) -> bool:
        """Whether there is a time, and no condition looks past its start."""
        return self.time is not None and not any(
            any(self.time in term.integral.axes for term in integral_terms(c.residual))
            or any(dict(place.pins).get(self.time, 0) for place in c.places)
            for c in self.conditions
        )

    @cached_property
    def orders(self) -> list[int]:
        """The order of each equation's highest derivative."""
        return [max(len(term.axes) for term in field_terms(e)) for e in self.equations]

    @property
    def constraints(self) -> list[int]:
        """The equations that have derivatives, but of a lower order than others, as continuity has."""
        return [e for e, order in enumerate(self.orders) if 0 < order < max(self.orders)]
