"""Finds the forces and fluxes among a problem's outputs, which the solver takes from the weak residual."""

from ..geometry.boundary import Boundary, Face
from ..symbolic.graph import Expr
from .pde import PDE
from .terms import SUM, IntegralTerm, field_terms, integral_terms


def boundary_of(term: IntegralTerm) -> Boundary | None:
    """The one face or edge that an integral is over, if it is over one."""
    places = {inner.place or term.place for inner in field_terms(term.integral.integrand)}
    if term.integral.edge is not None:
        return term.integral.edge if places == {None} else None
    return place if len(places) == 1 and isinstance(place := places.pop(), Face) else None


def _is_reaction(term: IntegralTerm, dims: int) -> bool:
    integral, place = term.integral, boundary_of(term)
    integrand: Expr = integral.integrand
    if place is None or integral.kind != SUM or integral.within or integral_terms(integrand):
        return False
    is_whole = len({*integral.axes, *dict(place.pins)}) == dims
    return is_whole and max(len(inner.axes) for inner in field_terms(integrand)) == 1


def reactions_of(pde: PDE) -> list[IntegralTerm]:
    """A steady problem's integrals of first derivatives over a whole boundary, in a fixed order."""
    if pde.is_initial_value or pde.domain.dims < 2:
        return []
    terms = (term for output in pde.outputs.values() for term in integral_terms(output))
    return [term for term in dict.fromkeys(terms) if _is_reaction(term, pde.domain.dims)]
