"""Tells a displacement from other vectors, so that a picture can show the deformed shape."""

from .pde import PDE
from .terms import field_terms


def displacement_of(pde: PDE) -> str | None:
    """The name of a vector of fields, one for each axis in space, that the equations read as they do a displacement.

    They hold its second derivatives, but not its value, as convection would. And no field is like a pressure.
    """
    terms, space = field_terms(*pde.equations), pde.domain.dims - (pde.time is not None)
    curved = {t.field for t in terms if sum(axis != pde.time for axis in t.axes) >= 2}
    by_value = {pde.fields[t.field] for t in terms if not t.axes}
    if len(curved) < len(pde.fields):
        return None
    for name, entries in pde.vectors.items():
        if len(entries) == space and set(entries) <= set(pde.fields) - by_value:
            return name
    return None
