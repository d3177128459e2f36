"""Two ways to record a function's work, so that it can be done again on the same memory."""

import gc
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import warn
from ..ops import extension
from ..ops.nested import mapped
from ..ops.torch_private import DispatchMode

Calls = list[Callable[[], Any]]
_ALLOCATES = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_ZEROS = {"zeros", "zeros_like", "new_zeros"}


def computes(op: Any) -> bool:
    """Whether one of torch's operations does more than view or allocate."""
    return not op.is_view and op.overloadpacket.__name__ not in {*_ALLOCATES, "_unsafe_view"}


def _writing_into(op: Any, args: Any, kwargs: dict[str, Any], out: Tensor) -> Callable[[], Any]:
    name = op.overloadpacket.__name__
    if name in _ZEROS:
        return out.zero_
    if name in ("clone", "_to_copy"):
        return partial(out.copy_, args[0])
    if name in ("rand", "randn"):
        return partial(
            out.uniform_ if name == "rand" else out.normal_, generator=kwargs["generator"]
        )
    if name in ("add", "sub", "mul", "div") and not kwargs:
        # A Python number would be wrapped in a new tensor on every call.
        operands = [a if isinstance(a, Tensor) else torch.tensor(a, dtype=out.dtype) for a in args]
        return partial(getattr(torch, name), *operands, out=out)
    signature = [(a.name, str(a.type)) for a in op._schema.arguments]
    for overload in op.overloadpacket.overloads():
        other = getattr(op.overloadpacket, overload)
        *inputs, last = other._schema.arguments or [None]
        if last and last.is_out and [(a.name, str(a.type)) for a in inputs] == signature:
            return partial(other._op, *args, **kwargs, **{last.name: out})
    return lambda: out.copy_(op(*args, **kwargs))


class _Recorder(DispatchMode):
    """Notes each of torch's operations as a call that repeats it."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Callable[[], Any]] = []
        self.replayable = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would spend seconds importing its compiler

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        out = op(*args, **kwargs)
        if computes(op):
            self._note(op, args, kwargs, out)
        return out

    def _note(self, op: Any, args: Any, kwargs: dict[str, Any], out: Any) -> None:
        name = op.overloadpacket.__name__
        if name == "_linalg_solve_ex":  # its factors are results too, which a backward pass reads
            args, targets = mapped(Tensor.detach, (args, out))
            self.calls.append(
                lambda: [t.copy_(r) for t, r in zip(targets, op(*args, **kwargs), strict=True)]
            )
        elif not isinstance(out, Tensor) or torch.Tag.dynamic_output_shape in op.tags:
            self.replayable = False
        elif out.numel() and torch.Tag.inplace_view not in op.tags:
            # Aliases keep today's shapes and strides, and carry no autograd history.
            args, kwargs = mapped(Tensor.detach, (args, kwargs))
            mutates = op._schema.is_mutable
            self.calls.append(
                partial(op._op, *args, **kwargs)
                if mutates
                else _writing_into(op, args, kwargs, out.detach())
            )


def on_cpu(work: Callable[[], Any], generator: torch.Generator) -> tuple[Calls, Any]:
    """The calls that compute something, and the result that they fill."""
    with _Recorder() as recorder, extension.recording(recorder.calls):
        result = work()
    if not recorder.replayable:
        raise RuntimeError("its shapes, or its course, depend on its values")
    return recorder.calls, result


def as_cuda_graph(work: Callable[[], Any], generator: torch.Generator) -> tuple[Calls, Any]:
    """One call that replays a CUDA graph, and the result that it fills.

    The graph reads the generator's seed and offset afresh on each replay.
    """
    side, main = torch.cuda.Stream(), torch.cuda.current_stream()
    side.wait_stream(main)
    with torch.cuda.stream(side):  # libraries set up their workspaces, and tables are copied over
        work()
    main.wait_stream(side)
    graph, was_collecting = torch.cuda.CUDAGraph(), gc.isenabled()
    if torch.__version__ < "2.14":  # later ones register it themselves, and warn of this
        graph.register_generator_state(generator)
    gc.collect()
    gc.disable()  # freeing an earlier graph would end the capture
    try:
        with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
            result = work()
    except RuntimeError as error:
        warn(
            f"a training step could not be recorded as a CUDA graph, and will be slower: {error!s:.200}"
        )
        raise
    finally:
        torch.cuda.set_stream(main)  # a capture that fails leaves its own current
        if was_collecting:
            gc.enable()
    return [graph.replay], result
