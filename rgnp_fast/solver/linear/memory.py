"""Estimates the memory of a solve before anything is assembled."""

import sys
from typing import NamedTuple

from ...errors import OverBudget
from ...limits import installed_memory
from ..assembly.unknowns import Unknowns
from ..budget import MOST_UNKNOWNS
from .dissection import fill

_ALWAYS_FITS = 20_000  # unknowns
# One case may take this share of the machine's memory, and at most so many bytes. A steady one keeps to half
# of that, so that two fit side by side.
_SHARE, _MOST_BYTES = 0.9, 11.5 * 2**30
# Cases side by side may take this share of a larger machine.
_SHARE_IF_LARGE = 0.5
# Bytes for each entry of the factors, and of the cells' matrices. A step in time has a complex pair too.
_STEADY, _EVOLVING = (5.0, 9.0), (15.0, 28.0)


class _Bytes(NamedTuple):
    """About the most that a solve holds at once."""

    direct: float = 0.0
    least: float = 0.0  # by `BlockKrylov`, if that can serve


def _bytes(unknowns: Unknowns) -> _Bytes:
    mesh, is_steady = unknowns.mesh, unknowns.form.time is None
    if unknowns.size <= _ALWAYS_FITS or mesh.shape.dims < 2:
        return _Bytes()
    in_cell = sum(mesh.numbering(degree).shape[1] for degree in unknowns.degrees)
    of_factors, of_cells = _STEADY if is_steady else _EVOLVING
    factors, cells = of_factors * fill(unknowns).entries, of_cells * len(mesh) * in_cell**2
    return _Bytes(factors + cells, factors / (len(unknowns.degrees) if is_steady else 1) + cells)


def _bytes_allowed() -> float:
    return min(_SHARE * installed_memory(), _MOST_BYTES)


def is_too_large_to_factorise(unknowns: Unknowns) -> bool:
    return unknowns.form.time is None and _bytes(unknowns).direct > _bytes_allowed() / 2


def room_beside(unknowns: Unknowns) -> float:
    """The bytes that other factors may hold while a steady case in these unknowns is solved."""
    return _bytes_allowed() / 2 - _bytes(unknowns).direct


def side_by_side(unknowns: Unknowns) -> int:
    """How many cases of this size fit in memory at once."""
    direct, least = _bytes(unknowns)
    each = direct if direct <= _bytes_allowed() / 2 else least
    room = max(_bytes_allowed(), _SHARE_IF_LARGE * installed_memory())
    return max(1, int(room / each)) if each else sys.maxsize


def refuse_too_large(unknowns: Unknowns) -> None:
    """Raises `OverBudget` if a case would not fit."""
    if unknowns.size > (most := MOST_UNKNOWNS[unknowns.mesh.shape.dims]):
        raise OverBudget(f"its budget of {most:,} unknowns")
    if (needed := _bytes(unknowns).least) > _bytes_allowed():
        raise OverBudget(
            f"its budget of {_bytes_allowed() / 2**30:.1f} GiB for a case, where {unknowns.size:,} "
            f"unknowns would take {needed / 2**30:.1f} GiB"
        )
