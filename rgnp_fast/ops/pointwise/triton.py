"""A whole program, or its adjoint, as one generated Triton kernel in float64."""

import hashlib
import linecache
import os
from collections.abc import Callable, Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor
from triton.language.extra import libdevice

from ...symbolic.graph import FUNCTIONS
from .._triton import launch, pieces
from .machine import Machine, allocate
from .program import Rows
from .triton_source import Source, source_of

__all__ = ["allocate", "backward", "forward"]
_BLOCK = 128  # a point for each thread, since a long program needs all of a thread's registers


@triton.jit
def _look_up(knots: tensor, x: tensor, COUNT: constexpr, BITS: constexpr) -> tensor:
    """A piecewise cubic. After the knots stand four coefficients for each of COUNT + 1 pieces."""
    piece = tl.zeros(x.shape, tl.int32)
    for bit in tl.static_range(BITS - 1, -1, -1):
        further = piece + (1 << bit)
        knot = tl.load(knots + tl.minimum(further, COUNT) - 1)
        piece = tl.where((further <= COUNT) & (knot <= x), further, piece)
    c = knots + COUNT + 4 * piece
    is_flat = ((piece == 0) | (piece == COUNT)) & (x == x)
    s = tl.where(is_flat, 0.0, x - tl.load(knots + tl.maximum(piece - 1, 0)))
    return tl.load(c) + s * (tl.load(c + 1) + s * (tl.load(c + 2) + s * tl.load(c + 3)))


def _libdevice_for_interpreter() -> SimpleNamespace:
    """Triton's interpreter has none, so NumPy stands in."""

    def on_blocks(function: Callable[..., Any]) -> Callable[..., tensor]:
        def call(*blocks: tensor) -> tensor:
            handle = blocks[0].handle.clone()
            handle.data = function(*(block.handle.data for block in blocks))
            return tensor(handle, blocks[0].type)

        return call

    functions = FUNCTIONS | {"pow": np.power, "atan2": np.arctan2, "log1p": np.log1p}
    return SimpleNamespace(**{name: on_blocks(f) for name, f in functions.items()})


@cache
def _kernel(text: str, integers: tuple[str, ...]) -> Any:
    name = f"<pointwise {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    # Triton reads a kernel's source, and finds it here.
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    is_interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    scope: dict[str, Any] = {"__name__": __name__, "tl": tl, "look_up": _look_up}
    scope["libdevice"] = _libdevice_for_interpreter() if is_interpreted else libdevice
    exec(compile(text, name, "exec"), scope)
    return triton.jit(scope["program"], do_not_specialize=integers)


class _Compiled(NamedTuple):
    """A kernel's source, and its tables on each device."""

    source: Source
    tables: dict[torch.device, Tensor]


def _compile(inputs: Rows, outputs: Rows) -> _Compiled:
    return _Compiled(source_of(inputs, outputs), {})


def _execute(compiled: _Compiled, tensors: Sequence[Tensor], shape: Sequence[int]) -> None:
    (source, tables), device, (batch, points) = compiled, tensors[0].device, shape
    if device not in tables:
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            raise RuntimeError("a table cannot be copied to the GPU while a graph is captured")
        tables[device] = torch.tensor(source.table or [0], dtype=torch.float64, device=device)
    used = [tensors[i].detach().expand(-1, batch, points) for i in source.used]
    strides = [stride for t in used for stride in t.stride()]
    kernel, blocks = _kernel(source.text, tuple(source.integers)), pieces(batch * points, _BLOCK)
    with np.errstate(all="ignore"):  # in the interpreter
        launch(kernel, blocks, tables[device], *used, batch, points, *strides, BLOCK=_BLOCK)


_machine = Machine(_compile, _execute)
forward, backward = _machine.forward, _machine.backward
