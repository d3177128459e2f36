"""Estimates the memory of a solve before anything is assembled."""

from ..limits import installed_memory
from .budget import MOST_UNKNOWNS, OverBudget
from .dissection import Ordering, dissection, fill
from .unknowns import Unknowns

_ALWAYS_FITS = 20_000  # unknowns
_SHARE = 0.45  # of the machine's memory, since cases are solved side by side
_MOST_BYTES = 5.5 * 2**30
# Bytes for each entry of the factors, and of the cells' matrices. A step in time has a complex pair too.
_STEADY, _EVOLVING = (5.0, 9.0), (15.0, 28.0)


def _bytes(unknowns: Unknowns, ordering: Ordering) -> tuple[float, float]:
    """About the most that a direct solve holds at once; and one by `BlockKrylov`, if that can serve."""
    in_cell = sum(unknowns.mesh.numbering(degree).shape[1] for degree in unknowns.degrees)
    of_factors, of_cells = _STEADY if unknowns.form.time is None else _EVOLVING
    factors, cells = (
        of_factors * fill(unknowns, ordering),
        of_cells * len(unknowns.mesh) * in_cell**2,
    )
    return factors + cells, factors / (
        len(unknowns.degrees) if unknowns.form.time is None else 1
    ) + cells


def planned(unknowns: Unknowns) -> Ordering | None:
    """The order of elimination, and whether the factors will fit."""
    if (ordering := dissection(unknowns)) is None or unknowns.size <= _ALWAYS_FITS:
        return ordering
    return ordering._replace(
        is_too_large=unknowns.form.time is None and _bytes(unknowns, ordering)[0] > bytes_allowed()
    )


def bytes_allowed() -> float:
    return min(_SHARE * installed_memory(), _MOST_BYTES)


def refuse_too_large(unknowns: Unknowns) -> None:
    """Raises `OverBudget` if a case would not fit."""
    if unknowns.size > (most := MOST_UNKNOWNS[unknowns.mesh.shape.dims]):
        raise OverBudget(f"its budget of {most:,} unknowns")
    ordering = dissection(unknowns) if unknowns.size > _ALWAYS_FITS else None
    if ordering is not None and (needed := min(_bytes(unknowns, ordering))) > bytes_allowed():
        raise OverBudget(
            f"its budget of {bytes_allowed() / 2**30:.1f} GiB for a case, where {unknowns.size:,} "
            f"unknowns would take {needed / 2**30:.1f} GiB"
        )
