"""Connects a back end's kernels to autograd, `torch.func` and `torch.compile`.

A back end is a module beside the op's `reference.py`. It has either `apply(config, *inputs)`, which
torch differentiates, or three functions:

    allocate(config, inputs, keep) -> [out, *saved]      empty; `keep` says a backward pass follows
    forward(config, inputs, results)                     fills them
    backward(config, inputs, results, grad, needs) -> a gradient or None for each input
"""

import functools
import importlib
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .backends import ON_CPU, choose, give_up
from .torch_private import (
    is_in_torch_export,
    is_in_torch_func,
    is_tracing,
    may_have_tangents,
    quick_apply,
)

P = ParamSpec("P")
R = TypeVar("R")
_PLAIN = (Tensor, torch.nn.Parameter)


class _Thread(threading.local):
    is_live: Callable[[Tensor], bool] | None = None  # while an export is recorded; see `recording`


_thread = _Thread()


def transforming() -> bool:
    """Whether `torch.func`, a trace or an export is at work. None can see inside a kernel."""
    return is_in_torch_func() or is_tracing() or is_exporting()


def is_exporting() -> bool:
    return _thread.is_live is not None or is_in_torch_export()


@contextmanager
def recording(is_live: Callable[[Tensor], bool]) -> Iterator[None]:
    """Within this, every op runs as plain torch, so that what it does can be recorded.

    `is_live` says whether a tensor depends on the inputs of what is recorded.
    """
    _thread.is_live = is_live
    try:
        yield
    finally:
        _thread.is_live = None


def may_read_values(*tensors: Tensor) -> bool:
    """Whether what is done next may depend on the values of these."""
    if _thread.is_live is not None:
        return not any(map(_thread.is_live, tensors))
    return not transforming() and not any(tensor.is_meta for tensor in tensors)


def is_tracked(*tensors: Tensor) -> bool:
    """Whether a derivative may be asked of what is computed from these."""
    by_autograd = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return by_autograd or transforming() or may_have_tangents()


def is_plain(*tensors: Tensor) -> bool:
    """Whether these are on the CPU, and only their values are wanted."""
    return all(tensor.is_cpu for tensor in tensors) and not is_tracked(*tensors)


def suits_a_kernel(*tensors: Tensor) -> bool:
    """Whether these can go straight to a native kernel."""
    dtype = tensors[0].dtype
    return (
        not torch.compiler.is_compiling()
        and ON_CPU == "native"
        and not transforming()
        and not may_have_tangents()
        and dtype in (torch.float32, torch.float64)
        and all(type(t) in _PLAIN and t.dtype is dtype and t.is_cpu for t in tensors)
    )


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """Keeps `torch.compile` out of a function, without importing the compiler until it is in use."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling() and not is_in_torch_export():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


def floating(**tensors: Tensor) -> list[Tensor]:
    """The tensors in one width, float64 if any has it and float32 otherwise, on one device."""
    given, dtype = list(tensors.values()), torch.float32
    first = given[0]
    if all([isinstance(t, Tensor) and t.dtype is dtype and t.is_cpu for t in given]):  # noqa: C419
        return given
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor) or tensor.is_complex():
            raise TypeError(f"{name} must be a real tensor, not {type(tensor).__name__}")
        if tensor.device != first.device:
            raise ValueError(
                f"{name} is on {tensor.device}, but the other inputs on {first.device}"
            )
        if tensor.dtype == torch.float64:
            dtype = torch.float64
    return [t if t.dtype == dtype else t.to(dtype) for t in tensors.values()]


@functools.cache
def _module(op: str, backend: str) -> Any:
    return importlib.import_module(f"{__package__}.{op}.{backend}")


def _run(kernel: Any, config: Any, inputs: Sequence[Tensor], keep: bool) -> list[Tensor]:
    results = kernel.allocate(config, inputs, keep)
    kernel.forward(config, inputs, results)
    return results


def reference_gradients(
    reference: Callable[..., Tensor],
    config: Any,
    inputs: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    """The backward pass in torch operations, which can be differentiated or mapped again."""
    wanted = [i for i, need in enumerate(needs) if need]

    def function(*varied: Tensor) -> Tensor:
        replaced = dict(zip(wanted, varied, strict=True))
        return reference(config, *(replaced.get(i, t) for i, t in enumerate(inputs)))

    pulled = torch.func.vjp(function, *(inputs[i] for i in wanted))[1](grad)
    gradients = dict(zip(wanted, pulled, strict=True))
    return [gradients.get(i) for i in range(len(inputs))]


class _Bare(torch.autograd.Function):
    """A kernel under plain autograd, with the least overhead."""

    @staticmethod
    def forward(ctx: Any, call: tuple[Any, ...], *inputs: Tensor) -> Tensor:
        op, kernel, config, _ = ctx.call = call
        results = _run(kernel, config, inputs, True)
        ctx.count = len(inputs)
        # An output that the backward pass does not read stays free to be changed in place.
        ctx.save_for_backward(*inputs, results[0] if op.reads_output else None, *results[1:])
        return results[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        inputs, results = saved[: ctx.count], saved[ctx.count :]
        (op, kernel, config, on_trial), needs = ctx.call, ctx.needs_input_grad[1:]
        if not torch.is_grad_enabled() and not transforming():
            try:
                return None, *kernel.backward(config, inputs, results, grad, needs)
            except Exception as error:
                if on_trial is None:
                    raise
                give_up(on_trial, op.name, error)
        return None, *reference_gradients(op.reference, config, inputs, grad, needs)


_apply_bare = quick_apply(_Bare)


class _Transformable(torch.autograd.Function):
    """A kernel under `torch.func`, whose backward pass is the reference's."""

    @staticmethod
    def forward(call: tuple[Any, ...], *inputs: Tensor) -> Tensor:
        return _run(call[1], call[2], inputs, False)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (op, _, config, _), needs = ctx.call, ctx.needs_input_grad[1:]
        return None, *reference_gradients(op.reference, config, ctx.saved_tensors, grad, needs)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], call: Any, *inputs: Tensor) -> tuple[Tensor, int]:
        def one(i: int) -> Tensor:
            pairs = zip(inputs, dims[1:], strict=True)
            return _Transformable.apply(
                call, *(t if d is None else t.select(d, i) for t, d in pairs)
            )

        return torch.stack([one(i) for i in range(info.batch_size)]), 0


class Op:
    """One op on every back end. `parse` rebuilds a config from its `key`, for `torch.compile`."""

    def __init__(
        self,
        name: str,
        reference: Callable[..., Tensor],
        parse: Callable[[str], Any],
        reads_output: bool = False,
    ) -> None:
        self.name, self.reference, self.reads_output = name, reference, reads_output

        def forward(inputs: list[Tensor], key: str, backend: str) -> list[Tensor]:
            kernel, config = _module(name, backend), parse(key)
            # Zeroed, since saved buffers have padding that no kernel writes.
            results = [t.zero_() for t in kernel.allocate(config, inputs, True)]
            kernel.forward(config, inputs, results)
            return results

        def backward(
            inputs: list[Tensor],
            results: list[Tensor],
            grad: Tensor,
            needs: list[bool],
            key: str,
            backend: str,
        ) -> list[Tensor]:
            grads = _module(name, backend).backward(parse(key), inputs, results, grad, needs)
            wanted = [g.contiguous() for g, need in zip(grads, needs, strict=True) if need]
            return [g.clone() if g is grad else g for g in wanted]  # an op may not alias its input

        def remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
            ctx.needs, ctx.names = [t.requires_grad for t in inputs[0]], inputs[1:]
            ctx.save_for_backward(*inputs[0], *output)

        def differentiate(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
            saved, count = list(ctx.saved_tensors), len(ctx.needs)
            gradients = iter(adjoint(saved[:count], saved[count:], grads[0], ctx.needs, *ctx.names))
            return [next(gradients) if need else None for need in ctx.needs], None, None

        self.traced = torch.library.custom_op(f"rgnp::{name}", forward, mutates_args=())
        adjoint = torch.library.custom_op(f"rgnp::{name}_backward", backward, mutates_args=())
        self.traced.register_fake(
            lambda inputs, key, backend: _module(name, backend).allocate(parse(key), inputs, True)
        )
        adjoint.register_fake(
            lambda inputs, results, grad, needs, *_: [
                t.new_empty(t.shape) for t, need in zip(inputs, needs, strict=True) if need
            ]
        )
        self.traced.register_autograd(differentiate, setup_context=remember)

    def __call__(self, config: Any, backend: str | None, *inputs: Tensor) -> Tensor:
        if is_exporting():
            return self.reference(config, *inputs)
        first, compiling = inputs[0], torch.compiler.is_compiling()
        transformed = not compiling and transforming()
        if backend is None and transformed:
            backend = "reference"
        elif backend is None and first.is_cpu:
            backend = ON_CPU
        elif backend is None and not compiling:
            return self._on_trial(config, inputs)
        else:
            backend = choose(backend, self.name, first.device.type, first.numel())
        return self._on(backend, config, inputs, compiling, transformed)

    def _on_trial(self, config: Any, inputs: Sequence[Tensor]) -> Tensor:
        """A GPU's kernels are compiled on first use. If that fails, the next back end takes over."""
        first = inputs[0]
        while (backend := choose(None, self.name, first.device.type, first.numel())) != "reference":
            try:
                return self._on(backend, config, inputs, on_trial=backend)
            except Exception as error:
                give_up(backend, self.name, error)
        return self.reference(config, *inputs)

    def _on(
        self,
        backend: str,
        config: Any,
        inputs: Sequence[Tensor],
        compiling: bool = False,
        transformed: bool = False,
        on_trial: str | None = None,
    ) -> Tensor:
        if backend == "reference":
            return self.reference(config, *inputs)
        if backend == "keops":
            return eager(_module(self.name, backend).apply)(config, *inputs)
        if compiling:
            return self.traced(list(inputs), config.key, backend)[0]
        call = (self, _module(self.name, backend), config, on_trial)
        if transformed:
            return _Transformable.apply(call, *inputs)
        tracked = inputs[0].requires_grad or any(t.requires_grad for t in inputs)
        # Forward-mode tangents also go to autograd, which refuses them rather than dropping them.
        if (tracked and torch.is_grad_enabled()) or may_have_tangents():
            return _apply_bare(call, *inputs)
        return _run(call[1], config, inputs, False)[0]


@torch.library.custom_op("rgnp::snapshot", mutates_args=())
def _opaque_copy(buffer: Tensor) -> Tensor:
    return buffer.clone()


_opaque_copy.register_fake(torch.empty_like)


def snapshot(buffer: Tensor) -> Tensor:
    """A copy of a buffer that will move before the backward pass.

    `torch.compile` would see through a plain copy, and read the moved buffer in its place.
    """
    is_compiled = torch.compiler.is_compiling() and not is_exporting()
    return _opaque_copy(buffer) if is_compiled else buffer.clone()
