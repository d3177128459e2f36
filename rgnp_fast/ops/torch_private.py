"""Every private name of torch's that the library uses, each with a slower way if it has gone."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., Any])

try:
    from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode
except ImportError:  # then no step is recorded
    DispatchMode = object  # type: ignore[assignment, misc]


class _Untransformable(torch.autograd.Function):
    """`torch.func` refuses a function that has no `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def _is_refused() -> bool:
    try:
        _Untransformable.apply()
    except RuntimeError:
        return True
    return False


is_in_torch_func: Callable[[], bool] = getattr(
    torch._C, "_are_functorch_transforms_active", _is_refused
)
is_tracing: Callable[[], bool] = getattr(torch._C, "_is_tracing", torch.jit.is_tracing)


def may_have_tangents() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


def quick_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """Past the wrapper for `torch.func`, which costs as much as a small kernel does."""
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


def is_view(op: Any) -> bool:
    """Whether an ATen operation only gives another look at its argument's memory."""
    return (
        bool(op.is_view)
        or torch.Tag.inplace_view in op.tags
        or "unsafe" in op.overloadpacket.__name__
    )


def constant(function: F) -> F:
    """As `torch.compiler.assume_constant_result`, which takes a second to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def without_compiler(method: F) -> F:
    """One of torch's own methods, past the wrapper that would import the compiler."""
    return getattr(method, "__wrapped__", method)
