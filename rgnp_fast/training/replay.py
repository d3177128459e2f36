"""Records a step once and replays it on the same memory, as a CUDA graph does on a GPU.

Once the kernels are quick, Python, autograd, views and allocation are half of a step. A replay
makes only the calls that compute something.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..ops import _extension

_ALLOCATES = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_ZEROS = {"zeros", "zeros_like", "new_zeros"}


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


class _Recorder(TorchDispatchMode):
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
        name = op.overloadpacket.__name__
        if op.is_view or name in _ALLOCATES or name == "_unsafe_view":
            return out
        if not isinstance(out, Tensor) or torch.Tag.dynamic_output_shape in op.tags:
            self.replayable = False
        elif out.numel() and torch.Tag.inplace_view not in op.tags:
            # Aliases keep today's shapes and strides, and carry no autograd history.
            args, kwargs = torch.utils._pytree.tree_map_only(Tensor, Tensor.detach, (args, kwargs))
            mutates = op._schema.is_mutable
            self.calls.append(
                partial(op._op, *args, **kwargs)
                if mutates
                else _writing_into(op, args, kwargs, out.detach())
            )
        return out


class Replay:
    """Stands in for `function(key, *inputs) -> tensors`, with one recording per key.

    The function must change nothing but the generator, and read only tensors that are updated in
    place. Results are overwritten by the next call. A recording is used only after it has matched
    the function on other random numbers than it was made with.
    """

    def __init__(self, function: Callable[..., list[Tensor]], generator: torch.Generator) -> None:
        self.function, self.generator = function, generator
        self.recordings: dict[Hashable, Any] = {}

    def _record(self, key: Hashable, inputs: Sequence[Tensor]) -> Any:
        start, static = self.generator.get_state(), [t.flip(0) for t in inputs]
        expected = self.function(key, *inputs)
        with _Recorder() as recorder, _extension.recording(recorder.calls):
            outputs = self.function(key, *static)
        recording = static, recorder.calls, [t.detach() for t in outputs]
        self.generator.set_state(start)
        try:
            agrees = recorder.replayable and all(
                (a - b).abs().max() <= 1e-4 * b.abs().max()
                for a, b in zip(self._play(recording, inputs), expected, strict=True)
            )
        except (RuntimeError, TypeError):  # an operation whose `out=` form is stricter
            agrees = False
        self.generator.set_state(start)
        return recording if agrees else None

    @staticmethod
    def _play(recording: Any, inputs: Sequence[Tensor]) -> list[Tensor]:
        static, calls, outputs = recording
        with torch.no_grad():
            for target, source in zip(static, inputs, strict=True):
                target.copy_(source)
            for call in calls:
                call()
        return outputs

    def __call__(self, key: Hashable, *inputs: Tensor) -> list[Tensor]:
        if key not in self.recordings:
            self.recordings[key] = self._record(key, inputs)
        recording = self.recordings[key]
        return self._play(recording, inputs) if recording else self.function(key, *inputs)
