"""The terms of the weak form that join the two sides of a contact."""

import numpy as np

from ..geometry.boundary import Plane
from ..problem.terms import FieldTerm
from ..symbolic.graph import ZERO, apply
from .assembly import Block, slopes_of
from .mesh import Sites
from .part_mesh import PartMesh
from .unknowns import Unknowns

_OFF_FACET = 1e-5  # a shape function there that is smaller than this is zero on the facet
_OTHER_SIDE = Plane(())  # stands for that place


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
        (axis, flux), *_ = form.balances[f].flux.items()
        sign = apply("sign", slopes_of(flux).get(FieldTerm(f, (axis,)).symbol, ZERO))
        inflow = sign * (FieldTerm(f, (), _OTHER_SIDE).symbol - FieldTerm(f).symbol) / resistance
        terms = [
            *unknowns.tested(here, {FieldTerm(f): inflow}),
            *unknowns.tested(there, {FieldTerm(f): -inflow}),
        ]
        blocks.append(unknowns.block(here, terms, {_OTHER_SIDE: there}))
    return blocks
