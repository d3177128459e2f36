"""Forces and fluxes through a boundary on which values are given, from the weak residual.

A solution's slope at a wall is its least accurate part. But for any test function v, the exact solution has

    (the weak residual against v) + (the integral of v times the flux, where values are given) = 0.

Taking that sum from an integral changes nothing in the limit. With v chosen so that the slopes at the wall
cancel, what is left converges about twice as fast (Babuška and Miller, 1984).
"""

from typing import NamedTuple

import numpy as np

from ...geometry.boundary import facet_normal
from ...problem.reactions import boundary_of
from ...problem.terms import FieldTerm, IntegralTerm, field_terms
from ...symbolic.graph import ZERO, Expr, apply, substitute, total
from ..form.case import Case
from ..form.closure import unplaced
from ..form.slopes import slopes_of
from ..mesh.mesh import Facets, Sites
from .assembly import Block, Instants, residual_rows
from .constraints import with_normals
from .discrete import Discrete
from .unknowns import summed


class Reactions(NamedTuple):
    """The values of some integrals."""

    values: np.ndarray  # [integrals, cases]
    sizes: np.ndarray  # [integrals]: of each one's integrand, without cancellation


def _areas(sites: Sites, case: Case) -> np.ndarray:
    """A facet's area in the user's units, over that in unit coordinates."""
    return np.linalg.norm(sites.normal / case.lengths, axis=-1) * case.lengths.prod()


def _flux(system: Discrete, field: int) -> Expr:
    fluxes = system.form.balances[field].flux.items()
    return total(facet_normal(axis) * flux for axis, flux in fluxes)


def _held(system: Discrete, field: int) -> Facets:
    """The facets on which a field's value is given."""
    held = [p.facets for p, closure in system.closed if field in dict(closure.values)]
    return Facets(*(np.concatenate([np.zeros(0, int), *(f[i] for f in held)]) for i in (0, 1)))


def _test_function(system: Discrete, integrand: Expr, facets: Facets) -> np.ndarray:
    """v at the nodes: the combination of the fluxes that has the integrand's normal derivatives."""
    case, unknowns, v = system.case, system.unknowns, np.zeros(system.unknowns.size)
    fields = [f for f, balance in enumerate(system.form.balances) if balance.flux]
    if not fields or set(fields) & set(system.form.multipliers):
        return v
    slopes = [
        total(
            slopes_of(root).get(FieldTerm(f, (a,)).symbol, ZERO) * facet_normal(a)
            for a in case.space
        )
        for root in (integrand, *(_flux(system, f) for f in fields))
        for f in fields
    ]
    slopes = substitute(slopes, {term.symbol: 1.0 for term in field_terms(*slopes)})
    sites, numbers = system.mesh.nodes_on(facets, unknowns.degree)
    block = with_normals(unknowns.block(sites, []), sites, case)
    factors = np.nan_to_num(case.evaluate(slopes, block.x, given=block.fixed), posinf=0, neginf=0)
    factors = np.moveaxis(factors.reshape(-1, len(fields), *numbers.shape), (0, 1), (3, 2))
    shares = (np.linalg.pinv(factors[..., 1:]) @ factors[..., :1])[..., 0]
    shares = shares * _areas(sites, case)[..., None]
    for i, f in enumerate(fields):
        is_held = np.isin(64 * facets.cells + facets.local, np.dot([64, 1], _held(system, f)))
        at = unknowns.starts[f] + numbers[is_held].ravel()
        counts = np.bincount(at, minlength=len(v)).clip(1)
        v += np.bincount(at, shares[is_held, :, i].ravel(), len(v)) / counts
    return v


def reactions(
    system: Discrete, terms: list[IntegralTerm], cases: Case, states: np.ndarray
) -> Reactions:
    """For the unknowns [unknowns, K] of cases whose parameters are [P, K]."""
    case, unknowns, mesh, count = system.case, system.unknowns, system.mesh, len(terms)
    blocks: list[Block] = [*system.weak_blocks]
    for f in range(len(system.form.balances)):
        if len((held := _held(system, f)).cells):
            sites = mesh.on(held, unknowns.order)
            tested = unknowns.tested(sites, {FieldTerm(f): _flux(system, f)})
            blocks.append(with_normals(unknowns.block(sites, tested), sites, case))
    tests = np.zeros((count, unknowns.size))
    for i, term in enumerate(terms):
        facets = system.boundary.facets_on(boundary_of(term))
        integrand = unplaced(term.integral.integrand)
        if not len(facets.cells):
            continue
        sites = mesh.on(facets, unknowns.order + 2)
        sites.weights = sites.weights * _areas(sites, case)
        integrands = [(integrand, i), (apply("abs", integrand), count + i)]
        rows = [summed(each, sites, unknowns.size + row) for each, row in integrands]
        blocks.append(with_normals(unknowns.block(sites, rows), sites, case))
        tests[i] = _test_function(system, integrand, facets)
    state = Instants(states, 0 * states, np.zeros(states.shape[1]))
    sums = residual_rows(cases, blocks, state, unknowns.size + 2 * count)
    weak, direct, sizes = np.split(sums, [unknowns.size, unknowns.size + count])
    return Reactions(direct - tests @ weak, sizes[:, 0])
