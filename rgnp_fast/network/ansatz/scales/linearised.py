"""A residual, linearised about given fields, at a probe's cases and points."""

from collections.abc import Sequence

import numpy as np

from ....geometry.boundary import Boundary
from ....problem.probe import Probe
from ....problem.terms import FieldTerm, field_terms
from ....symbolic.calculus import along, partial
from ....symbolic.graph import Expr


def slope_of(residual: Expr, term: FieldTerm) -> Expr:
    """The factor of one of a field's derivatives, once the residual is linearised."""
    return partial([residual], term.symbol)[0]


class Linearised:
    """Values are [cases, points].

    Args:
        fields: an expression for each, about which it is linearised.
        place: where the residual holds, if not inside the domain.

    Attributes:
        state: the value there of each of its field terms.
    """

    def __init__(
        self, residual: Expr, fields: Sequence[Expr], probe: Probe, place: Boundary | None = None
    ) -> None:
        self.residual, self.probe, self.place = residual, probe, place
        self.terms = field_terms(residual)
        self.state = {t.symbol: self._term_of([fields[t.field]], t)[0] for t in self.terms}

    def _term_of(self, functions: Sequence[Expr], term: FieldTerm) -> np.ndarray:
        return self.probe(along(functions, *term.axes), term.place or self.place)

    @property
    def value(self) -> np.ndarray:
        return self.probe([self.residual], self.place, self.state)[0]

    def slope(self, term: FieldTerm) -> np.ndarray:
        """The factor of one term."""
        return self.probe([slope_of(self.residual, term)], self.place, self.state)[0]

    def applied(self, field: int, changes: Sequence[Expr]) -> np.ndarray:
        """[changes, cases, points]: how far each of these changes of a field moves the residual."""
        moved = np.zeros((len(changes), *self.probe.x.shape[:2]))
        for term in (term for term in self.terms if term.field == field):
            moved += self.slope(term) * self._term_of(changes, term)
        return moved
