"""Refuses at once a request that cannot fit in memory."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from .errors import InputError

_ALWAYS_FITS = 1 << 28  # bytes


def _group_limits(root: Path) -> Iterator[int]:
    """Those of this process's control group and of every group above it, in either version."""
    try:
        entries = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
    except OSError:
        entries = []
    groups = {controller: path for _, names, path in entries for controller in names.split(",")}
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        # A container may show its own group as the root, whatever path the process is said to have.
        innermost = PurePosixPath(groups.get(controller, "/").lstrip("/"))
        for group in (innermost, *innermost.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / controller / group / name).read_text())


def installed_memory(root: Path = Path("/")) -> float:
    """The bytes that this process may use. `root` is that of the file system."""
    if not hasattr(os, "sysconf"):  # Windows
        return math.inf
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_group_limits(root)])


def require_memory(size: int, what: str, remedy: str) -> None:
    """Raises if `size` bytes are more than this machine has."""
    if size > _ALWAYS_FITS and size > (installed := installed_memory()):
        raise InputError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and this machine has "
            f"{installed / 2**30:.1f} GiB; {remedy}"
        )
