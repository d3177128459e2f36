"""Conditions that take the place of rows of the weak form."""

from typing import Any

import numpy as np
from scipy import sparse

from ...geometry.boundary import Face, facet_normal
from ...problem.terms import FieldTerm, field_terms
from ...symbolic.graph import ZERO, Expr, substitute
from ..form.case import Case
from ..form.slopes import slopes_of
from ..mesh.mesh import Facets, Sites
from .assembly import Assembly, Block
from .unknowns import Unknowns, summed

_LEADING = 0.3  # a field's factor must be this share of the largest, to give up its row
_MOST_LINKS = 3  # from a corner node through periodic faces


def with_normals(block: Block, sites: Sites, case: Case) -> Block:
    assert sites.normal is not None
    block.fixed |= {facet_normal(axis): sites.normal[..., i] for i, axis in enumerate(case.space)}
    return block


class Constraints:
    """The rows that conditions take from the weak form.

    Each constraint owns one unknown, whose row it takes. Its terms go into rows that are offset by
    the number of unknowns, and `combination` puts those in place.
    """

    def __init__(self, unknowns: Unknowns, case: Case, t: float) -> None:
        self.unknowns, self.case, self.t = unknowns, case, t
        self.owned = np.zeros(unknowns.size, bool)
        self.blocks: list[Block] = []
        self._linking: list[Block] = []  # those that tie several unknowns together

    @property
    def has_links(self) -> bool:
        return bool(self._linking)

    def _nodes(self, facets: Facets, field: int) -> tuple[Sites, np.ndarray]:
        """Each node once, as a site of its own, and its number."""
        mesh = self.unknowns.mesh
        on, numbers = mesh.nodes_on(facets, self.unknowns.degrees[field])
        numbers, first = np.unique(numbers, return_index=True)
        at = np.divmod(first, on.reference.shape[1])
        sites = Sites(mesh, on.cells[at[0]], on.reference[at][:, None])
        assert on.normal is not None
        sites.normal = on.normal[at][:, None]
        return sites, numbers

    def take(
        self, residual: Expr, sites: Sites, dofs: np.ndarray, elsewhere: dict | None = None
    ) -> Block:
        """Imposes a residual at the sites whose unknown is still free; -1 is none."""
        free = (dofs >= 0) & ~self.owned[dofs]
        self.owned[dofs[free]] = True
        sites.weights = free[:, None].astype(float)
        term = summed(residual, sites, self.unknowns.size + np.maximum(dofs, 0))
        self.blocks.append(self.unknowns.block(sites, [term], elsewhere))
        block = self.blocks[-1]
        return block if sites.normal is None else with_normals(block, sites, self.case)

    def hold_values(self, values: list[tuple[Facets, int, Expr]]) -> None:
        """Where two meet, zero wins: a wall stays closed beside a moving lid."""

        def has_data(residual: Expr) -> bool:
            bare = dict.fromkeys(slopes_of(residual), ZERO)
            return substitute([residual], bare)[0] is not ZERO

        for facets, field, residual in sorted(values, key=lambda value: has_data(value[2])):
            sites, numbers = self._nodes(facets, field)
            self.take(residual, sites, self.unknowns.starts[field] + numbers)

    def hold_mixed(self, facets: Facets, residual: Expr) -> None:
        fields = sorted({term.field for term in field_terms(residual)})
        sites, numbers = self._nodes(facets, fields[0])
        slopes = [slopes_of(residual).get(FieldTerm(f).symbol, ZERO) for f in fields]
        slopes = substitute(slopes, dict.fromkeys(slopes_of(residual), 1.0))
        block = with_normals(self.unknowns.block(sites, []), sites, self.case)
        sizes = np.abs(self.case.evaluate(slopes, block.x, self.t, block.fixed))[..., 0]
        dofs = self.unknowns.starts[fields, None] + numbers
        free = np.where(self.owned[dofs], 0, sizes)
        best = dofs[free.argmax(0), np.arange(len(numbers))]
        chosen = np.where(free.max(0) > _LEADING * sizes.max(0), best, -1)
        self._linking.append(self.take(residual, sites, chosen))

    def hold_pair(self, facets: Facets, face: Face, field: int, residual: Expr) -> None:
        sites, numbers = self._nodes(facets, field)
        x = sites.x[:, 0].copy()
        x[:, self.case.space.index(face.axis)] = 1 - face.side
        opposite = self.unknowns.mesh.locate(x)
        if np.isnan(opposite.reference).any():
            self.unknowns.form.refuse("periodic faces that a cut makes unlike")
        dofs = self.unknowns.starts[field] + numbers
        self._linking.append(self.take(residual, sites, dofs, {face.opposite: opposite}))

    def combination(self) -> Any:
        """The matrix from the weak rows and then the constraints' rows, to the equations.

        The test functions meet the linking constraints too: an owned row is shared among those that
        it is tied to.
        """
        size = self.unknowns.size
        free, taken = sparse.diags_array(1.0 * ~self.owned), sparse.diags_array(1.0 * self.owned)
        weak = free
        if self._linking:
            links = Assembly(
                self.case, self._linking, sparse.hstack([0 * taken, taken], format="csr")
            )
            ties = links.jacobians(links.at_rest(np.ones(size), self.t)).by_value
            diagonal = ties.diagonal()
            ties = sparse.diags_array(-1 / np.where(diagonal, diagonal, np.inf)) @ ties
            ties.setdiag(0)
            ties.data[np.abs(ties.data) < 1e-9] = 0
            ties.eliminate_zeros()
            for _ in range(_MOST_LINKS):
                weak = free + weak @ ties.T
        return sparse.hstack([weak, taken], format="csr")
