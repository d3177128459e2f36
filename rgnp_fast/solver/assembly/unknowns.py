"""The numbering of the discrete unknowns, and blocks of points that read and test them."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...problem.terms import FieldTerm, field_terms
from ...symbolic.graph import ZERO, Expr, symbols
from ...symbolic.jets import Axes
from ..form.weak_form import WeakForm
from ..mesh.factored import Shapes
from ..mesh.mesh import Mesh, Sites
from .assembly import Block, Input, Term

# Data on the boundary are read this far inside, in unit coordinates, where they have a value.
_INSIDE = 1e-10


class Unknowns:
    """Each field's values at its nodes, and then single numbers such as integrals."""

    def __init__(self, form: WeakForm, mesh: Mesh, degree: int) -> None:
        self.form, self.mesh, self.degree = form, mesh, degree
        self.degrees = [degree - (f in form.multipliers) for f in range(len(form.balances))]
        self.starts = np.cumsum([0, *(mesh.numbering(d).max() + 1 for d in self.degrees)])
        self.numbers: dict[Expr, int] = {}
        self.order = 2 * degree + 2 * (mesh.shape.dims < 3)  # of the quadrature
        if mesh.shape.is_simplex and mesh.shape.dims == 3 and degree > 3:
            self.order -= 1  # it more than halves the points, and keeps the order of convergence

    @property
    def size(self) -> int:
        return int(self.starts[-1]) + len(self.numbers)

    def add_number(self, symbol: Expr) -> int:
        return self.numbers.setdefault(symbol, self.size)

    def of_field(self, field: int) -> slice:
        return slice(self.starts[field], self.starts[field + 1])

    def dofs(self, field: int, sites: Sites) -> np.ndarray:
        """The numbers of a field's unknowns in the sites' cells, [C, nodes]."""
        return self.starts[field] + self.mesh.numbering(self.degrees[field])[sites.cells]

    def basis(self, field: int, sites: Sites, axes: Axes = ()) -> np.ndarray:
        """A derivative of a field's basis functions at some sites.

        `axes` are the problem's; time among them is ignored.
        """
        return sites.values(self.degrees[field], self._in_space(axes))

    def shapes(self, field: int, sites: Sites, axes: Axes = ()) -> Shapes:
        """The same, in the form that is quickest to multiply by."""
        return sites.shapes(self.degrees[field], self._in_space(axes))

    def _in_space(self, axes: Axes) -> Axes:
        return tuple(self.form.space.index(a) for a in axes if a in self.form.space)

    def block(
        self, sites: Sites, terms: Sequence[Term], elsewhere: Mapping[object, Sites] | None = None
    ) -> Block:
        """Some terms at some sites, with what they read.

        `elsewhere` has the sites of field terms that are at other places.
        """
        terms = [term for term in terms if term.expression is not ZERO]
        roots, inputs = [term.expression for term in terms], {}
        dofs: dict[tuple[int, object], np.ndarray] = {}
        for term in field_terms(*roots):
            at = (elsewhere or {}).get(term.place, sites)
            shared = dofs.setdefault((term.field, term.place), self.dofs(term.field, at))
            values = self.shapes(term.field, at, term.axes)
            inputs[term.symbol] = Input(shared, values, self.form.time in term.axes)
        for symbol in set(symbols(roots)) & set(self.numbers):
            column = np.full((len(sites.cells), 1), self.numbers[symbol])
            inputs[symbol] = Input(column, np.ones((1, 1, 1)))
        x = sites.x if sites.normal is None else sites.x - _INSIDE * sites.normal
        regions = {test: holds[sites.cells, None] for test, holds in self.mesh.regions.items()}
        return Block(x, sites.weights, inputs, terms, regions)

    def tested(self, sites: Sites, expressions: Mapping[FieldTerm, Expr]) -> list[Term]:
        """Each expression against the basis functions of a field, or against their slopes."""
        rows = {field: self.dofs(field, sites) for field, _, _ in expressions}
        return [
            Term(expression, rows[field], self.shapes(field, sites, axes))
            for (field, axes, _), expression in expressions.items()
        ]


def summed(expression: Expr, sites: Sites, rows: np.ndarray | int) -> Term:
    """A term that is summed over each cell's points, into one row [C] for each cell."""
    column = np.broadcast_to(rows, len(sites.cells))[:, None]
    return Term(expression, column, np.ones((1, sites.weights.shape[1], 1)))
