"""Estimates the memory of a solve before anything is assembled."""

from ..limits import installed_memory
from .budget import MOST_UNKNOWNS, OverBudget
from .dissection import dissection, fill
from .unknowns import Unknowns

_ALWAYS_FITS = 20_000  # unknowns
_SHARE = 0.45  # of the machine's memory, since cases are solved side by side
_MOST_BYTES = 5.5 * 2**30
# Bytes for each entry of the factors, and of the cells' matrices. A step in time has a complex pair too.
_STEADY, _EVOLVING = (5.0, 9.0), (28.0, 70.0)


def bytes_needed(unknowns: Unknowns) -> float:
    """About the most that a direct solve holds at once."""
    if (ordering := dissection(unknowns)) is None:
        return 0.0
    in_cell = sum(unknowns.mesh.numbering(degree).shape[1] for degree in unknowns.degrees)
    of_factors, of_cells = _STEADY if unknowns.form.time is None else _EVOLVING
    return of_factors * fill(unknowns, ordering) + of_cells * len(unknowns.mesh) * in_cell**2


def bytes_allowed() -> float:
    return min(_SHARE * installed_memory(), _MOST_BYTES)


def refuse_too_large(unknowns: Unknowns) -> None:
    """Raises `OverBudget` if a case would not fit."""
    if unknowns.size > (most := MOST_UNKNOWNS[unknowns.mesh.shape.dims]):
        raise OverBudget(f"its budget of {most:,} unknowns")
    if unknowns.size > _ALWAYS_FITS and (needed := bytes_needed(unknowns)) > bytes_allowed():
        raise OverBudget(
            f"its budget of {bytes_allowed() / 2**30:.1f} GiB for a case, where {unknowns.size:,} "
            f"unknowns would take {needed / 2**30:.1f}"
        )
