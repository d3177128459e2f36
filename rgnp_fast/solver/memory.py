"""Estimates the memory of a solve before anything is assembled."""

import sys

from ..limits import installed_memory
from .budget import MOST_UNKNOWNS, OverBudget
from .dissection import Ordering, dissection, fill
from .unknowns import Unknowns

_ALWAYS_FITS = 20_000  # unknowns
_SHARE = 0.9  # of the machine's memory
_MOST_BYTES = 11.5 * 2**30  # of one case. A steady one keeps to half, so that two fit side by side.
_SHARE_IF_LARGE = 0.5  # of a machine that has room for more than that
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
        is_too_large=unknowns.form.time is None
        and _bytes(unknowns, ordering)[0] > bytes_allowed() / 2
    )


def bytes_allowed() -> float:
    return min(_SHARE * installed_memory(), _MOST_BYTES)


def side_by_side(unknowns: Unknowns) -> int:
    """How many cases of this size fit in memory at once."""
    if unknowns.size <= _ALWAYS_FITS or (ordering := dissection(unknowns)) is None:
        return sys.maxsize
    direct, least = _bytes(unknowns, ordering)
    room = max(bytes_allowed(), _SHARE_IF_LARGE * installed_memory())
    return max(1, int(room / (direct if direct <= bytes_allowed() / 2 else least)))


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
