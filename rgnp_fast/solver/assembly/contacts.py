"""The terms of the weak form that join the two sides of a contact."""

import numpy as np

from ...geometry.boundary import Plane
from ...problem.terms import FieldTerm, field_terms
from ...symbolic.graph import ZERO, Expr, apply
from ..form.case import Case
from ..form.slopes import slopes_of
from ..mesh.mesh import Sites
from ..mesh.part_mesh import PartMesh
from .assembly import Block
from .unknowns import Unknowns

_OFF_FACET = 1e-5  # a shape function there that is smaller than this is zero on the facet
_PERFECT = 1e-8  # of the part's own resistance: what stands for none
_OTHER_SIDE = Plane(())  # stands for that place


def _resistance_of_part(conductivity: Expr, axis: int, case: Case, on: Sites) -> float:
    """About that of the material across the whole part. The conductivity is in unit coordinates."""
    given = {term.symbol: 1.0 for term in field_terms(conductivity)}
    inside = on.mesh.geometry[on.cells].mean(1)
    values = np.abs(case.evaluate([conductivity], inside, given=given)) * case.lengths[axis] ** 2
    usable = values[np.isfinite(values) & (values > 0)]
    return float(case.lengths.max() / usable.max()) if len(usable) else 1.0


def contact_blocks(unknowns: Unknowns) -> list[Block]:
    """What leaves one side at each point enters the other, so nothing is lost where their facets differ."""
    form, mesh, blocks = unknowns.form, unknowns.mesh, []
    for number, (_, f, resistance) in enumerate(form.pde.contacts):
        assert isinstance(mesh, PartMesh)
        (_, on, there), dims = mesh.across(number), mesh.shape.dims
        assert on.normal is not None
        here = Sites(mesh, on.cells.repeat(on.x.shape[1]), on.reference.reshape(-1, 1, dims))
        areas = on.weights * np.linalg.norm(on.normal / mesh.case.lengths, axis=-1)
        here.weights = areas.reshape(-1, 1)
        for sites in (
            here,
            there,
        ):  # only the nodes on the facets count, which keeps the matrix sparse
            shapes = unknowns.basis(f, sites)
            shapes[np.abs(shapes) < _OFF_FACET] = 0
            shapes /= shapes.sum(2, keepdims=True)
        axis, flux = max((balance := form.balances[f]).flux.items(), key=lambda item: item[0])
        conductivity = slopes_of(flux).get(FieldTerm(f, (axis,)).symbol, ZERO)
        scale = apply("sign", conductivity) * apply("abs", balance.scale)
        least = _PERFECT * _resistance_of_part(conductivity / balance.scale, axis, mesh.case, on)
        jump = FieldTerm(f, (), _OTHER_SIDE).symbol - FieldTerm(f).symbol
        inflow = scale * jump / apply("max", resistance, least)
        terms = [
            *unknowns.tested(here, {FieldTerm(f): inflow}),
            *unknowns.tested(there, {FieldTerm(f): -inflow}),
        ]
        blocks.append(unknowns.block(here, terms, {_OTHER_SIDE: there}))
    return blocks
