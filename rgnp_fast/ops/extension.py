"""The compiled extension: loading it, launching its kernels, and memory for them to write in."""

import importlib
import math
import os
import pkgutil
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .nested import mapped

native: Any = None
failure: str | None = None
shares_threads = False
# Run from a clone, the sources there hide the installed copy, which holds the extension.
_package = sys.modules["rgnp_fast"]
_package.__path__ = pkgutil.extend_path(_package.__path__, "rgnp_fast")
try:
    native = importlib.import_module("rgnp_fast._native")
except ImportError as error:
    failure = (
        f"the compiled extension did not load ({error}); reinstall rgnp-fast with GCC or Clang"
    )
    warnings.warn(f"{failure}. Until then it runs on plain torch, much more slowly", stacklevel=2)
else:
    shares_threads = any(
        native.share_threads_with(str(library))
        for library in (Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*")
    )
    if os.environ.get("RGNP_ISA"):
        native.use_instruction_set(os.environ["RGNP_ISA"])


class _Launches(threading.local):
    """Where this thread's launches are noted, while a step is recorded."""

    calls: list[Callable[[], Any]] | None = None


_recording = _Launches()


@contextmanager
def recording(calls: list[Callable[[], Any]]) -> Iterator[None]:
    """Appends each kernel launch of this thread to `calls`."""
    _recording.calls = calls
    try:
        yield
    finally:
        _recording.calls = None


def is_recording() -> bool:
    """Whether a step is being recorded, so that nothing may depend on a tensor's values."""
    return _recording.calls is not None


def empty_like(tensor: Tensor) -> Tensor:
    """Contiguous, and from the workspace if it is large."""
    if type(tensor) is Tensor and tensor.nbytes >= LARGE:
        return workspace(tensor, tensor.shape)
    if tensor.is_contiguous():
        return torch.empty_like(tensor)
    return torch.empty_like(tensor, memory_format=torch.contiguous_format)


def kernels(like: Tensor) -> Any:
    return native.f32 if like.dtype == torch.float32 else native.f64


def launch(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Runs a CPU kernel on as many threads as torch uses."""
    threads = torch.get_num_threads()
    if _recording.calls is not None:
        # Aliases keep today's shapes and strides, and carry no autograd history.
        aliases = mapped(Tensor.detach, arguments)
        _recording.calls.append(partial(kernel, *aliases, threads))
    return kernel(*arguments, threads)


def view(tensor: Tensor | None) -> Tensor | None:
    """The tensor, or a contiguous copy, for a kernel to read. Outputs must be contiguous already."""
    return None if tensor is None else tensor.contiguous()


LARGE = 1 << 19
_KEPT_BYTES = 1 << 28
_pool: list[np.ndarray] = []
_pool_lock = threading.Lock()


def release_workspace() -> None:
    """Lets go of the memory that `workspace` keeps."""
    with _pool_lock:
        _pool.clear()


def workspace(like: Tensor, shape: Sequence[int]) -> Tensor:
    """An uninitialised tensor that reuses the memory of one that is no longer referenced.

    The allocator returns large blocks to the system, and faulting them in again on every step
    costs as much as the arithmetic done in them.
    """
    needed = math.prod(shape) * like.element_size()
    if (
        type(needed) is not int
        or needed < LARGE
        or needed > _KEPT_BYTES
        or type(like) is not Tensor
        or not like.is_cpu
    ):
        return like.new_empty(shape)
    with _pool_lock:
        for i in range(len(_pool)):
            # Two references: the pool's, and this call's argument.
            if sys.getrefcount(_pool[i]) == 2 and needed + 64 <= _pool[i].size <= 2 * needed:
                block = _pool.pop(i)
                break
        else:
            block = np.empty(needed + 64, np.uint8)
        _pool.append(block)
        while len(_pool) > 1 and sum(kept.size for kept in _pool) > _KEPT_BYTES:
            _pool.pop(0)
    start = -block.ctypes.data % 64
    array = block[start : start + needed].view(f"f{like.element_size()}")
    return torch.from_numpy(array.reshape(shape))
