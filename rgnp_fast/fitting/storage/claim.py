"""Keeps two runs from writing one model folder at once."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from ...errors import InputError

_LOCK = ".in-use"


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Holds a folder, and makes it if need be. The claim ends with the process, however that ends."""
    lock, is_new = FileLock(folder / _LOCK, blocking=False), not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another run is writing {folder}; wait for it, or choose another folder"
        ) from None
    except NotImplementedError:  # its file system has no locks
        pass
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.unlink(folder / _LOCK)
        lock.release()
        with contextlib.suppress(OSError):
            if is_new:  # it goes only if nothing was saved
                folder.rmdir()
