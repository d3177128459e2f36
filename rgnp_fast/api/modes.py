"""Shields the package from torch's global modes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch

from ..errors import InputError
from ..ops.dispatch import eager
from ..ops.torch_private import is_tracing

P = ParamSpec("P")
R = TypeVar("R")


@contextlib.contextmanager
def _plain_tensors() -> Iterator[None]:
    """Suspends torch's default device and autocast, so that only the settings choose those."""
    with contextlib.ExitStack() as stack:
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Decorates a function that users call, so that torch's global modes cannot reach it."""

    @eager
    @functools.wraps(function)
    def shielded(*args: P.args, **kwargs: P.kwargs) -> R:
        if is_tracing():
            raise InputError(
                f"torch.jit.trace cannot record {function.__name__}, which branches on its inputs; "
                "call it directly, or under torch.compile"
            )
        with _plain_tensors():
            return function(*args, **kwargs)

    return shielded
