"""Which back ends exist, which can run here, and which one is chosen."""

import contextlib
import importlib
import importlib.util
import os
import shutil
import sys
from functools import cache

import torch

from ..errors import BackendError, warn
from . import extension

BACKENDS = ("reference", "native", "triton", "keops")
_ON_TRITON = {"nw_project", "lowrank_log_prob", "hard_boundary", "mlp_jet", "pointwise"}
_ALL = _ON_TRITON | {"soap", "mode_sum", "locate", "extend_add"}
IMPLEMENTS = {"reference": _ALL, "native": _ALL, "triton": _ON_TRITON, "keops": {"nw_project"}}
# Below this many numbers, KeOps does not repay the seconds that it takes to compile a formula.
SMALL = 4096
ON_CPU = "reference" if extension.failure else "native"
given_up: set[tuple[str, str]] = set()  # each is a back end and an op


@cache
def _import_failure(package: str, extra: str) -> str | None:
    if importlib.util.find_spec(package) is None:
        return f"{package} is not installed (it is the extra '{extra}')"
    if package == "pykeops":
        if not shutil.which(os.environ.get("CXX", "g++")):
            return "KeOps compiles its kernels, and there is no C++ compiler on PATH"
        os.environ.setdefault("KEOPS_VERBOSE", "0")
        os.environ.setdefault("PYKEOPS_VERBOSE", "0")
    try:
        with contextlib.redirect_stdout(sys.stderr):
            importlib.import_module(package)
    except Exception as error:
        return f"importing {package} failed: {error}"
    return None


def obstacle(backend: str, op: str, device: str) -> str | None:
    """Why `backend` cannot run `op` on this type of device, or None if it can."""
    if op not in IMPLEMENTS[backend]:
        return f"it does not implement {op}"
    if backend == "reference":
        return None
    if device not in ("cpu", "cuda"):
        return f"it does not run on '{device}' tensors"
    if backend == "triton":
        if device == "cpu" and os.environ.get("TRITON_INTERPRET") != "1":
            return "it needs CUDA tensors, or TRITON_INTERPRET=1 for CPU tensors"
        return _import_failure("triton", "triton")
    if backend == "keops":
        if (failure := _import_failure("pykeops", "keops")) or device == "cpu":
            return failure
        has_gpu = importlib.import_module("pykeops.config").gpu_available
        return None if has_gpu else "KeOps itself has found no GPU, or no CUDA toolkit"
    if extension.failure or device == "cpu":
        return extension.failure
    if op != "hard_boundary":
        return f"it has no CUDA kernel for {op}"
    if not hasattr(extension.native.f32, "hard_boundary_cuda"):
        return "it was built without CUDA; reinstall with RGNP_CUDA=1"
    return None


def check_name(backend: str | None) -> None:
    if backend is not None and backend not in BACKENDS:
        raise ValueError(f"unknown backend {backend!r}; choose from {', '.join(BACKENDS)} or None")


def choose(backend: str | None, op: str, device: str, size: int) -> str:
    """The back end that runs an op: the one that was asked for, or else the best that can."""
    if backend is not None:
        check_name(backend)
        if reason := obstacle(backend, op, device):
            raise BackendError(f"{op} cannot run on backend '{backend}': {reason}")
        return backend
    if device == "cpu":
        return ON_CPU
    candidates = ("native", "triton", "keops") if size >= SMALL else ("native", "triton")
    usable = (n for n in candidates if (n, op) not in given_up and not obstacle(n, op, device))
    return next(usable, "reference")


def give_up(backend: str, op: str, error: Exception) -> None:
    """Stops choosing a back end for an op on which it has failed, say to compile."""
    is_capturing = torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()
    if is_capturing or isinstance(error, torch.OutOfMemoryError):  # neither is the back end's fault
        raise error
    given_up.add((backend, op))
    warn(f"{op} failed on backend '{backend}', and goes on without it: {error!s:.200}")


def preferring(backend: str | None, op: str, like: torch.Tensor) -> str | None:
    """A module's `backend` applies to the ops that it implements; the rest take the default."""
    if backend is None or op not in IMPLEMENTS[backend]:
        return None
    return None if backend == "native" and like.is_cuda and op != "hard_boundary" else backend
