"""Every private name of torch's that the library uses, each with a slower way if it has gone."""

import functools
import gc
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch.autograd import forward_ad

from ..symbolic.jets import Layout, parse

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


def is_in_torch_export() -> bool:
    """torch 2.11's compiler takes the public function for True under `torch.compile` too."""
    flag = getattr(torch.compiler, "_is_exporting_flag", None)
    return torch.compiler.is_exporting() if flag is None else flag


def may_have_tangents() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


def quick_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """Past the wrapper for `torch.func`, which costs as much as a small kernel does."""
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


def is_view(op: Any) -> bool:
    """Whether an ATen operation only gives another look at its argument's memory."""
    is_unsafe = "unsafe" in op.overloadpacket.__name__
    return bool(op.is_view) or torch.Tag.inplace_view in op.tags or is_unsafe


class _Constants:
    """Holds what `constant` functions have given the compiler, which can only follow an object
    that it has reached by names."""


def _as_plain(argument: Any) -> tuple[str, Any]:
    """Its kind, and a plain value that stands for it. torch 2.11's compiler can pass nothing else."""
    if isinstance(argument, Layout):
        return "layout", argument.key
    if isinstance(argument, torch.nn.Module):
        return "module", id(argument)
    return "plain", argument


def _from_plain(kind: str, plain: Any) -> Any:
    if kind == "module":
        return next(alive for alive in gc.get_objects() if id(alive) == plain)
    return parse(plain) if kind == "layout" else plain


def constant(function: F) -> F:
    """Has `torch.compile` call a function once, and keep its result, in place of tracing it.

    `torch.compiler.assume_constant_result` sets the same mark, but imports the compiler to do so.
    """

    def name_of_result(kinds: tuple[str, ...], *args: Any) -> str:
        name = f"at_{id(result := function(*map(_from_plain, kinds, args)))}"
        setattr(_Constants, name, result)
        return name

    name_of_result._dynamo_marked_constant = True  # type: ignore[attr-defined]

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            kinds, plain = zip(*[_as_plain(argument) for argument in args], strict=True)
            return getattr(_Constants, name_of_result(kinds, *plain))
        return function(*args)

    return cast(F, call)


def without_compiler(method: F) -> F:
    """One of torch's own methods, past the wrapper that would import the compiler."""
    return getattr(method, "__wrapped__", method)
