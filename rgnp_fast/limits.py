"""Refuses at once a request that cannot fit in memory."""

import math
import os
from pathlib import Path

from .errors import InputError

_ALWAYS_FITS = 1 << 28  # bytes


def installed_memory() -> float:
    """In bytes."""
    if not hasattr(os, "sysconf"):  # Windows
        return math.inf
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(size: int, what: str, remedy: str) -> None:
    """Raises if `size` bytes are more than this machine has."""
    if size > _ALWAYS_FITS and size > (installed := installed_memory()):
        raise InputError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and this machine has "
            f"{installed / 2**30:.1f} GiB; {remedy}"
        )
